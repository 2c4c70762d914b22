"""Where a block's rates jump or are steep, and the ages and times over which they change the hosts."""

import math
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.cohort.discretisation.blocks import Block
from fem_epi.engines.cohort.discretisation.cohorts import Jumps
from fem_epi.engines.cohort.discretisation.grid import BoundaryLayer
from fem_epi.models.compartments.system import FlowSystem
from fem_epi.operators.timeline.averages import Breaks, breaks_in_time, find_breaks
from fem_epi.operators.timeline.jumps import find_jumps
from fem_epi.operators.timeline.periods import require_period
from fem_epi.operators.timeline.sections import Section

# The first infections may come at any age from this share of a life on, however long the stays are.
EARLIEST = 0.005
# A window of age whose whole hazard is below this need not be resolved.
SLIGHT_HAZARD = 0.05


class RateScales:
    """`timed` are the rates that follow time. A run has an `end_time`, and any other job has none."""

    def __init__(self, model: FlowSystem, block: Block, sites: Sites | None, end_time: float | None) -> None:
        self.model, self.max_age, self._sites, self._end_time = model, block.max_age or 1.0, sites, end_time
        names, self._rates = block.compartments, model.rates_of(block.compartments)
        self._flows = [each for each in model.transitions if each.source in names]
        self._pulses = [each for each in model.instants if each.source in names]
        self._mortalities = [model.mortalities[name] for name in names]
        self._births = [each for name, each in (model.newborn or {}).items() if name in names]
        self._weights = [each.weight for each in model.integrals.values() if each.weight in self._rates]
        once = {each.share for each in model.instants if each.moment == "time"}
        self.timed = [each for each in self._rates if each.depends_on("t") and each not in once]

    def require_period(self, period: float) -> None:
        require_period(self.timed, period, self._sites, None, **self._some_ages)

    @cached_property
    def jumps(self) -> Jumps:
        period, sites, end = self.model.period, self._sites, self._end_time
        return Jumps(
            find_breaks(self._rates, "a", self.max_age, sites),
            find_breaks(self.timed, "t", period, sites, **self._some_ages) if period else Breaks(),
            breaks_in_time(self.timed, end, period, sites, **self._some_ages) if end else Breaks(),
        )

    @cached_property
    def cuts(self) -> list[float]:
        """A mean across a jump would not do for a rate that is a product with the state."""
        model = self.model
        ages = {each.at for each in self._pulses if each.moment == "age" and each.at}
        rates = [flow.rate for flow in self._flows if model.formula(flow.rate).symbols]
        jumps = find_jumps(rates, "a", self.max_age, self._sites)
        return sorted(ages | {jump for jump in jumps if not any(math.isclose(jump, age) for age in ages)})

    @cached_property
    def breeding_season(self) -> list[float]:
        """The phases at which births jump. A cohort that is born across one is taken to be of ages that it has not."""
        return find_jumps(self._births, "t", self.model.period, self._sites) if self.model.period else []

    @cached_property
    def layers(self) -> list[BoundaryLayer]:
        """Birth or a pulse may fill a compartment that empties within a stay. A jump in a rate sets hosts changing."""
        model, stay = self.model, float(np.clip(1 / self.fastest, 1e-6 * self.max_age, EARLIEST * self.max_age))
        layers = [
            BoundaryLayer(age, stay) for age in (0.0, *(each.at for each in self._pulses if each.moment == "age"))
        ]
        for rate in dict.fromkeys([*(flow.rate for flow in self._flows), *self._mortalities]):
            if not len(ages := np.array(find_jumps([rate], "a", self.max_age, self._sites))):
                continue
            section = Section(rate, "a", self.max_age, self._sites)
            before, after = section(ages * (1 - 1e-7)), section(ages * (1 + 1e-7))
            change = np.abs(after - before)
            # A smaller jump matters less, since what is quick after it was nearly as quick before.
            strengths = ratio(change, np.maximum(before, after)).max(axis=0) ** 2
            lengths = stay + 0 * ages if model.formula(rate).symbols else 1 / (change.max(axis=0) + 1e-300)
            layers += map(BoundaryLayer, ages, np.maximum(lengths, 1e-6 * self.max_age), strengths)
        return layers

    @cached_property
    def narrow_hazard(self) -> tuple[float, float]:
        """The shortest window or peak in age that moves many hosts, and the `ripple` that all such leave.

        A cohort is well mixed, so it passes a hazard H by decaying, where its members in truth pass one by one. That
        misplaces up to H²/12 of the cohort, which is `age_step` over the length of a life.
        """
        model, briefest, misplaced = self.model, math.inf, 0.0
        rates = [flow.rate for flow in self._flows if not model.formula(flow.rate).symbols]
        for rate in dict.fromkeys([*rates, *self._mortalities]):
            if len((breaks := find_breaks([rate], "a", self.max_age, self._sites)).narrow):
                values = Section(rate, "a", self.max_age, self._sites)(np.append(breaks.narrow, self.max_age / 2))
                if (hazard := min(np.ptp(values, axis=1).max() * breaks.briefest, 2.0)) > SLIGHT_HAZARD:
                    briefest, misplaced = min(briefest, breaks.briefest), misplaced + hazard**2 / 12
        return briefest, misplaced / self.max_age

    @cached_property
    def briefest_burst(self) -> float:
        """Of the rates that multiply the state. A cycle takes their means over whole steps, where a run cuts a step."""
        model = self.model
        if self._end_time or not model.period:
            return math.inf
        rates = [flow.rate for flow in self._flows if model.formula(flow.rate).symbols] + self._weights
        return find_breaks(rates, "t", model.period, self._sites, **self._some_ages).briefest

    @property
    def fastest(self) -> float:
        """The greatest rate of a flow that does not depend on the state, in the median over time, age and place."""
        return self._greatest([flow.rate for flow in self._flows])

    @property
    def turnover(self) -> float:
        """Likewise, the greatest mortality added to that."""
        return self.fastest + self._greatest(self._mortalities)

    def _greatest(self, rates: list[Coefficient]) -> float:
        at = {
            "t": np.linspace(0.01, 0.99, 9)[None] * (self.model.period or 0),
            "a": np.linspace(0.01, 0.99, 9)[None] * self.max_age,
        }
        rates = [each for each in rates if not each.variables & set(self.model.symbols)]
        return max([1e-300, *(float(np.median(each(self._sites, **at))) for each in rates)])

    @property
    def _some_ages(self) -> dict[str, Array]:
        """At which to look for what a rate does in time."""
        return dict.fromkeys("ab", self.max_age * np.geomspace(0.003, 0.97, 10))
