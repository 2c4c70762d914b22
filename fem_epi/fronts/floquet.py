"""The Floquet exponent of a small periodic linear system `u' = A(t) u`, in which A is a Metzler matrix.

Each step is the commutator-free Magnus method of order 4 (Blanes and Moan, Appl. Numer. Math., 2006), a product of two
exponentials. Sizes are kept as logarithms, so that no rate or period overflows.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array

GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
MAGNUS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
# Taylor's series to this power is exact to round-off, for a matrix whose norm is at most `SMALL_NORM`.
TAYLOR_TERMS, SMALL_NORM = 9, 0.1


@dataclass(frozen=True)
class Phases:
    """The `edges` of the steps over one period."""

    edges: Array

    @classmethod
    def between(cls, breaks: Array, steps: int) -> "Phases":
        """About so many steps, none of which straddles a break. The breaks include 0 and the period."""
        counts = np.ceil(np.diff(breaks) / breaks[-1] * steps).astype(int)
        pieces = [np.linspace(breaks[k], breaks[k + 1], count, endpoint=False) for k, count in enumerate(counts)]
        return cls(np.concatenate([*pieces, breaks[-1:]]))

    @property
    def times(self) -> Array:
        """The Gauss points, at which A is needed."""
        return (self.edges[:-1, None] + np.diff(self.edges)[:, None] * GAUSS).ravel()

    def exponent(self, rates: Array, pulses: Mapping[float, Array]) -> float:
        """`rates` is A at the `times`. `pulses` are matrices that act at once, by their breaks."""
        if not np.abs(rates).max() < 1e90:
            return math.inf
        size = rates.shape[-1]
        blended = np.einsum("ij,sjkl,s->sikl", MAGNUS, rates.reshape(-1, 2, size, size), np.diff(self.edges))
        factors, logs = _exponentials(blended.reshape(-1, size, size))
        for phase, matrix in pulses.items():
            step = 2 * int(np.abs(self.edges[:-1] - phase).argmin())
            factors[step] = factors[step] @ matrix
        while len(factors) > 1:
            odd = len(factors) % 2
            paired, gained = _normalised(factors[1::2] @ factors[: len(factors) - odd : 2])
            factors, logs = np.concatenate([paired, factors[len(factors) - odd :]]), logs + gained.sum()
        radius = float(np.abs(np.linalg.eigvals(factors[0])).max())
        return (logs + math.log(radius)) / float(self.edges[-1]) if radius else -math.inf


def _normalised(matrices: Array) -> tuple[Array, Array]:
    sizes = np.abs(matrices).max(axis=(1, 2)) + 1e-300
    return matrices / sizes[:, None, None], np.log(sizes)


def _exponentials(matrices: Array) -> tuple[Array, float]:
    """By scaling and squaring: each up to a factor, and the logarithm of all those factors."""
    unit = np.eye(matrices.shape[-1])
    shifts = np.einsum("sii->si", matrices).max(axis=1)
    matrices = matrices - shifts[:, None, None] * unit
    squarings = max(0, math.ceil(math.log2(np.abs(matrices).sum(axis=2).max() / SMALL_NORM + 1e-300)))
    scaled, result, logs = matrices / 2.0**squarings, unit + 0 * matrices, 0.0
    for power in range(TAYLOR_TERMS, 0, -1):
        result = unit + scaled @ result / power
    for _ in range(squarings):
        result, gained = _normalised(result @ result)
        logs = 2 * logs + float(gained.sum())
    return result, logs + float(shifts.sum())
