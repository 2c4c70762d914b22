"""The course of an infection on a grid of ages: who survives each half step, and how infectious each cohort is.

A cohort's infectivity is the transmission's mean under a hat function, so a latency may fall anywhere. A rate that
follows time enters by its mean over each half step, so a campaign too may start and stop anywhere.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.core.quadrature import Panels, merged
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.renewal.rates import InfectionRates
from fem_epi.engines.renewal.span import Span
from fem_epi.operators.timeline.averages import Breaks
from fem_epi.solvers.options import divides

# Rates that vary in space are evaluated on no more entries than this at once.
CHUNK = 4_000_000
# Far more than any accuracy needs, and each step costs in proportion.
MAX_AGES = 50_000
# The courses of a period's half steps are kept while they take no more bytes than this.
KEPT_BYTES = 200e6


def count_ages(span: Span, dt: float, key: str) -> int:
    """The steps that reach the span's end. `key` is the setting that made it long."""
    if not span.end / dt <= MAX_AGES:
        # Whichever of the two is further from an ordinary size is the likelier slip.
        raise InputError(
            f"infections are followed to an age of {span.end:g} in steps of {dt:g}, and {MAX_AGES:,} steps are the "
            f"most; use a larger dt, or a shorter {key.rpartition('.')[2]}",
            key if span.end * dt > 1 else "numerics.dt",
        )
    return math.ceil(span.end / dt - 1e-6)


class Ages:
    """Cohorts at `0, dt, …, steps dt`. If `pooled`, the last holds all that are older too."""

    def __init__(self, span: Span, steps: int, dt: float, pooled: bool) -> None:
        self.steps, self.dt, self.pooled, self.span = steps, dt, pooled, span
        self.halves = dt / 2 * np.arange(2 * (steps + pooled) + 1)
        self.panels = Panels(merged(self.halves, span.edges[span.edges < self.halves[-1] * (1 - 1e-9)]), order=4)
        self.at_halves = np.searchsorted(self.panels.edges, self.halves * (1 - 1e-11))
        below, part = np.divmod(self.panels.nodes / dt, 1)
        rows, columns = np.tile(np.arange(len(part)), 2), np.concatenate([below, below + 1]).astype(int)
        hats = np.concatenate([1 - part, part]) * np.tile(self.panels.weights, 2)
        matrix = sparse.csr_array((hats, (rows, columns)), shape=(len(part), steps + 2))
        self.hats, self.past_hats = matrix[:, :-1], matrix[:, [-1]].toarray()[:, 0]
        # Half of the last cohort is past a finite `max_age`.
        self.counted = np.append(np.ones(steps), 1.0 if pooled else 0.5)


@dataclass(frozen=True)
class HalfStep:
    """By group, as (nodes or 1, cohorts): who `survive`, `recover` and `die`, and `infectivity[catcher][giver]`."""

    survive: list[Array]
    recover: list[Array]
    die: list[Array]
    infectivity: list[list[Array]]


