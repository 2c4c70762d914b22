"""The sums over age. Each is *gathered* into a few totals for each phase and node, which are *scattered* to all ages.

A sum that is the same for all ages has one total, and a table of contacts has one for each band. These totals are all
that ties one host's life to another's, so they are the unknowns of a steady or periodic state.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.cohort.discretisation.cells import Cells, When
from fem_epi.engines.cohort.discretisation.forms import Change, Form, FormSlopes, Values
from fem_epi.models.compartments.system import Sum, SumPart
from fem_epi.operators.timeline.averages import GAUSS_POINTS, Breaks, with_jumps
from fem_epi.operators.timeline.sections import band_edges

Contents = Mapping[str, Array]
# A weight that varies with both ages is tabulated on at most so many of each.
MOST_BINS, SAMPLED_BINS = 2000, 256


class GatheredBands(dict[str, Array]):
    """Contents that one sum has already gathered. Each of its `groups` stands under its first compartment."""


class SumAges(NamedTuple):
    """The edges of age of all who read a sum and of all who are `summed`, so that its totals are the same for each.

    `counted` has those of all who are in any of its parts, with the weight or without.
    """

    readers: Array
    summed: Array
    counted: Array
    newborn: float
    breaks: Breaks


class AgeSum:
    """On those cells at those times. Contents are (phases, slots, nodes), and totals (phases, rank, nodes).

    A compartment is gathered into *bands*, of which each part of the sum's `form` takes some `rows`.
    """

    def __init__(
        self, declared: Sum, matrices: Sequence[Array], form: Form, rows: Mapping[SumPart, slice] | None = None
    ) -> None:
        self.declared, self._matrices, self.form = declared, matrices, form
        self._gather, self._scatter, self._to_newborn = matrices
        self._rows = rows or dict.fromkeys(declared.parts, slice(None))
        self.rank, self.band_count = self._scatter.shape[2], self._gather.shape[1]

    @classmethod
    def on(cls, declared: Sum, given: SumAges, cells: Cells, when: When, form: Form) -> "AgeSum":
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
            gather, to_ages, rows = cells.shares_in(sources), values, np.eye(len(sources) - 1)[None]
        else:
            to_ages, rows = _distinct_rows(values)
            gather = _by_phase(cells, sources, rows.transpose(0, 2, 1))

        def gathering(is_weighted: bool, share: Coefficient | None) -> Array:
            plain = gather if is_weighted else np.ones((1, gather.shape[1], 1))
            if share is None:
                return plain
            edges = np.union1d(_bins(given.counted, breaks), sources)
            bins = np.searchsorted(sources, edges[:-1], "right").clip(max=len(sources) - 1) - 1

            def in_bins(times: Array) -> Array:
                shares = [share.unchecked(t=times[:, None, None], a=a[None, :, None]) for a in _points(edges, True)]
                return np.mean(shares, axis=0)

            weights = when.mean(in_bins) * (rows.transpose(0, 2, 1)[:, bins] if is_weighted else 1)
            return _by_phase(cells, edges, weights) * (plain > 0)

        kinds = {kind: gathering(*kind) for kind in dict.fromkeys(each.kind for each in declared.parts)}
        phases, stops = max(map(len, kinds.values())), np.cumsum([each.shape[2] for each in kinds.values()])
        bands = {kind: slice(stop - kinds[kind].shape[2], stop) for kind, stop in zip(kinds, stops, strict=True)}
        whole = np.concatenate([np.broadcast_to(each, (phases, *each.shape[1:])) for each in kinds.values()], axis=2)
        scatter = _by_phase(cells, ages, to_ages) if len(ages) > 2 else to_ages
        matrices = np.ascontiguousarray(whole.transpose(0, 2, 1)), scatter, to_ages[:, :1]
        return cls(declared, matrices, form.during(when), {each: bands[each.kind] for each in declared.parts})

    def at(self, phases: Any) -> "AgeSum":
        matrices = [each if len(each) == 1 else each[phases] for each in self._matrices]
        return AgeSum(self.declared, matrices, self.form.at(phases), self._rows)

    @property
    def weights(self) -> Array:
        """(phases, bands, slots): how much of each cell each band counts."""
        return self._gather

    def groups(self, names: Sequence[str]) -> list[list[str]]:
        """Those of the compartments that it reads, in the sets that it treats alike."""
        groups: dict[tuple[bool, ...], list[str]] = {}
        for name in names:
            groups.setdefault(tuple(name in part.of for part in self._rows), []).append(name)
        return [each for parts, each in groups.items() if any(parts)]

    def gathered(self, contents: Contents, counted: Contents | None = None) -> Array:
        """A compartment that `contents` lacks is empty. One in `counted` counts only at the nodes where that is 1."""
        return self.form(self._parts(contents, counted))

    def scattered(self, totals: Array) -> Array:
        return self._scatter @ totals if self.rank > 1 else self._scatter * totals

    def at_birth(self, totals: Array) -> Array:
        return self._to_newborn @ totals

    def jacobian(self, state: Contents, names: Sequence[str]) -> FormSlopes:
        """Of the totals by those compartments, in that state."""
        return self.form.slopes(self._parts(state), names)

    def change(self, jacobian: FormSlopes, changes: Contents) -> Array:
        return self.form.change(jacobian, self._parts(changes))

    def adjoint_of_contents(
        self, jacobian: FormSlopes, adjoint: Array, mass: Array, names: Sequence[str]
    ) -> dict[str, Array]:
        """The transpose of `change` for those compartments, and for sums over the nodes with their masses."""
        found: dict[str, Array] = {}
        for part, values in self.form.adjoint(jacobian, adjoint, mass).items():
            if members := [name for name in part.of if name in names and name in jacobian.members]:
                by_cell = self._gather[:, self._rows[part]].transpose(0, 2, 1) @ values
                found |= {name: found[name] + by_cell if name in found else by_cell for name in members}
        return found

    def adjoint_of_totals(self, by_cell: Array | None, at_birth: Array | None) -> Array:
        """The transposes of `scattered` and `at_birth`, added."""
        parts = []
        if by_cell is not None:
            by_cell = by_cell if self._scatter.shape[1] > 1 else by_cell.sum(axis=1, keepdims=True)
            parts.append(self._scatter.transpose(0, 2, 1) @ by_cell)
        if at_birth is not None:
            parts.append(self._to_newborn.transpose(0, 2, 1) @ at_birth)
        return np.asarray(sum(parts))

    def curvatures(self, state: Contents, changes: Contents) -> FormSlopes:
        """The derivatives of `change` by each compartment of the state, in the form of `jacobian`."""
        parts = self._parts(state) | {Change(part): each for part, each in self._parts(changes).items()}
        return self.form.slopes(parts, list(state), of_change=True)

    def _parts(self, contents: Contents, counted: Contents | None = None) -> Values:
        phases, _, nodes = next(iter(contents.values())).shape
        found = {}
        for part, rows in self._rows.items():
            found[part] = np.zeros((phases, len(range(self.band_count)[rows]), nodes))
            for name in (name for name in part.of if name in contents):
                is_gathered = isinstance(contents, GatheredBands)
                banded = contents[name][:, rows] if is_gathered else self._gather[:, rows] @ contents[name]
                found[part] += banded * counted[name] if counted and name in counted else banded
        return found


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
