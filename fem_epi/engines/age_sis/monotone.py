"""The paper's iteration, from above and from below."""

import math
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.engines.age_sis.generation import SISGeneration
from fem_epi.engines.interface import Mode
from fem_epi.solvers.perron.ground_state import SIGNIFICANT

ACCURACY = 1e-13
# What the solves' own error may do to the order of two iterates.
SLACK = 1e-11


class Monotone:
    """`upper` falls from the hosts and `lower` rises from a multiple of the growing mode.

    `ordered` says that they did so at every entry in the last pass, which proves them upper and lower solutions.
    `history` has their gap, then their totals by phase, for each pass.
    """

    def __init__(self, generation: SISGeneration[Any], growing: Mode) -> None:
        self._generation, self._iterates = generation, generation.component.iterates.stage("monotone")
        self._least = SIGNIFICANT * float(generation.hosts().max())
        self.upper = self._iterates.recall("upper", self._upper_start())
        self.lower = self._iterates.recall("lower", self._lower_start(growing))
        self.ordered = bool(self._iterates.recall("ordered", np.array(False)))
        self.history = list(self._iterates.recall("history", np.array([self._row()])))

    def run(self, tolerance: float, max_passes: int) -> bool:
        while self.history[-1][0] > tolerance and len(self.history) <= max_passes:
            upper, lower = self._next(self.upper), self._next(self.lower)
            self.ordered = self._below(upper, self.upper) and self._below(self.lower, lower)
            self.upper, self.lower = upper, lower
            self.history.append(self._row())
            latest = {
                "upper": upper,
                "lower": lower,
                "ordered": np.array(self.ordered),
                "history": np.array(self.history),
            }
            self._iterates.note(len(self.history) - 1, self.history[-1][0], **latest)
        return bool(self.history[-1][0] <= tolerance)

    def _next(self, infected: Array) -> Array:
        following = infected.copy()
        self._generation.iterate(following, ACCURACY)
        return following

    def _below(self, low: Array, high: Array) -> bool:
        return bool((low <= high * (1 + SLACK) + self._least).all())

    def _row(self) -> Array:
        component = self._generation.component
        totals = [
            component.operator.mass @ np.tensordot(component.grid.weights, side, 1) for side in (self.lower, self.upper)
        ]
        gap = (self.upper - self.lower).max() / self.upper.max()
        return np.concatenate([[gap], *totals])

    def _upper_start(self) -> Array:
        """The hosts, or if they are seasonal and no upper solution, the least multiple tried that is one."""
        hosts, ceiling = self._generation.hosts(), self._generation.prevalence_ceiling
        multiples = (factor * hosts for factor in (1, 1.03, 1.1, 1.3) if factor < ceiling)
        return next((upper for upper in multiples if self._below(self._next(upper), upper)), ceiling * hosts)

    def _lower_start(self, growing: Mode) -> Array:
        """The mode solves the linear scheme with a margin at each age from 1. The newborn get half of that margin."""
        hosts, mode = self._generation.hosts(), np.zeros(self._generation.shape)
        mode[: len(growing.vector)] = growing.vector
        mode[0] *= math.exp(-growing.value * self._generation.component.grid.dt / 2)
        mode[mode < 1e-5 * SIGNIFICANT * mode.max()] = 0
        lower = mode / (2 * ratio(mode, hosts).max())
        for _ in range(30):
            if self._below(lower, self._next(lower)):
                return lower
            lower /= 4
        return 0 * lower
