"""Kim's scheme, put together."""

from fem_epi.engines.age_sis.kim.departures import warnings
from fem_epi.engines.age_sis.kim.generation import KimGeneration
from fem_epi.engines.age_sis.kim.growth import KimGrowth
from fem_epi.engines.age_sis.kim.stepping import KimCourse, KimSteps, RectangleGrid
from fem_epi.engines.age_sis.method import Method

METHOD = Method(
    RectangleGrid,
    KimSteps,
    lambda component, contact: KimGrowth(KimGeneration(component, contact)),
    KimCourse,
    cycles=3,
    states=9,
    warnings=warnings,
)
