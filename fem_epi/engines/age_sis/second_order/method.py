"""The second-order scheme, put together."""

from fem_epi.engines.age_sis.growth import Growth
from fem_epi.engines.age_sis.method import Method
from fem_epi.engines.age_sis.second_order.course import StrangCourse
from fem_epi.engines.age_sis.second_order.generation import StrangGeneration
from fem_epi.engines.age_sis.second_order.grid import TrapezoidGrid
from fem_epi.engines.age_sis.second_order.stepping import StrangSteps

METHOD = Method(
    TrapezoidGrid,
    StrangSteps,
    lambda component, contact: Growth(StrangGeneration(component, contact)),
    StrangCourse,
    cycles=5,
    states=16,
)
