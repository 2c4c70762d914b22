"""The linear theory of `infection-age` in an even habitat with periodic rates.

It has no closed form, so the linearisation is stepped over periods, and two steps are extrapolated (Richardson).
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.engines.renewal.period_map import RenewalPeriodMap
from fem_epi.engines.renewal.survey import Survey
from fem_epi.fronts.dispersion import Dispersion, disperse
from fem_epi.solvers.threshold.operators import InvasionProblem, Mode
from fem_epi.solvers.threshold.roots import growth_rate, reproduction_number

# The coarser step is at first this share of the time in which the infection changes, and of the period.
SHARE, FEWEST_STEPS = 0.25, 12
# The steps are halved until the extrapolated r0 moves by less than this, or a pass would be too long or large.
ACCURACY, MAX_ENTRIES, MAX_STEPS = 3e-5, 4e6, 4000
TOLERANCE = 1e-9


class SeasonalRenewal:
    """`error` is how far the last halving moved `r0`, relatively."""

    def __init__(self, survey: Survey, susceptible: Array) -> None:
        self.survey, self.susceptible, self.mean = survey, susceptible, survey.typical(susceptible)
        self._period, self._none = survey.model.period or 0.0, np.zeros(len(susceptible))
        self._factors = np.ones(len(susceptible))
        self._starts: dict[int, Array] = {}
        self._maps: dict[int, RenewalPeriodMap] = {}
        self._count = FEWEST_STEPS * math.ceil(self.mean.pace * self._period / SHARE / FEWEST_STEPS)
        if max(self._count, self._count / (self.mean.pace * self._period)) > 5 * MAX_STEPS:
            raise InputError(
                f"is {self._period:g}, and the infection changes in a time of {1 / self.mean.pace:.2g}; the two "
                "are too far apart for one time step to serve; check the units, or use steady rates",
                "parameters.period",
            )
        self.r0, self.error = self.r0_with(self._none), math.inf
        while self.error > ACCURACY and (self.error == math.inf or self._is_affordable(4 * self._count)):
            self._count, before = 2 * self._count, self.r0
            self.r0 = self.r0_with(self._none)
            self.error = abs(before / self.r0 - 1) if 0 < self.r0 < math.inf else 0.0

    @cached_property
    def dispersion(self) -> Dispersion:
        diffusions, growth = self.mean.diffusions["infected"], self.growth_with(self._none)
        if np.ptp(diffusions) == 0:
            return disperse(lambda rate: growth + float(diffusions[0]) * rate**2)
        return disperse(lambda rate: self.growth_with(-diffusions * rate**2))

    def r0_with(self, losses: Array) -> float:
        """If each group's infected are removed at these further rates."""
        guess = self.mean.r0_with(losses)
        if not 0 < guess < math.inf:
            return guess
        return self._extrapolated(losses, reproduction_number, guess)

    def growth_with(self, losses: Array) -> float:
        """Likewise. A loss that all groups share only shifts the rate."""
        shared = float(losses.min())
        return self._extrapolated(losses - shared, growth_rate) - shared

    def _extrapolated(
        self, losses: Array, solve: Callable[[InvasionProblem, float], Mode], guess: float | None = None
    ) -> float:
        values = []
        for count in (self._count, 2 * self._count):
            period_map = self._map(count)
            self._factors[:] = np.exp(-losses * self._period / count)
            root = solve(InvasionProblem(period_map, self._starts.get(count), guess), TOLERANCE)
            if not root.converged:
                raise InputError(
                    'gives seasons whose Floquet multiplier was not found; leave it out, and use task = "evolve"',
                    "parameters.period",
                )
            self._starts[count] = np.abs(root.vector) + 1e-12
            values.append(root.value)
        return (4 * values[1] - values[0]) / 3 if np.isfinite(values).all() else values[1]

    def _map(self, count: int) -> RenewalPeriodMap:
        if count not in self._maps:
            survey = self.survey
            course = survey.course(survey.ages(self._period / count), None)
            movements = [partial(self._scale, group) for group in range(survey.model.count)]
            self._maps[count] = RenewalPeriodMap(course, self.mean.susceptible[:, None], movements, self.mean.pace)
        return self._maps[count]

    def _scale(self, group: int, cohorts: Array) -> None:
        cohorts *= self._factors[group]

    def _is_affordable(self, count: int) -> bool:
        steps = count * math.ceil(1 / (self.mean.pace * self._period))
        return steps <= MAX_STEPS and count * self.survey.span.end / self._period * steps <= MAX_ENTRIES
