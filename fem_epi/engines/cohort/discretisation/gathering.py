"""Adds each cell to the bands of the sums as soon as its flows are done, so that the contents need not be kept."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import symbol, total
from fem_epi.engines.cohort.discretisation.sums import AgeSum, GatheredBands
from fem_epi.engines.program import Bound, Program
from fem_epi.kernels.compiling.compiler import aligned
from fem_epi.kernels.compiling.schedule import Calls

# If a cell counts in more bands than this on average, a product of matrices gathers the contents faster.
MOST_BANDS = 4


class Gathering:
    """From the `rows` of each compartment, which are (rows, 1, 1, nodes), times its `factors` by node if it has any.

    `totals` has the bands of all the `sums` side by side, as (phases, bands, nodes). The `weights` start as those of
    the sums, and may be overwritten; the calls hold while the same ones are 0.
    """

    def __init__(
        self, sums: Mapping[str, AgeSum], rows: Mapping[str, Array], phases: int, factors: Mapping[str, Array]
    ) -> None:
        self._sums, nodes = sums, next(iter(rows.values())).shape[-1]
        self.weights = {name: each.weights.copy() for name, each in sums.items()}
        groups = [(name, group) for name, each in sums.items() for group in each.groups(list(rows))]
        ends = np.cumsum([0, *(sums[name].band_count for name, _ in groups)])
        self.totals = aligned(phases, int(ends[-1]), nodes, by_rows=True)
        self._parts, flat = [], self.totals.reshape(-1, 1, nodes)
        assert np.may_share_memory(flat, self.totals) or not flat.size
        for (name, group), low, high in zip(groups, ends, ends[1:], strict=False):
            values = {("row", k): rows[each] for k, each in enumerate(group)}
            values |= {("factor", k): factors[each] for k, each in enumerate(group) if each in factors}
            weights = self.weights[name].reshape(-1, 1)
            program = _adding(tuple(each in factors for each in group))
            shape = (len(rows[group[0]]), 1, len(weights), 1)
            bound = Bound(program, {**values, "weight": weights, "total": flat}, [flat], shape)
            self._parts.append((name, group[0], slice(low, high), bound))

    @staticmethod
    def pays(sums: Mapping[str, AgeSum]) -> bool:
        return all(np.count_nonzero(each.weights) <= MOST_BANDS * each.weights[:, 0].size for each in sums.values())

    def calls(self, times: Array, cells: Array) -> list[Calls]:
        """For cells of a row, a phase and a slot."""
        found, (rows, phases, slots) = [], cells.T
        for name, _, bands, bound in self._parts:
            weights = self.weights[name]
            cell, band = weights[phases % len(weights), :, slots].nonzero()
            totals = phases[cell] % len(self.totals) * self.totals.shape[1] + bands.start + band
            places = np.ravel_multi_index((phases[cell] % len(weights), band, slots[cell]), weights.shape)
            found.append(Calls(bound, times[cell], np.column_stack([rows[cell], totals, places])))
        return found

    def bands(self, totals: Array) -> dict[str, GatheredBands]:
        """By sum. An empty compartment stands in where a sum reads none of the rows."""
        found = {name: GatheredBands() for name in self._sums}
        for name, compartment, bands, _ in self._parts:
            found[name][compartment] = totals[:, bands]
        for name in (name for name, each in found.items() if not each):
            found[name][""] = np.zeros((len(totals), self._sums[name].band_count, totals.shape[-1]))
        return found


@cache
def _adding(are_scaled: tuple[bool, ...]) -> Program:
    rows = (symbol(("row", k)) * (symbol(("factor", k)) if each else 1.0) for k, each in enumerate(are_scaled))
    return Program([symbol("total") + symbol("weight") * total(rows)])
