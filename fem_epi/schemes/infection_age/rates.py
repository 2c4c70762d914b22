"""The rates of `infection-age` by age of infection, at some places and averaged over some time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.sites import Sites
from fem_epi.models.infection_age import InfectionAge

# The midpoint rule on this many phases gives a mean that is needed only roughly.
PHASES = 24
# So many periods are compared with the first, at so many sites.
PERIODS, SITES = 100, 200


@dataclass(frozen=True)
class Rates:
    """Means over `times`, which have the `shares`. Values come as (sites or 1, ages)."""

    model: InfectionAge
    sites: Sites | None
    times: Array = field(default_factory=lambda: np.zeros(1))
    shares: Array = field(default_factory=lambda: np.ones(1))

    def over(self, start: float, end: float, jumps: Sequence[float] = (), pieces: int = 1) -> "Rates":
        """By the midpoint rule, on that many pieces, cut again at the jumps."""
        inner = [jump for jump in jumps if start + 1e-7 * (end - start) < jump < end - 1e-7 * (end - start)]
        edges = np.union1d(np.linspace(start, end, pieces + 1), inner)
        return replace(self, times=(edges[1:] + edges[:-1]) / 2, shares=np.diff(edges) / (end - start))

    def at(self, time: float) -> "Rates":
        return replace(self, times=np.array([time]), shares=np.ones(1))

    def of(self, rate: Coefficient, ages: Array) -> Array:
        if rate.depends_on("t"):
            moments = zip(self.times, self.shares, strict=True)
            values = np.sum([share * rate(self.sites, a=ages[None, :], t=time) for time, share in moments], axis=0)
        else:
            values = rate(self.sites, a=ages[None, :])
        return np.broadcast_to(values, (len(values), len(ages)))

    def recovery(self, group: int, ages: Array) -> Array:
        return self._from(0.0, self.model.recoveries[group], ages)

    def removal(self, group: int, ages: Array) -> Array:
        return self.recovery(group, ages) + self._from(0.0, self.model.mortalities[group], ages)

    def transmission(self, catcher: int, giver: int, ages: Array) -> Array:
        return self._from(self.model.latencies[catcher, giver], self.model.transmissions[catcher][giver], ages)

    def _from(self, first: float, rate: Coefficient, ages: Array) -> Array:
        """A rate is not evaluated before the latency or past `max_age`, where it need make no sense."""
        counts = (ages >= first) & (ages <= self.model.max_age)
        if counts.all():
            return self.of(rate, ages)
        values = self.of(rate, ages[counts])
        whole = np.zeros((len(values), len(ages)))
        whole[:, counts] = values
        return whole


def breaks_period(model: InfectionAge, sites: Sites | None, end_time: float | None) -> str | None:
    """The key of a rate that does not repeat with the period, up to `end_time` if there is one."""
    if model.period is None:
        return None
    last = math.floor(min(end_time / model.period, 1e9)) if end_time else PERIODS
    later = np.unique(np.linspace(1, max(last, 1), PERIODS).round())
    phases = model.period * (np.arange(PHASES) + 0.381966) / PHASES
    ages = np.tile(min(model.max_age, 10 * model.period) * np.array([0.013, 0.11, 0.47, 0.93]), PHASES)[None]
    times = np.repeat(phases, 4)[None]
    if sites is not None:
        sites = Sites(sites.mesh, sites.corners[:: 1 + len(sites) // SITES])
    for rate in model.timed:
        first = np.nan_to_num(rate.unchecked(sites, a=ages, t=times))
        for count in later:
            again = np.nan_to_num(rate.unchecked(sites, a=ages, t=times + count * model.period))
            if np.abs(again - first).max() > 1e-6 * np.abs(first).max():
                return rate.key
    return None
