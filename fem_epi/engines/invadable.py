"""Endemic states that a strain can invade, and the jobs that may end at one."""

from fem_epi.engines.interface import Equilibrium
from fem_epi.solvers.options import Job

# The key in a solution's state that marks it as invadable.
INVADABLE = "start_invadable"


class Invadable(Equilibrium):
    """An endemic state in which a rare strain would grow."""


def keeps_strains(job: Job) -> bool:
    """Whether the state near the user's guess is wanted even if it is invadable. Auxiliary runs keep to it too."""
    return job.carried is not None or INVADABLE in (job.guess or {})
