"""What a job on a mesh is solved with."""

import math
from dataclasses import dataclass
from functools import cached_property

from fem_epi.core.errors import InputError
from fem_epi.engines.ageless.discretisation.schedule import Timetable, check_rates, samples_of, seasonal_keys
from fem_epi.engines.ageless.discretisation.subsystem import pace_of
from fem_epi.engines.ageless.states.cycle import PeriodSteps
from fem_epi.models.reaction_diffusion import ReactionDiffusion
from fem_epi.operators.space import Space
from fem_epi.solvers.options import Job

# The fewest steps in a period that a search for the step starts from, and the most substeps that are always taken.
FEWEST_STEPS, MAX_SUBSTEPS = 12, 4
# The most that the fastest rate may be, times the period. The steps of a period grow in proportion.
STIFFEST = 500_000


class Timing:
    """What is known before a step is: the `calendar` of a period, and `pace`, about the fastest rate.

    Rates that do not follow time have no calendar. Nor do those without a period, which are read at time 0.
    """

    def __init__(self, system: ReactionDiffusion, space: Space) -> None:
        timed = system.period and seasonal_keys(system)
        self.calendar = Timetable(system, space.sites, system.period) if system.period and timed else None
        self._system, self._sites, self.times = system, space.sites, samples_of(self.calendar)[0]
        check_rates(system, space.sites, self.times)

    @cached_property
    def pace(self) -> float:
        return pace_of(self._system, self._sites, self.times) or 1 / (self._system.period or 1.0)

    @property
    def substeps(self) -> int:
        """Enough for the coarsest step to be stable, if that takes few."""
        return min(math.ceil(self.pace * (self._system.period or 0) / (2 * FEWEST_STEPS)), MAX_SUBSTEPS) or 1

    @property
    def coarsest(self) -> float:
        assert self.calendar
        if self.pace * self.calendar.end > STIFFEST:
            raise InputError(
                f"is {self.calendar.end:g} and the fastest rate about {self.pace:.2g}, but their product may be "
                f"{STIFFEST:,} at most; check their units, or leave out a stage that is so short",
                "parameters.period",
            )
        return min(self.calendar.end / FEWEST_STEPS, 2 * self.substeps / self.pace)

    def seasons(self, count: int, refinement: int = 1) -> PeriodSteps:
        assert self.calendar
        return PeriodSteps(self.calendar, count, refinement * self.substeps, refinement)


@dataclass(frozen=True)
class DomainJob:
    """What all pieces share. There are `seasons` if the rates follow time."""

    job: Job
    seasons: PeriodSteps | None
    pace: float
