"""Which rates follow a season, and whether they keep the period. A rate is judged by its values."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.models.age_sis import AgeSIS
from fem_epi.operators.timeline.jumps import find_jumps
from fem_epi.operators.timeline.periods import PERIODS_CHECKED, require_period
from fem_epi.solvers.options import Job, Need

# Round-off would put a time on the grid on either side of a jump there, so samples lie this share of a step off it.
OFF_GRID = 0.381966
SAMPLED_AGES, SAMPLED_JUMPS, SAMPLED_STEPS = 40, 300, 100_000
# A rate is looked at in about this many values over the run, and at no fewer times than that.
VALUES, FEWEST_TIMES = 300_000, 100


def some(values: Array, count: int) -> Array:
    """At most `count` of them, evenly spread, with the first and last."""
    return values[np.unique(np.linspace(0, len(values) - 1, min(count, len(values))).astype(int))]


class SeasonalRates:
    def __init__(self, model: AgeSIS, sites: Sites, job: Job) -> None:
        self._model, self._sites, self._job = model, sites, job
        self._ages = model.max_age * (np.arange(SAMPLED_AGES) + OFF_GRID) / SAMPLED_AGES

    @cached_property
    def rates(self) -> list[Coefficient]:
        """Those that vary in time and must repeat. In `evolve` only the hosts' rates must."""
        rates = self._model.host_rates if self._job.is_run else self._model.rates
        return [rate for rate in rates if rate.depends_on("t") and self._varies(rate)]

    def check(self) -> None:
        """Refuses a rate that does not suit the task, at any time of the run."""
        model, job, numerics = self._model, self._job, self._job.numerics
        if self.rates and Need.STEADY_STATE in job.needs:
            raise InputError('varies in time, so there is no steady state; use task = "periodic"', self.rates[0].key)
        if self.rates or Need.PERIODIC_STATE in job.needs:
            reason = f"{self.rates[0].key} varies in time, so give its period" if self.rates else "give it"
            period = model.required("period", reason)
            end = max(numerics.end_time, 2 * period) if job.is_run else None
            if not self._job.is_auxiliary:
                require_period(self.rates, period, self._sites, end, a=self._ages[::4], b=self._ages[::4])
        for rate in model.rates if job.is_run else ():
            if rate.depends_on("t") and rate not in model.host_rates:
                # Evaluating a rate refuses one that goes bad late in the run.
                self._sampled(rate, numerics.dt * (1 + self._steps(rate, numerics.end_time)))

    def _sampled(self, rate: Coefficient, times: Array) -> Array:
        """With the times along the first axis."""
        return rate(self._sites, t=times[:, None, None], a=self._ages[None, None, :], b=self._ages[None, :, None])

    def _steps(self, rate: Coefficient, end: float) -> Array:
        """As many of the steps before the `end` as can be afforded, from 0."""
        width = math.prod({"x": len(self._sites), "t": 1}.get(name, SAMPLED_AGES) for name in rate.variables)
        last = max(0.0, np.ceil(min(end / self._job.numerics.dt, 1e15) - 1e-6) - 1)
        return np.unique(np.linspace(0, last, min(max(VALUES // width, FEWEST_TIMES), SAMPLED_STEPS)).round())

    def _telling_times(self, rate: Coefficient) -> Iterator[Array]:
        """Over the whole run: in its steps, and then, except in an auxiliary run, between any two jumps."""
        model, numerics = self._model, self._job.numerics
        end = max(model.max_age, PERIODS_CHECKED * (model.period or model.max_age))
        if self._job.is_run:
            end = max(numerics.end_time, 2 * (model.period or 0))
        yield numerics.dt * (self._steps(rate, end) + OFF_GRID)
        if self._job.is_auxiliary:
            return
        jumps = np.array([0, *find_jumps([rate], "t", end, self._sites, a=self._ages[::4], b=self._ages[::4]), end])
        yield some(jumps[:-1] + OFF_GRID * np.diff(jumps), SAMPLED_JUMPS)

    def _varies(self, rate: Coefficient) -> bool:
        first = self._sampled(rate, np.zeros(1))
        if (self._sampled(rate, self._model.max_age * np.geomspace(1e-3, 1e4, 50)) != first).any():
            return True
        return any((self._sampled(rate, times) != first).any() for times in self._telling_times(rate))
