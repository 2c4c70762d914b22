"""The parameter at which a positive linear map has spectral radius 1, and its positive eigenvector there."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.anderson import Anderson
from fem_epi.solvers.ground_state import FLOOR, SIGNIFICANT, GroundStateTransform, collapse, priorities, sweep_accuracy
from fem_epi.solvers.iterates import Iterates

DEPTH = 25
# A residual below this that rises again has met round-off.
ROUND_OFF = 1e-11


class LinearSweep(Protocol):
    def __call__(self, u: Array, parameter: float, accuracy: float, discount: float, /) -> Array:
        """Falls as the parameter rises. `discount` scales what is carried over each step.

        Raises `ArithmeticError` where the parameter is so low that the sweep has no finite value.
        """


@dataclass(frozen=True)
class Family:
    """`reach` is a change in the parameter that is safe to make; `dt` and `ages` give the length of a sweep."""

    sweep: LinearSweep
    ground_state: GroundStateTransform
    dt: float
    ages: int
    reach: float


@dataclass(frozen=True)
class Root:
    """`parameter` is minus infinity for a map that dies out whatever it is."""

    parameter: float
    vector: Array
    residual: float
    converged: bool


def perron_root(
    family: Family, start: Array, parameter: float, tolerance: float, most: int, iterates: Iterates
) -> Root:
    """Stops when the map moves no significant entry by more than the tolerance, which bounds the radius both ways.

    Gives up if the map is seen to rise with the parameter.
    """
    u = _normal(iterates.recall("vector", start))
    parameter = float(iterates.recall("parameter", np.array(parameter)))
    best = Root(parameter, u, math.inf, False)
    mixer, search, patches = Anderson(u.size + 1, DEPTH), _Search(family.reach), _Patches()
    residual, probed_at, probed_level, age = 1.0, math.inf, np.zeros(len(u)), 0
    time = slope = np.ones(len(u))
    for sweeps in range(1, most + 1):
        accuracy = sweep_accuracy(residual, tolerance)
        try:
            with np.errstate(over="raise", invalid="raise"):
                image = family.sweep(u, parameter, accuracy, 1.0)
        except ArithmeticError:
            image = np.full(u.shape, np.inf)
        if not 1e-200 < image.max() < 1e200:
            if search.is_exhausted(parameter):
                return Root(-math.inf, u, 0.0, True) if search.finds_nothing else best
            parameter = search.retreat(parameter, too_low=not image.max() <= 1)
            mixer.forget()
            continue
        search.valid = parameter
        gains = np.log(np.maximum(image, FLOOR * image.max()) / u)
        significant = (u > SIGNIFICANT) | (image > SIGNIFICANT * image.max())
        residual = float(np.abs(gains[significant]).max())
        if residual < best.residual:
            best = Root(parameter, image / image.max(), residual, residual <= tolerance and accuracy <= tolerance)
        iterates.note(sweeps, residual, vector=u, parameter=np.array(parameter))
        if residual <= tolerance and accuracy <= tolerance:
            return Root(parameter, image / image.max(), residual, True)

        if best.residual < ROUND_OFF and residual > best.residual:
            return best

        after, level = collapse(image, u)
        shares = level / level.sum()
        age += 1
        if (
            abs(parameter - probed_at) > 0.2 * family.reach
            or np.abs(shares - probed_level).sum() > 1
            or age > 2 * DEPTH
        ):
            time, slope = _probe(family, u, parameter, image, accuracy)
            probed_at, probed_level, age = parameter, shares, 0
            mixer.forget()
        if slope @ shares <= 0:
            return best
        gain, counts = np.log(after / level), family.ground_state.mass * level * after / time
        slopes = np.maximum(slope, 0.05 * (slope @ shares))
        change = float((counts @ gain) / (counts @ slopes))
        gain -= change * slopes
        mode = family.ground_state.correction(level, time, np.full(len(u), patches.damping(residual)), gain)
        change = search.limited(parameter, change)
        target = _normal(image * (mode * np.exp(np.clip(-slopes * change, -50, 50)))[:, None])
        weights = priorities(u, 1.0)
        step = np.log(target / u)
        step -= np.average(step, weights=weights * u + 1e-300) * (target > FLOOR)
        worth = weights.sum() * float(slope @ shares) ** 2
        logs = np.log(u) + step
        if patches.are_shifting(step * significant):
            mixer.forget()
        else:
            mixed = mixer.next(np.append(np.log(u), parameter), np.append(step, change), np.append(weights, worth))
            logs, change = logs + np.clip(mixed[:-1].reshape(u.shape) - logs, -1, 1), float(mixed[-1] - parameter)
        u = _normal(np.exp(logs - logs.max()))
        change = search.limited(parameter, change)
        search.moved(change)
        parameter += change
    return best


def _normal(u: Array) -> Array:
    return np.maximum(u / u.max(), FLOOR)


def _probe(family: Family, u: Array, parameter: float, image: Array, accuracy: float) -> tuple[Array, Array]:
    """At each node, the generation time and the fall in the map's logarithm for each unit of the parameter."""
    perturbation, decay = 0.05 * min(family.reach, 1.0), 0.1 / family.ages
    discounted = family.sweep(u, parameter, accuracy, math.exp(-decay))
    weakened = family.sweep(u, parameter + perturbation, accuracy, 1.0)
    level, later, weaker = collapse(image, discounted, weakened)
    return family.dt * np.maximum(np.log(level / later) / decay, 1), np.log(level / weaker) / perturbation


