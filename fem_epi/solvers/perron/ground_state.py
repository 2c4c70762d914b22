"""The ground-state (Doob) transform: a cheap model of a generation's spread, which takes out an iteration's slow modes.

On a domain much larger than one generation's reach, plain passes need as many generations as it takes to cross it. Near
an iterate `u`, a pass `G` acts on a relative change `v` about as `θ (1 + T Lᵤ)⁻¹`, with `T` the generation time, `θ`
the elasticity of `G`, and `Lᵤ v = (L(uv) − v Lu) / u`. That costs one factorisation to invert. It is only a
preconditioner:
every answer is judged by the true pass.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.operators.transport.operator import Factoriser, Operator

# Relative to the largest entry: iterates stay above FLOOR, and only entries above SIGNIFICANT must settle.
FLOOR, SIGNIFICANT = 1e-45, 1e-30


class NodeResponse(NamedTuple):
    """What probing a pass tells of each node: the generation time, and how much its logarithm falls by a change.

    That is a unit of the parameter of a linear pass, or for a nonlinear one, one less the elasticity.
    """

    time: Array
    slope: Array


class GroundStateTransform:
    def __init__(self, operator: Operator) -> None:
        self.mass, self._stiffness, self._factoriser = operator.mass, operator.stiffness, Factoriser(operator)

    def solve(self, level: Array, time: Array, damping: Array, source: Array) -> Array:
        """`v` with `(damping + T Lᵤ) v = source`, for `u = level`."""
        graph, level = self._factoriser, level / level.max()
        couplings = graph.couplings * level[graph.heads] * level[graph.tails]
        weights, degrees = self.mass * level**2 / time, graph.degrees(couplings)
        # A pivot is the small difference of its row's entries, and round-off must not swamp it.
        return graph.factor(degrees * (1 + 1e-13) + weights * (damping + 1e-14), couplings).solve(weights * source)

    def correction(self, level: Array, time: Array, damping: Array, gain: Array) -> Array:
        """The factor on `u` that would cancel the logarithmic `gain` of a pass, whose elasticity is `1 − damping`.

        A loss counts as damping and a gain as a source. That keeps the factor positive, finds an exponential tail in
        one step, and does not mistake what arrives from afar for growth on the spot.
        """
        damping, loss = damping + 1e-14, np.maximum(-gain, 0)
        if np.abs(gain).max() < 1e-3:
            return 1 + self.solve(level, time, damping + loss, gain)
        return np.clip(self.solve(level, time, damping + loss, damping + gain + loss), FLOOR, 1e4)

    @cached_property
    def first_mode(self) -> tuple[Array, float]:
        """L's first eigenvector and eigenvalue. Unlike Lanczos's, Noda's iteration (1971) gets tiny entries right."""
        level = ones = np.ones(len(self.mass))
        round_off = 1e-14 * self._stiffness.diagonal() / self.mass
        for _ in range(200):
            loss = (self._stiffness @ level) / (self.mass * level)
            eigenvalue = float(np.average(loss, weights=self.mass * level**2))
            if (np.abs(loss - eigenvalue) <= round_off)[level > SIGNIFICANT].all():
                break
            level = level * self.solve(level, ones, loss - loss.min() + 1e-6 * (eigenvalue - loss.min()), ones)
            level = np.maximum(level / level.max(), FLOOR)
        return level, eigenvalue if (level < 1).any() or eigenvalue > round_off.max() else 0.0


def collapse(image: Array, *others: Array) -> list[Array]:
    """Each block summed over its columns, which are scaled alike so that those of `image` count equally."""
    totals = image.sum(axis=0)
    scale = np.divide(1, totals, out=np.zeros(len(totals)), where=totals > SIGNIFICANT * totals.max())
    levels = [block @ scale for block in (image, *others)]
    return [np.maximum(level, 1e-3 * FLOOR * level.max() + 1e-300) for level in levels]


def priorities(logs: Array) -> Array:
    """How much each entry counts in a least-squares fit: a little less for each decade below the largest.

    `logs` are the logarithms of the entries over the largest.
    """
    return np.square(np.square(np.square(np.maximum(0, 1 - logs / np.log(SIGNIFICANT * 1e-3)))))


def pass_accuracy(residual: float, tolerance: float) -> float:
    """A pass need be only as exact as the next residual will be small."""
    return min(max(3e-3 * residual, 3e-2 * tolerance), 1e-3)
