"""All in which the two schemes differ. Each folder has one `METHOD`, and the rest never asks which it has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fem_epi.engines.age_sis.grid import SISGrid
from fem_epi.engines.age_sis.hosts import Steps
from fem_epi.engines.age_sis.rates import SISRates
from fem_epi.operators.transport.operator import Operator
from fem_epi.solvers.options import Job

if TYPE_CHECKING:
    from fem_epi.engines.age_sis.components import Component
    from fem_epi.engines.age_sis.contact import Contact
    from fem_epi.engines.age_sis.course import ComponentStepper
    from fem_epi.engines.age_sis.growth import Growth


@dataclass(frozen=True)
class Method:
    """`growth` serves the tasks on a cycle, and `course` serves `evolve`. `warnings` are about the hosts found.

    `cycles` and `states` count the arrays that those hold, of all phases and of one.
    """

    grid: type[SISGrid]
    steps: Callable[[Operator, SISRates, Job], Steps]
    growth: Callable[["Component[Any]", "Contact"], "Growth"]
    course: Callable[..., "ComponentStepper[Any]"]
    cycles: float
    states: float
    warnings: Callable[[list["Component[Any]"]], list[str]] = lambda components: []
