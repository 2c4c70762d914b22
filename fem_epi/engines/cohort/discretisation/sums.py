"""The sums over age. Each is *gathered* into a few totals for each phase and node, which are *scattered* to all ages.

A sum that is the same for all ages has one total, and a table of contacts has one for each band. These totals are all
that ties one host's life to another's, so they are the unknowns of a steady or periodic state.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.cohort.discretisation.cells import Cells, When
from fem_epi.models.compartments.system import Sum
from fem_epi.operators.coupling.coupling import Coupling
from fem_epi.operators.timeline.averages import GAUSS_POINTS, Breaks, with_jumps
from fem_epi.operators.timeline.sections import band_edges

Contents = Mapping[str, Array]
# A weight that varies with both ages is tabulated on at most so many of each.
MOST_BINS, SAMPLED_BINS = 2000, 256


class GatheredBands(dict[str, Array]):
    """Contents that one sum has already gathered. Each of its `groups` stands under its first compartment."""


class SumAges(NamedTuple):
    """The edges of age of all who read a sum and of all who are `summed`, so that its totals are the same for each."""

    readers: Array
    summed: Array
    newborn: float
    breaks: Breaks


class AgeSum:
    """On those cells at those times. Contents are (phases, slots, nodes), and totals (phases, rank, nodes)."""

    def __init__(self, declared: Sum, matrices: Sequence[Array], coupling: Coupling | None) -> None:
        self.declared, self._matrices, self._coupling = declared, matrices, coupling
        self._gather, self._scatter, self._to_newborn = matrices
        self.rank = self._gather.shape[1]

    @classmethod
    def on(cls, declared: Sum, given: SumAges, cells: Cells, when: When, coupling: Coupling | None) -> "AgeSum":
        weight, breaks, ends = declared.weight, given.breaks, given.summed[[0, -1]]
        ages, sources = given.readers[[0, -1]], _bins(given.summed, breaks) if weight.depends_on("b") else ends
        if weight.depends_on("a"):
            # The newborn have a bin of their own.
            ages = np.insert(fine := _bins(given.readers, breaks), 1, min(given.newborn, fine[1] / 2))
        if declared.by_contact:
            tables = [each for each in weight.data.values() if len(getattr(each, "axes", ())) == 2]
            sources = with_jumps(ends, [edge for each in tables for edge in each.axes[1].lowers], 0.0)  # type: ignore[union-attr]

        def table(times: Array) -> Array:
            corners = list(product(_points(ages, bool(len(breaks.steep))), _points(sources, True)))
            total = sum(weight(t=times[:, None, None], a=a[None, :, None], b=b[None, None]) for a, b in corners)
            return np.ones((1, len(ages) - 1, len(sources) - 1)) * total / len(corners)

        values = when.mean(table)
        if declared.by_contact:
            gather, to_ages = cells.shares_in(sources), values
        else:
            to_ages, rows = _distinct_rows(values)
            gather = _by_phase(cells, sources, rows.transpose(0, 2, 1))
        scatter = _by_phase(cells, ages, to_ages) if len(ages) > 2 else to_ages
        return cls(declared, (np.ascontiguousarray(gather.transpose(0, 2, 1)), scatter, to_ages[:, :1]), coupling)

    def at(self, phases: Any) -> "AgeSum":
        matrices = [each if len(each) == 1 else each[phases] for each in self._matrices]
        return AgeSum(self.declared, matrices, self._coupling)

    @property
    def weights(self) -> Array:
        """(phases, rank, slots): how much of each cell each total counts."""
        return self._gather

    def groups(self, names: Sequence[str]) -> list[list[str]]:
        """Those of the compartments that it reads, in the sets that it treats alike."""
        others = [name for name in names if name not in self.declared.of and self.declared.by_contact]
        return [each for each in ([name for name in names if name in self.declared.of], others) if each]

    def gathered(self, contents: Contents, counted: Contents | None = None) -> Array:
        """A compartment that `contents` lacks is empty. One in `counted` counts only at the nodes where that is 1."""
        if not self.declared.by_contact:
            return self._coupled(self._banded(contents, self.declared.of, counted))
        return self._coupled(ratio(self._banded(contents, self.declared.of, counted), self._banded(contents, contents)))

    def scattered(self, totals: Array) -> Array:
        return self._scatter @ totals if self.rank > 1 else self._scatter * totals

    def at_birth(self, totals: Array) -> Array:
        return self._to_newborn @ totals

    def jacobian(self, state: Contents, names: Sequence[str]) -> dict[str, Any]:
        """The derivatives of the totals by each of those compartments' own totals, in that state."""
        if not self.declared.by_contact:
            return {name: 1.0 for name in names if name in self.declared.of}
        hosts = self._banded(state, state)
        share = ratio(self._banded(state, self.declared.of), hosts)
        jacobian = {name: ratio((name in self.declared.of) - share, hosts) for name in names}
        return {name: slope for name, slope in jacobian.items() if slope.any()}

    def change(self, jacobian: Mapping[str, Any], changes: Contents) -> Array:
        parts = (slope * self._banded(changes, [name]) for name, slope in jacobian.items() if name in changes)
        return self._coupled(sum(parts, self._banded(changes, ())))

    def adjoint_of_contents(self, jacobian: Mapping[str, Any], adjoint: Array, mass: Array) -> dict[str, Array]:
        """The transpose of `change`, for sums over the nodes with their masses."""
        adjoint = self._coupled(adjoint, mass)
        return {name: self._gather.transpose(0, 2, 1) @ (slope * adjoint) for name, slope in jacobian.items()}

    def adjoint_of_totals(self, by_cell: Array | None, at_birth: Array | None) -> Array:
        """The transposes of `scattered` and `at_birth`, added."""
        parts = []
        if by_cell is not None:
            by_cell = by_cell if self._scatter.shape[1] > 1 else by_cell.sum(axis=1, keepdims=True)
            parts.append(self._scatter.transpose(0, 2, 1) @ by_cell)
        if at_birth is not None:
            parts.append(self._to_newborn.transpose(0, 2, 1) @ at_birth)
        return np.asarray(sum(parts))

    def curvatures(self, state: Contents, changes: Contents) -> dict[str, Array]:
        """The derivatives of `change` by each compartment of the state, in the form of `jacobian`."""
        if not self.declared.by_contact:
            return {}
        hosts, more = self._banded(state, state), self._banded(changes, changes)
        share = ratio(self._banded(state, self.declared.of), hosts)
        change = self._banded(changes, self.declared.of) - share * more
        return {name: -ratio(change + more * ((name in self.declared.of) - share), hosts**2) for name in state}

    def _banded(self, contents: Contents, names: Any, counted: Contents | None = None) -> Array:
        phases, _, nodes = next(iter(contents.values())).shape
        totals = np.zeros((phases, self.rank, nodes))
        for name in names:
            if name in contents:
                banded = contents[name] if isinstance(contents, GatheredBands) else self._gather @ contents[name]
                totals += banded * counted[name] if counted and name in counted else banded
        return totals

    def _coupled(self, totals: Array, weights: Array | None = None) -> Array:
        """What the totals come to in space; with `weights` on the nodes, the adjoint of that."""
        if self._coupling is None:
            return totals
        columns = np.ascontiguousarray(totals.reshape(-1, totals.shape[-1]).T)
        columns = self._coupling(columns) if weights is None else self._coupling.adjoint(columns, weights)
        return np.ascontiguousarray(columns.T).reshape(totals.shape)


