"""The positive fixed point of an increasing, concave map, and upper and lower solutions that enclose it."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.anderson import Anderson
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.perron.ground_state import (
    FLOOR,
    SIGNIFICANT,
    GroundStateTransform,
    NodeResponse,
    collapse,
    pass_accuracy,
    priorities,
)

DEPTH = 20
MAX_ENCLOSING_PASSES = 60
# A probe cannot tell a damping from 0 or 1 more finely than this.
LEAST_DAMPING = 1e-6
# A start is near if it seems to be within this share of the fixed point.
NEAR = 0.2


class Pass(Protocol):
    def __call__(self, u: Array, accuracy: float, discount: float, /) -> Array:
        """`discount` scales what is carried over each step."""


class FixedPoint:
    """Anderson acceleration in the logarithm of `u`, preconditioned by `GroundStateTransform`.

    `ceiling` is an upper solution. When a method returns, the last pass was made at the point that it found.
    """

    def __init__(
        self, apply: Pass, start: Array, ceiling: Array, ground_state: GroundStateTransform, dt: float, ages: int
    ) -> None:
        self._apply, self._ceiling, self._ground_state, self._dt, self._ages = apply, ceiling, ground_state, dt, ages
        self._largest = float(ceiling.max()) or 1.0
        self._floor = FLOOR * self._largest
        self._time = self._capacity = self._probed = np.empty(0)
        self.u = self._admissible(start)
        self.passes, self.error, self._residual = 0, math.inf, 1.0

    def solve(
        self, tolerance: float, max_passes: int, iterates: Iterates, borrowed: NodeResponse | None = None
    ) -> bool:
        """Stops when no significant entry is thought to be further than the tolerance from its limit.

        The response of a nearby map is `borrowed` if its state proves near enough to have much the same one.
        """
        self.u = iterates.recall("iterate", self.u)
        mixer, since_probe, settled = Anderson(self.u.size, DEPTH), 0, False
        while True:
            u = self.u
            # Near the threshold a small residual stands for a much larger error.
            needed = (
                tolerance * min(1.0, max(self._residual, 1e-15) / max(self.error, 1e-15))
                if self.passes > 2
                else tolerance
            )
            accuracy = pass_accuracy(self._residual, needed)
            image = self._image(u, accuracy)
            significant = self._significant(u, image)
            self._residual = float(np.abs(np.log(image / u))[significant].max(initial=0))
            since_probe += 1
            if borrowed and self.passes == 1:
                self._borrow(borrowed, u, image)
            probing = (
                self._residual > 0 and self.passes + 2 < max_passes and (self._has_moved(u) or since_probe > 2 * DEPTH)
            )
            if probing:
                self._probe(u, image, accuracy, with_time=since_probe > 2 * DEPTH)
                mixer.forget()
                since_probe = 0
            step = self._step(u, image)
            self.error = max(float(np.abs(step[significant]).max(initial=0)), self._residual)
            settled = self.error <= tolerance and accuracy <= tolerance and not probing
            iterates.note(self.passes, self.error, iterate=u)
            if settled or self.passes >= max_passes:
                return settled
            self.u = self._mixed(mixer, u, step)

    @property
    def response(self) -> NodeResponse | None:
        return NodeResponse(self._time, self._damping(self.u)) if len(self._time) else None

    def enclose(self, tolerance: float, keep: Callable[[str, float], bool]) -> bool:
        """Calls `keep`, which may veto, with the accuracy of each pass that proves an `upper` or `lower` solution.

        A multiple of the fixed point has no margin where the map is linear, as in a tail. The fixed points of
        `exp(±η) G` have the margin η at every entry, and rough ones serve.
        """
        if not self._significant(self.u, self.u).any():
            return False
        (level,) = collapse(self.u)
        damping = self._damping(self.u)
        generations = 1 + (1 - damping) * self._ground_state.solve(level, self._times(), damping, np.ones(len(level)))
        margin = min(1e3 * tolerance, 0.01) / float(np.average(generations, weights=level * self._ground_state.mass))
        margin = max(margin, 10 * self._residual, 1e-11)
        guess = self.u * np.exp(np.minimum(margin * generations, 1.0))[:, None]
        for side, sign in (("upper", 1), ("lower", -1)):
            found = self._one_side(self._admissible(guess), sign * margin)
            if found is None or not keep(side, margin / 100):
                return False
            guess = self.u * (self.u / found)
        return True

    def _one_side(self, u: Array, margin: float) -> Array | None:
        mixer = Anderson(u.size, DEPTH)
        for _ in range(MAX_ENCLOSING_PASSES):
            image = self._image(u, abs(margin) / 100)
            # The check itself. It leaves room for ten times the pass's own error.
            proved = self._admissible(image * math.exp(margin / 10))
            holds = proved <= u if margin > 0 else proved >= u
            if holds[self._significant(u, image)].all():
                return u
            u = self._mixed(mixer, u, self._step(u, self._admissible(image * math.exp(margin))))
        return None

    def _admissible(self, u: Array) -> Array:
        """The map is increasing only up to the ceiling, and logarithms need a floor."""
        return np.maximum(np.minimum(u, self._ceiling), self._floor)

    def _significant(self, u: Array, image: Array) -> Array:
        return np.maximum(u, image) > SIGNIFICANT * self._largest

    def _image(self, u: Array, accuracy: float, discount: float = 1.0) -> Array:
        self.passes += 1
        return np.maximum(self._apply(np.minimum(u, self._ceiling), accuracy, discount), 1e-3 * self._floor)

    def _mixed(self, mixer: Anderson, u: Array, step: Array) -> Array:
        logs = np.log(u)
        weights = priorities(logs - math.log(self._largest))
        if np.vdot(weights, step**2) > 0.1 * weights.sum():
            mixer.forget()
        plain = logs + step
        # Zero is a fixed point too, and a bold extrapolation could land in its pull.
        return self._admissible(np.exp(plain + np.clip(mixer.next(logs, step, weights) - plain, -1, 1)))

    def _step(self, u: Array, image: Array) -> Array:
        after, level = collapse(image, u)
        gain, damping = np.log(after / level), self._damping(u)
        factor = self._ground_state.correction(level, self._times(), damping, gain)
        return np.log(self._admissible(image * (factor ** (1 - damping))[:, None]) / u)

    def _times(self) -> Array:
        return self._time if len(self._time) else np.full(len(self.u), self._dt * self._ages)

    def _level(self, u: Array) -> Array:
        return collapse(self._ceiling, u)[1]

    def _damping(self, u: Array) -> Array:
        """One less the elasticity, by a saturating curve through the last probe."""
        level = self._level(u)
        return level / (level + self._capacity) if len(self._capacity) else np.ones(len(u))

    def _has_moved(self, u: Array) -> bool:
        if not len(self._probed):
            return self.passes > 1
        level = self._level(u)
        return bool(np.average(np.abs(np.log(level / self._probed)), weights=level) > 1.5)

    def _borrow(self, response: NodeResponse, u: Array, image: Array) -> None:
        after, level = collapse(image, u)
        damping = np.clip(response.slope, LEAST_DAMPING, 1 - LEAST_DAMPING)
        if np.abs(np.log(after / level)) @ level < NEAR * (damping @ level):
            self._time, self._probed = response.time, self._level(u)
            self._capacity = self._probed * (1 - damping) / damping

    def _probe(self, u: Array, image: Array, accuracy: float, with_time: bool) -> None:
        perturbation, decay = 0.2, 0.2 / self._ages
        level, less = collapse(image, self._image(u * math.exp(-perturbation), accuracy))
        damping = np.clip(1 - np.log(level / less) / perturbation, LEAST_DAMPING, 1 - LEAST_DAMPING)
        self._probed = self._level(u)
        self._capacity = self._probed * math.exp(-perturbation / 2) * (1 - damping) / damping
        if with_time or not len(self._time):
            level, later = collapse(image, self._image(u, accuracy, math.exp(-decay)))
            self._time = self._dt * np.maximum(np.log(level / later) / decay / np.maximum(1 - damping, 0.2), 1)
