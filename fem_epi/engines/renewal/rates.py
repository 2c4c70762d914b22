"""The rates of `infection-age` by age of infection, at some places and averaged over some time."""

from dataclasses import dataclass, field, replace

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.models.infection_age import InfectionAge
from fem_epi.operators.timeline.averages import Breaks

# The midpoint rule on this many phases gives a mean that is needed only roughly.
PHASES = 24


@dataclass(frozen=True)
class InfectionRates:
    """Means over `times`, which have the `shares`. Values come as (sites or 1, ages)."""

    model: InfectionAge
    sites: Sites | None
    times: Array = field(default_factory=lambda: np.zeros(1))
    shares: Array = field(default_factory=lambda: np.ones(1))

    def over(self, start: float, end: float, breaks: Breaks, pieces: int = 1) -> "InfectionRates":
        """On that many pieces, which are cut again at the breaks."""
        quadrature = breaks.between(np.linspace(start, end, pieces + 1))
        return replace(self, times=quadrature.points, shares=quadrature.shares / pieces)

    def at(self, time: float) -> "InfectionRates":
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
