"""The balance of some compartments under fixed rates and their movement, which is one sparse M-matrix."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.core.arrays import Array, ratio

# Hosts who leave a set of compartments and nodes at this share of the rates within it are lost in the round-off.
NO_LEAK = 1e-13


class Balance:
    """`A u = losses u − gains u − G u` on arrays of (compartments, nodes), with `gains` by (target, source).

    `moves` are the generators G. A set of entries that hosts never leave is a *closed class* of the Markov chain, and
    makes A singular. If it `may_be_closed`, one entry of each class is pinned, and the class keeps its hosts.
    Otherwise that raises `ArithmeticError`.
    """

    def __init__(
        self,
        moves: Sequence[sparse.csr_array],
        mass: Array,
        openness: Array,
        losses: Array,
        gains: Mapping[tuple[int, int], Array],
        may_be_closed: bool,
    ) -> None:
        from scipy.sparse.linalg import splu

        self._shape, nodes, self._open = losses.shape, np.arange(len(mass)), np.flatnonzero(openness)
        whole = sparse.diags_array(losses.ravel()) - sparse.block_diag(moves)
        for (target, source), rate in gains.items():
            whole -= sparse.coo_array((rate, (target * len(mass) + nodes, source * len(mass) + nodes)), whole.shape)
        matrix = sparse.csr_array(whole)[self._open][:, self._open]
        matrix.eliminate_zeros()
        self._mass = np.tile(mass, len(losses))[self._open]
        self._classes, self._pins = np.zeros(len(self._open), int), np.empty(0, int)
        if may_be_closed:
            self._classes, self._pins = _closed_classes(matrix, self._mass)
        self._rest = np.setdiff1d(np.arange(len(self._open)), self._pins)
        self._into_pins, rest = -matrix[self._pins], matrix[self._rest]
        try:
            options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
            self._factors = splu(sparse.csc_array(rest[:, self._rest]), "MMD_AT_PLUS_A", **options)
        except RuntimeError as error:
            raise ArithmeticError("some hosts never leave their compartments") from error
        pinned = np.zeros(len(self._open))
        pinned[self._pins] = 1
        settled = pinned + self._solved(-(matrix @ pinned)) if len(self._pins) else pinned
        self._settled = ratio(settled * (self._classes > 0), self._in_classes(settled)[self._classes])

    @property
    def decays(self) -> bool:
        """Whether the hosts die out without a source, so that the inverse is positive."""
        return bool((self._solved(np.ones(len(self._open)))[self._rest] > 0).all())

    def steady(self, source: Array, start: Array, may_fill: bool = False) -> Array:
        """What the hosts settle to from that start. Unless it `may_fill` one, a source into a closed class raises."""
        source = source.ravel()[self._open]
        found = self._solved(source)
        if len(self._pins):
            if not may_fill and self._absorbed(source, found).any():
                raise ArithmeticError("hosts pile up without bound where they neither die nor leave")
            start = start.ravel()[self._open]
            found += self._settled * self._absorbed(start, self._solved(start))[self._classes]
        return self._whole(found)

    def correction(self, change: Array, span: float) -> Array:
        """About the step to the periodic state, from the change over a cycle of that span. Classes keep their hosts."""
        change = change.ravel()[self._open]
        step = change + self._solved(change) / span
        return self._whole(step - self._settled * self._in_classes(step)[self._classes])

    def _solved(self, right: Array) -> Array:
        """With the pins at 0."""
        found = np.zeros_like(right)
        found[self._rest] = self._factors.solve(right[self._rest])
        return found

    def _absorbed(self, source: Array, solved: Array) -> Array:
        """By class, after the 0 that stands for none."""
        return np.append(0, self._mass[self._pins] * (source[self._pins] + self._into_pins @ solved))

    def _in_classes(self, values: Array) -> Array:
        return np.bincount(self._classes, self._mass * values, len(self._pins) + 1)

    def _whole(self, values: Array) -> Array:
        found = np.zeros(self._shape)
        found.ravel()[self._open] = values
        return found


def _closed_classes(matrix: sparse.csr_array, mass: Array) -> tuple[Array, Array]:
    """The class of each entry, from 1 on or 0 for none, and the first entry of each class."""
    count, labels = connected_components(matrix, connection="strong")
    entries = matrix.tocoo()
    within = labels[entries.row] == labels[entries.col]
    leaks = np.bincount(entries.col, mass[entries.row] * entries.data * within, len(mass))
    is_closed = np.bincount(labels, leaks > NO_LEAK * mass * matrix.diagonal(), count) == 0
    return (np.cumsum(is_closed) * is_closed)[labels], np.unique(labels, return_index=True)[1][is_closed]
