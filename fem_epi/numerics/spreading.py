"""A cheap model of how one generation spreads, which removes the slow spatial modes from an iteration.

On a domain much larger than one generation's reach, plain sweeps need as many generations as it takes to cross it. Near
an iterate `u`, a sweep `G` acts on a relative change `v` about as `θ (1 + T Lᵤ)⁻¹`, with `T` the generation time, `θ` the
elasticity of `G`, and `Lᵤ v = (L(uv) − v Lu) / u`. That costs one factorisation to invert. The model only steers: every
answer is judged by the true sweep.
"""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.numerics.operator import Factoriser, Operator

# Relative to the largest entry: iterates stay above FLOOR, and only entries above SIGNIFICANT must settle.
FLOOR, SIGNIFICANT = 1e-45, 1e-30


class Spreading:
    def __init__(self, operator: Operator) -> None:
        self.mass, self._factoriser = operator.mass, Factoriser(operator)

    def solve(self, level: Array, time: Array, damping: Array, *sources: Array) -> list[Array]:
        """`v` with `(damping + T Lᵤ) v = source`, for `u = level` and each source."""
        graph, level = self._factoriser, level / level.max()
        couplings = graph.couplings * level[graph.heads] * level[graph.tails]
        weights, degrees = self.mass * level**2 / time, graph.degrees(couplings)
        # A pivot is the small difference of its row's entries, and round-off must not swamp it.
        solver = graph.factor(degrees * (1 + 1e-13) + weights * (damping + 1e-14), couplings)
        return [solver.solve(weights * source) for source in sources]

    def leading_mode(self, level: Array, time: Array, gain: Array, slope: Array, steps: int) -> tuple[Array, float]:
        """`v > 0` and `p` with `(gain − p slope − T Lᵤ) v = 0`, by so many steps of Noda's iteration."""
        mode, bound = np.ones(len(level)), float((gain / slope).max())
        margin = 1e-6 * (bound - float(np.average(gain / slope, weights=self.mass * level**2))) + 1e-14
        estimate = bound
        for _ in range(steps):
            bound += margin
            (image,) = self.solve(level, time, bound * slope - gain, slope * mode)
            weights = self.mass * (level / level.max()) ** 2 * slope / time * image
            estimate = bound - (weights @ mode) / (weights @ image)
            bound -= float((mode / image).min())
            mode = np.maximum(image / (image * level).max() * level.max(), FLOOR)
            if bound - estimate < 10 * margin:
                break
        return mode, float(estimate)


def collapse(image: Array, *others: Array) -> list[Array]:
    """Each block summed over its columns, which are scaled alike so that those of `image` count equally."""
    totals = image.sum(axis=0)
    scale = np.divide(1, totals, out=np.zeros(len(totals)), where=totals > SIGNIFICANT * totals.max())
    levels = [block @ scale for block in (image, *others)]
    return [np.maximum(level, 1e-3 * FLOOR * level.max() + 1e-300) for level in levels]


def priorities(iterate: Array, largest: float) -> Array:
    """How much each entry counts in a least-squares fit: a little less for each decade below the largest."""
    return np.maximum(0, 1 - np.log(iterate / largest) / np.log(SIGNIFICANT * 1e-3)) ** 8


def sweep_accuracy(residual: float, tolerance: float) -> float:
    """A sweep need be only as exact as the next residual will be small."""
    return min(max(3e-3 * residual, 3e-2 * tolerance), 1e-3)
