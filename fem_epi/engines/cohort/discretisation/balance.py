"""The balance of some compartments under fixed rates and their movement, which is one sparse M-matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.cohort.discretisation.cohorts import Cohorts
from fem_epi.engines.cohort.discretisation.movement import STILL
from fem_epi.operators.transport.transport import Transport
from fem_epi.solvers.krylov import solve_linear

# Hosts who leave a set of compartments and nodes at this share of the rates within it are lost in the round-off.
NO_LEAK = 1e-13
# What GMRES aims at for the hosts who land from a leap, and what is still good enough where round-off stops it.
AIM, ENOUGH, MOST_PASSES = 1e-13, 1e-9, 2000


@dataclass(frozen=True)
class Moves:
    """The generator G of one compartment: a `local` matrix, and the transports with `leaps`, each for a share of it."""

    local: sparse.csr_array
    leaps: Sequence[tuple[Transport, Array | float]] = ()

    @classmethod
    def of(cls, cohorts: Cohorts, kind: int, backwards: bool = False) -> "Moves":
        """That kind of movement, or its adjoint."""
        kinds = cohorts.movement_kinds
        leaps = [(kinds.transport(kind, backwards), 1.0)] if kind != STILL and kinds.distinct[kind][0].jumps else []
        return cls(cohorts.generator(kind, backwards), [each for each in leaps if each[0].leaps])

    @classmethod
    def mixed(cls, parts: Sequence[tuple["Moves", Array]]) -> "Moves":
        """Each acts on its share of the hosts at a node."""
        local = sparse.csr_array(sum(each.local @ sparse.diags_array(share) for each, share in parts))
        return cls(local, [(transport, own * share) for each, share in parts for transport, own in each.leaps])


class FlowBalance:
    """`A u = losses u − gains u − G u` on arrays of (compartments, nodes), with `gains` by (target, source).

    A set of entries that hosts never leave is a *closed class* of the Markov chain, and
    makes A singular. If it `may_be_closed`, one entry of each class is pinned, and the class keeps its hosts.
    Otherwise that raises `ArithmeticError`.
    """

    def __init__(
        self,
        moves: Sequence[Moves],
        mass: Array,
        openness: Array,
        losses: Array,
        gains: Mapping[tuple[int, int], Array],
        may_be_closed: bool,
    ) -> None:
        from scipy.sparse.linalg import splu

        self._shape, nodes, self._open = losses.shape, np.arange(len(mass)), np.flatnonzero(openness)
        whole = sparse.diags_array(losses.ravel()) - sparse.block_diag([each.local for each in moves])
        for (target, source), rate in gains.items():
            whole -= sparse.coo_array((rate, (target * len(mass) + nodes, source * len(mass) + nodes)), whole.shape)
        self._matrix = matrix = sparse.csr_array(whole)[self._open][:, self._open]
        matrix.eliminate_zeros()
        self._leaps = [(row, *leaps) for row, each in enumerate(moves) for leaps in each.leaps]
        self._mass = np.tile(mass, len(losses))[self._open]
        self._classes, self._pins = np.zeros(len(self._open), int), np.empty(0, int)
        if may_be_closed:
            self._classes, self._pins = self._closed_classes()
        self._rest = np.setdiff1d(np.arange(len(self._open)), self._pins)
        try:
            options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
            self._factors = splu(sparse.csc_array(matrix[self._rest][:, self._rest]), "MMD_AT_PLUS_A", **options)
        except RuntimeError as error:
            raise ArithmeticError("some hosts never leave their compartments") from error
        pinned = np.zeros(len(self._open))
        pinned[self._pins] = 1
        settled = pinned + self._solved(self._gained(pinned)) if len(self._pins) else pinned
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
        """With the pins at 0. Leaps are no part of the factors, so GMRES finds those who land."""
        found = self._solved_locally(right)
        if not self._leaps or not found.any():
            return found
        sizes = np.abs(self._whole(found)).max(axis=1)
        sizes = np.where(sizes > 0, sizes, sizes.max())[self._open // self._shape[1]]
        z, is_solved = solve_linear(
            lambda z: z - self._solved_locally(self._landing(z * sizes)) / sizes,
            found / sizes,
            AIM,
            MOST_PASSES,
            ENOUGH,
        )
        if not is_solved:
            raise ArithmeticError("hosts leap too often for their balance to be found")
        # A last solve keeps the signs, which only round-off can have turned.
        is_positive = right[self._rest].min() >= 0 and z.min() > -ENOUGH * z.max()
        return self._solved_locally(right + self._landing(sizes * (np.abs(z) if is_positive else z)))

    def _solved_locally(self, right: Array) -> Array:
        found = np.zeros_like(right)
        found[self._rest] = self._factors.solve(right[self._rest])
        return found

    def _landing(self, values: Array) -> Array:
        whole, found = self._whole(values), np.zeros(self._shape)
        for row, transport, share in self._leaps:
            found[row] += transport.arrivals(share * whole[row])
        return found.ravel()[self._open]

    def _gained(self, values: Array) -> Array:
        """`−A values`"""
        return np.asarray(self._landing(values) - self._matrix @ values)

    def _absorbed(self, source: Array, solved: Array) -> Array:
        """By class, after the 0 that stands for none."""
        return np.append(0, (self._mass * (source + self._gained(solved)))[self._pins])

    def _closed_classes(self) -> tuple[Array, Array]:
        """The class of each entry, from 1 on or 0 for none, and the first entry of each class."""
        graph, mass, landing = abs(self._matrix), self._mass, np.zeros(self._shape)
        for row, transport, share in self._leaps:
            # As many leap each way, so this is what lands from each node.
            landing[row] += (
                share * transport.mass * transport.arrivals(transport.density) * ratio(np.ones(1), transport.density)
            )
            ends = np.vstack(transport.links).T + row * self._shape[1]
            links = sparse.csr_array((np.ones(ends.shape[1]), ends), (landing.size,) * 2)[self._open][:, self._open]
            graph = graph + links + links.T
        count, labels = connected_components(graph, connection="strong")
        entries = self._matrix.tocoo()
        within = labels[entries.row] == labels[entries.col]
        leaks = np.bincount(entries.col, mass[entries.row] * entries.data * within, len(mass))
        is_leaking = leaks - landing.ravel()[self._open] > NO_LEAK * mass * self._matrix.diagonal()
        is_closed = np.bincount(labels, is_leaking, count) == 0
        return (np.cumsum(is_closed) * is_closed)[labels], np.unique(labels, return_index=True)[1][is_closed]

    def _in_classes(self, values: Array) -> Array:
        return np.bincount(self._classes, self._mass * values, len(self._pins) + 1)

    def _whole(self, values: Array) -> Array:
        found = np.zeros(self._shape)
        found.ravel()[self._open] = values
        return found
