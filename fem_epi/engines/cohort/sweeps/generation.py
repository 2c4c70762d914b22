"""The generation map, from the sums that a sweep is given to those it yields. Its fixed points are the states."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.equations import REPLACEMENT, FlowEquations
from fem_epi.engines.cohort.discretisation.sums import Contents
from fem_epi.engines.cohort.sweeps.coupled_sweep import sweep_of
from fem_epi.engines.cohort.sweeps.events import Entry
from fem_epi.engines.program import Program


class SumTotals:
    """The totals of some sums, side by side in one array of (phases, ranks, nodes)."""

    def __init__(self, cohorts: Cohorts, names: Iterable[str]) -> None:
        self.sums = {name: cohorts.sums[name] for name in names}
        self._density = cohorts.place.density
        ends = np.cumsum([0, *(each.rank for each in self.sums.values())])
        self.ranks = {name: slice(low, high) for name, low, high in zip(self.sums, ends, ends[1:], strict=False)}
        self.shape = (cohorts.shape[0], int(ends[-1]), cohorts.shape[2])

    def packed(self, parts: Mapping[str, Array]) -> Array:
        totals = np.zeros(self.shape)
        for name, ranks in self.ranks.items():
            totals[:, ranks] = parts[name]
        return totals

    def gathered(self, contents: Contents) -> Array:
        return self.packed({name: each.gathered(contents) for name, each in self.sums.items()})

    def scattered(self, totals: Array) -> dict[str, Array]:
        return {name: each.scattered(totals[:, self.ranks[name]]) for name, each in self.sums.items()}

    def at_birth(self, totals: Array) -> dict[str, Array]:
        return {name: each.at_birth(totals[:, self.ranks[name]]) for name, each in self.sums.items()}

    def even(self, totals: Array) -> Array:
        """Each sum at each phase, shared out evenly among the hosts: so a village is judged as a city is."""
        parts = {}
        for name, ranks in self.ranks.items():
            declared, part = self.sums[name].declared, totals[:, ranks]
            scale = np.ones(1) if declared.by_contact or declared.kernel else self._density / self._density.mean()
            parts[name] = scale * part.mean(axis=(1, 2), keepdims=True)
        return self.packed(parts)


class Generation:
    """`born` has the formula of each compartment's births, and `replacement` the default ones at each node."""

    def __init__(
        self, cohorts: Cohorts, equations: FlowEquations, born: Mapping[str, Formula], replacement: Array
    ) -> None:
        self.cohorts, self.sweep, self.replacement = cohorts, sweep_of(cohorts, equations), replacement
        self._births = Program([born[name] for name in equations.names])
        read = equations.symbols.union(*(each.symbols for each in self._births.outputs))
        self.totals = SumTotals(cohorts, [name for name in cohorts.model.integrals if name in read])
        self.passes = 0

    def __call__(self, totals: Array) -> Array:
        self.passes += 1
        sums = self.totals.sums
        read = self.sweep.for_sums(list(sums), self.totals.scattered(totals), self.newborn(totals))
        image = self.totals.packed({name: each.gathered(read[name]) for name, each in sums.items()})
        if not np.isfinite(image).all():
            raise ArithmeticError("the hosts overflowed")
        return image

    def newborn(self, totals: Array) -> Array:
        """(compartments, phases, 1, nodes)"""
        values: dict[Any, Any] = {REPLACEMENT: self.replacement, **self.totals.at_birth(totals)}
        return self.cohorts.newborn(self._births, values)

    def contents(
        self, totals: Array, tape: list[Entry] | None = None, opening: Array | None = None
    ) -> dict[str, Array]:
        """As `AgeSweep.run` gives them."""
        self.passes += 1
        return self.sweep.run(self.totals.scattered(totals), self.newborn(totals), tape, opening)

    def opening(self, totals: Array) -> Array:
        """The contents at the instant of phase 0, as (compartments, slots, nodes)."""
        opening = np.zeros((len(self.sweep.names), *self.cohorts.shape[1:]))
        self.contents(totals, opening=opening)
        return opening
