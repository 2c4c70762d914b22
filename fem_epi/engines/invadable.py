"""Endemic states that a strain can invade, and the jobs that may end at one."""

from fem_epi.engines.interface import Equilibrium
from fem_epi.solvers.options import Job

# In a solution's state, it marks such a one.
INVADABLE = "start_invadable"


class Invadable(Equilibrium):
    """An infection that is rare in it would grow."""


def keeps_strains(job: Job) -> bool:
    """Whether the state near the user's guess is wanted, even if a strain can invade it. Its companions keep to it."""
    return job.carried is not None or INVADABLE in (job.guess or {})