class InfectionCourse:
    """`moments` are the rates at the times that stand for the run, and `breaks` are those of a period or the run."""

    def __init__(self, ages: Ages, moments: Sequence[InfectionRates], breaks: Breaks) -> None:
        self.ages, self._moments, self._breaks, self._rates = ages, moments, breaks, moments[0]
        self.model = model = self._rates.model
        repeats = model.is_seasonal and model.period and divides(ages.dt, model.period)
        self._cycle = round(2 * (model.period or 0) / ages.dt) if repeats else 0 if model.timed else 2
        if model.period:
            self._breaks = breaks.repeated(model.period, model.period + ages.dt)
        self._kept: dict[int, HalfStep] = {}
        self._fixed: dict[tuple[object, ...], Array] = {}
        self._bytes = 0

    def half_step(self, number: int) -> HalfStep:
        """Counted from time 0."""
        number = number % self._cycle if self._cycle else number
        if number in self._kept:
            return self._kept[number]
        start, length, groups = number * self.ages.dt / 2, self.ages.dt / 2, range(self.model.count)
        rates = self._rates.over(start := start % (self.model.period or math.inf), start + length, self._breaks)
        shares = [self._removal(rates, group)[..., number % 2 :: 2] for group in groups]
        survive, recover, die = ([np.ascontiguousarray(each[fate]) for each in shares] for fate in range(3))
        infectivity = [[self._infectivity(rates, catcher, giver) for giver in groups] for catcher in groups]
        half = HalfStep(survive, recover, die, infectivity)
        self._bytes += sum(each.nbytes for part in (survive, recover, die, *infectivity) for each in part)
        if self._cycle == 2 or (self._cycle and self._bytes < KEPT_BYTES):
            self._kept[number] = half
        return half

    def _removal(self, rates: InfectionRates, group: int) -> Array:
        """The shares that survive, recover and die in each half of each cohort's step, as (3, nodes or 1, halves)."""
        ages, inputs = self.ages, (self.model.recoveries[group], self.model.mortalities[group])

        def shares(here: InfectionRates) -> Array:
            if _any(inputs, "a") or self.model.max_age < ages.halves[-1] * (1 - 1e-9):
                losses, cured = (
                    np.diff(ages.panels.running_integral(rate(group, ages.panels.nodes))[1][:, ages.at_halves])
                    for rate in (here.removal, here.recovery)
                )
            else:
                losses, cured = (rate(group, ages.halves[:1]) * ages.dt / 2 for rate in (here.removal, here.recovery))
            removed, recovering = -np.expm1(-losses), ratio(cured, losses)
            fates = np.stack([np.exp(-losses), removed * recovering, removed * np.abs(1 - recovering)])
            return np.broadcast_to(fates, (*fates.shape[:2], len(ages.halves) - 1))

        return self._tabled(("removal", group), shares, rates, inputs, _any(inputs, "t"))

    def _infectivity(self, rates: InfectionRates, catcher: int, giver: int) -> Array:
        model, nodes = self.model, self.ages.panels.nodes
        rate, removals = model.transmissions[catcher][giver], (model.recoveries[giver], model.mortalities[giver])
        key = ("infectivity", catcher, giver)
        if rate.depends_on("a") or not rate.depends_on("t"):

            def weights(here: InfectionRates) -> Array:
                return self._under_hats(here.transmission(catcher, giver, nodes), here.sites, giver)

            return self._tabled(key, weights, rates, (rate, *removals), rate.depends_on("t"))
        infectious = ((nodes >= model.latencies[catcher, giver]) & (nodes <= model.max_age))[None]
        shape = self._tabled(key, lambda here: self._under_hats(infectious, here.sites, giver), rates, removals, False)
        return rates.of(rate, nodes[:1]) * shape

    def _under_hats(self, values: Array, sites: Sites | None, group: int) -> Array:
        """A cohort holds its survival to its own age already. That is divided out cohort by cohort, against underflow.

        Survival only shapes the density between two cohorts, so where it changes in time the highest serves.
        """
        ages, hats = self.ages, self.ages.hats.tocoo()
        is_timed = _any((self.model.recoveries[group], self.model.mortalities[group]), "t")
        moments = self._moments if is_timed else self._moments[:1]
        removal = reduce(np.minimum, (replace(each, sites=sites).removal(group, ages.panels.nodes) for each in moments))
        lost, lost_by = ages.panels.running_integral(removal)
        relative = hats.data * np.exp(np.minimum(lost_by[:, ages.at_halves[2 * hats.col]] - lost[:, hats.row], 300))
        sums = sparse.csr_array((np.ones(hats.nnz), (np.arange(hats.nnz), hats.col)), shape=(hats.nnz, ages.steps + 1))
        infectivity = np.ascontiguousarray((values[:, hats.row] * relative) @ sums / ages.dt)
        # The newest cohort is on average half full while it is being infected.
        infectivity[:, 0] *= 2
        infectivity[:, -1] *= not ages.span.cut
        return infectivity

    def _tabled(
        self,
        key: tuple[object, ...],
        function: Callable[[InfectionRates], Array],
        rates: InfectionRates,
        inputs: Sequence[Coefficient],
        changes: bool,
    ) -> Array:
        """The function on all the sites, a chunk at a time. It is kept unless it `changes` in time."""
        if key in self._fixed:
            return self._fixed[key]
        sites = rates.sites
        chunks = math.ceil(len(sites) * len(self.ages.panels.nodes) / CHUNK) if sites and _any(inputs, "x") else 1
        if sites and chunks > 1:
            parts = map(sites.take, np.array_split(np.arange(len(sites)), min(chunks, len(sites))))
            values = np.concatenate([function(replace(rates, sites=part)) for part in parts], axis=-2)
        else:
            values = function(rates)
        if not changes:
            self._fixed[key] = values
        return values


def _any(rates: Sequence[Coefficient], variable: str) -> bool:
    return any(rate.depends_on(variable) for rate in rates)