def greatest_rank(declared: Sum, max_age: float, bins: int) -> int:
    """About how many totals the sum has, on a grid of so many intervals. It needs no table of them all."""
    weight = declared.weight
    if declared.by_contact:
        return len(band_edges(weight))
    if not (weight.depends_on("a") and weight.depends_on("b")):
        return 1
    ages = max_age * (np.arange(SAMPLED_BINS) + 0.5) / SAMPLED_BINS
    values = weight(t=0.0, a=ages[:, None], b=ages[None]) * np.ones((1, SAMPLED_BINS, SAMPLED_BINS))
    rank = _distinct_rows(values)[1].shape[1]
    return rank if rank < SAMPLED_BINS / 2 else min(bins, MOST_BINS)


def _bins(edges: Array, breaks: Breaks) -> Array:
    fine = edges if len(edges) <= MOST_BINS else np.linspace(0, edges[-1], MOST_BINS)
    return with_jumps(fine, breaks.edges, 1e-6 * fine[1])


def _points(edges: Array, gauss: bool) -> list[Array]:
    """In each bin: Gauss's two, or the middle."""
    return [edges[:-1] + each * np.diff(edges) for each in (GAUSS_POINTS if gauss else [0.5])]


def _distinct_rows(values: Array) -> tuple[Array, Array]:
    """Writes (times, a, b) as (1, a, rank) times (times, rank, b). Ages with proportional weights share a total."""
    rows = values.transpose(1, 0, 2)
    sizes = rows.max(axis=(1, 2))
    shapes = ratio(rows, sizes[:, None, None])
    kinds: dict[bytes, int] = {}
    kind = np.array([kinds.setdefault(each.round(12).tobytes(), len(kinds)) for each in shapes])
    to_ages = sizes[:, None] * (kind[:, None] == np.arange(len(kinds)))
    return to_ages[None], shapes[np.unique(kind, return_index=True)[1]].transpose(1, 0, 2)


def _by_phase(cells: Cells, edges: Array, values: Array) -> Array:
    """The cells' means of (phases, bins, columns)."""
    if len(values) == 1:
        return cells.mean(edges, values[0])
    return np.concatenate([cells.at([phase % len(cells.width)]).mean(edges, each) for phase, each in enumerate(values)])