class _Patches:
    """Distant patches that are almost equally good make the eigenvector very sensitive.

    While the residual falls, damping holds their shares still. When it stalls, what is left is the difference between
    them, and bold steps let the weaker fade. Those go at a steady pace, which no mixture of iterates can cancel.
    """

    HELD, PATIENCE = 1e-4, 5

    def __init__(self) -> None:
        self._fading, self._stalled, self._least = True, 0, math.inf
        self._last = np.zeros((1, 1))

    def damping(self, residual: float) -> float:
        self._stalled = self._stalled + 1 if residual > self._least / 2 else 0
        self._least = self._least if self._stalled else residual
        if self._stalled >= self.PATIENCE:
            return 1e-3 * min(self._least, 1)
        return max(1e-3 * min(residual, 1), 0 if self._fading else self.HELD)

    def are_shifting(self, step: Array) -> bool:
        """A long step that undoes the last is a swing, and mixing cures that."""
        self._fading = bool((np.abs(step) > 1).any() and (step * (step / 2 + self._last)).sum() > 0)
        self._last = step
        shifting = self._fading or self._stalled >= self.PATIENCE
        if shifting:
            self._stalled, self._least = 0, math.inf
        return shifting


class _Search:
    """Keeps the parameter between values at which the sweep overflowed and underflowed."""

    def __init__(self, reach: float) -> None:
        self.reach, self.low, self.high = reach, -math.inf, math.inf
        self.valid: float | None = None
        self._retreats, self._stretch = 0, 1.0

    @property
    def finds_nothing(self) -> bool:
        return self.valid is None and self.high < math.inf

    def is_exhausted(self, parameter: float) -> bool:
        return self.high - self.low < 1e-3 * self.reach or self._retreats > (8 if self.finds_nothing else 60)

    def retreat(self, parameter: float, too_low: bool) -> float:
        self._retreats, self._stretch = self._retreats + 1, 1.0
        self.low, self.high = (parameter, self.high) if too_low else (self.low, parameter)
        other = self.valid if self.valid is not None and self.low < self.valid < self.high else None
        other = other if other is not None else self.high if too_low else self.low
        if math.isinf(other):
            return parameter + math.copysign(self.reach * 2 ** min(self._retreats - 1, 6), other)
        return (parameter + other) / 2

    def limited(self, parameter: float, change: float) -> float:
        reach = self._stretch * self.reach
        return min(max(change, -reach, 0.7 * (self.low - parameter)), 3 * reach, 0.7 * (self.high - parameter))

    def moved(self, change: float) -> None:
        """A root that is still far off earns longer steps."""
        self._stretch = 1.5 * self._stretch if change < -0.9 * self._stretch * self.reach else 1.0
