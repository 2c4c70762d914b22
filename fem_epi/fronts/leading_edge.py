"""Tells a pulled front from a pushed one by its leading edge, as the simulation has it. No theoretical speed enters.

At the distance z ahead of the front, take `ψ = u exp(λ* z)`. A pulled front has `ψ ~ z exp(−z²/4Dt)`, so that `∫ ψ² dz`
grows as `t^(3/2)`. At the transition ψ lacks the factor z and the power is 1/2. A pushed front is steeper than
`exp(−λ* z)`, and the power is 0. In each case a plane front lags by that power times `ln t / λ*`. For the three kinds
of edge see Ebert and van Saarloos (Physica D, 2000).
"""

import math
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.fronts.geometry import Geometry

PULLED_POWER = 1.5
# Near the transition a front takes very long to reach its power, and meanwhile lags by the one that it shows. Towards
# the ends of this table the limits hold, and the last digits of what is shown are the mesh's.
SHOWN, TAKEN = (0.05, 0.15, 1.1, 1.35), (0.0, 0.1, 1.1, PULLED_POWER)
# Just below the transition's 1/2.
PUSHED_BELOW = 0.45
# The edge's decay length is taken between these many e-folds below the level.
DEPTHS = (2.0, 6.0)
# An edge has met the boundary once ψ there is this share of its greatest.
CUT_SHORT = 0.3
# A sample speaks for a run that is at most this many times as long.
STALE = 3
FIRST_SAMPLE = 8
UNDERFLOW = 1e-250


@dataclass(frozen=True)
class Edge:
    """`kind` is "pulled", "pushed", or "driven" by the start's own tail. `length` is that over which it decays."""

    kind: str
    power: float
    length: float


class LeadingEdge:
    """`samples` has a row at about each factor √2 in time: the time, `ln ∫ ψ² dz` and the decay length."""

    def __init__(self, geometry: Geometry, decay_rate: float, dt: float, period: float | None) -> None:
        self._geometry, self._rate, self._dt = geometry, decay_rate, dt
        steps = 2 ** (np.arange(2 * math.log2(FIRST_SAMPLE), 80) / 2)
        if period and period > dt:
            # The edge's shape changes with the season.
            steps = np.ceil(steps * dt / period) * period / dt
        self._steps = set(np.round(steps).tolist())
        self.samples = np.zeros((0, 3))

    def observe(self, step: int, field: Array, level: float) -> None:
        if step not in self._steps:
            return
        distances, logs = self._falling(field)
        logs -= math.log(level)
        if not len(logs) or logs[0] < 0 or logs[-1] > -DEPTHS[1]:
            return
        front, near, far = np.interp([0, *DEPTHS], -logs, distances)
        z, weighted = np.append(0, distances[logs < 0] - front), np.append(0, logs[logs < 0])
        weighted += self._rate * z
        top = weighted.max()
        if weighted[-1] < top + math.log(CUT_SHORT):
            integral = 2 * top + math.log(np.trapezoid(np.exp(2 * (weighted - top)), z) + 1e-300)
            row = [step * self._dt, integral, (far - near) / (DEPTHS[1] - DEPTHS[0])]
            self.samples = np.vstack([self.samples, row])

    def judged(self, seed: Array, until: float) -> Edge:
        """A front is pulled unless the run shows otherwise, for it is a pulled edge that outgrows a short domain."""
        if self._is_shallow(seed):
            return Edge("driven", 0.0, 1 / self._rate)
        times, integrals, lengths = self.samples.T
        earlier = np.flatnonzero(times <= 0.6 * times.max(initial=0))
        if not len(earlier) or STALE * times[-1] < until:
            return Edge("pulled", PULLED_POWER, 1 / self._rate)
        shown = (integrals[-1] - integrals[earlier[-1]]) / math.log(times[-1] / times[earlier[-1]])
        power = float(np.interp(shown, SHOWN, TAKEN))
        if shown < PUSHED_BELOW and lengths[-1] * self._rate < 1:
            return Edge("pushed", power, float(lengths[-1]))
        return Edge("pulled", power, 1 / self._rate)

    def _falling(self, field: Array) -> tuple[Array, Array]:
        distances, values = self._geometry.outwards(field)
        return distances, np.log(np.maximum(values, 1e-300))

    def _is_shallow(self, seed: Array) -> bool:
        """Whether the start falls more slowly than `exp(−λ* z)`, all the way to the boundary or to underflow."""
        distances, logs = self._falling(seed)
        present = logs > math.log(UNDERFLOW)
        if not present.any() or (not present[-1] and logs[present][-1] > math.log(UNDERFLOW) / 2):
            return False
        weighted = (logs + self._rate * distances)[present]
        outer = len(weighted) // 2
        return bool(weighted[-1] > weighted[: outer + 1].max() + 1)
