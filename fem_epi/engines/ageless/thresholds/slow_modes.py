"""A preconditioner for the leading mode over a period, on a domain that takes many periods to cross.

Near a mode φ, a period acts on a smooth relative change v about as `exp(−T L_φ)`, with `L_φ` the ground-state transform
of the movement. And `1/(1 − e⁻ᶻ)` is within 30 % of `1 + 1/z`, which costs one factorisation.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.ageless.discretisation.pieces import Piece
from fem_epi.operators.transport.operator import Operator
from fem_epi.solvers.perron.ground_state import GroundStateTransform

# A domain is wide if its slowest uneven mode may fall by less than exp(−this) in a period.
WIDE = 1.5
# The transform is singular without some damping, and cannot rest on entries that are all error.
DAMPING, FLOOR = 1e-3, 1e-3


class SlowModes:
    def __init__(self, piece: Piece, species: Sequence[int], period: float) -> None:
        self._piece, self._species, self._period = piece, species, period
        self._nodes = np.flatnonzero(piece.free[list(species)].any(axis=0))

    def corrected(self, residual: Array, mode: Array) -> Array:
        """Both are in units in which movement is symmetric."""
        if self._transform is None or np.iscomplexobj(mode):
            return residual
        nodes, squares = self._nodes, (mode**2).sum(axis=0)
        squares = squares + FLOOR**2 * squares.max()
        level = np.sqrt(squares[nodes] / self._transform.mass)
        change = np.zeros(len(squares))
        relative = ((mode * residual).sum(axis=0) / squares)[nodes]
        change[nodes] = self._transform.solve(level, np.array(self._period), np.array(DAMPING), relative)
        return residual + mode * change

    @cached_property
    def _transform(self) -> GroundStateTransform | None:
        """Of the mean movement of the species, if that is symmetric."""
        piece, transports = self._piece, [self._piece.transports[k] for k in self._species]
        moving = [each.operator(self._nodes) for each in transports if not each.is_still]
        if not moving or not all(each.is_symmetric for each in transports):
            return None
        stiffness = sparse.csr_array(sum(each.stiffness for each in moving) / len(self._species))
        mass, points = moving[0].mass, piece.sites.points[self._nodes]
        points = points - mass @ points / mass.sum()
        # The Rayleigh quotient of a coordinate bounds the slowest rate of spreading.
        edges = sparse.triu(stiffness, 1).tocoo()
        slowest = ratio(-edges.data @ (points[edges.row] - points[edges.col]) ** 2, mass @ points**2)
        is_wide = slowest[np.ptp(points, axis=0) > 0].min(initial=np.inf) * self._period < WIDE
        return GroundStateTransform(Operator(mass, stiffness)) if is_wide else None
