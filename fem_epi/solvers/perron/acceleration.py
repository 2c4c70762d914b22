"""How the search for a Perron root goes from one pass to the next."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.solvers.anderson import Anderson
from fem_epi.solvers.perron.ground_state import (
    FLOOR,
    GroundStateTransform,
    NodeResponse,
    collapse,
    priorities,
)
from fem_epi.solvers.perron.safeguards import Bracket, Patches

# The iterates that Anderson acceleration combines.
DEPTH = 25
# The map is probed again when the parameter has moved by this share of its reach, when half of the vector's weight has
# moved to other nodes, or when two full histories of iterates have not been enough.
STALE_PARAMETER, STALE_SHARES, STALE_PASSES = 0.2, 1.0, 2 * DEPTH
# A probe changes the parameter by this share of its reach, and discounts a whole sweep by this much: well above a
# pass's own error, and still nearly linear.
PROBE_PARAMETER, PROBE_DISCOUNT = 0.05, 0.1
# A node counts as answering to the parameter with at least this share of the mean slope, so that no step divides by 0.
LEAST_SLOPE = 0.05
# The most that the logarithm of an entry may be moved by the parameter's change, and by Anderson's extrapolation.
LARGEST_SHIFT, LARGEST_EXTRAPOLATION = 50.0, 1.0


class LinearPass(Protocol):
    def __call__(self, u: Array, parameter: float, accuracy: float, discount: float, /) -> Array:
        """Falls as the parameter rises. `discount` scales what is carried over each step.

        Raises `ArithmeticError` where the parameter is so low that the pass has no finite value.
        """


@dataclass(frozen=True)
class Family:
    """`reach` is a change in the parameter that is safe to make; `dt` and `ages` give the length of a pass.

    The `response` of a nearby family saves probing this one, for as long as it preconditions well.
    """

    apply: LinearPass
    ground_state: GroundStateTransform
    dt: float
    ages: int
    reach: float
    response: NodeResponse | None = None


def normalised(u: Array) -> Array:
    return np.maximum(u / u.max(), FLOOR)


@dataclass
class _Probe:
    """At each node, the generation time and the fall in the map's logarithm for each unit of the parameter."""

    time: Array
    slope: Array
    parameter: float
    shares: Array
    uses: int = 0

    @classmethod
    def of(cls, family: Family, u: Array, parameter: float, image: Array, accuracy: float, shares: Array) -> "_Probe":
        perturbation, decay = PROBE_PARAMETER * min(family.reach, 1.0), PROBE_DISCOUNT / family.ages
        discounted = family.apply(u, parameter, accuracy, math.exp(-decay))
        weakened = family.apply(u, parameter + perturbation, accuracy, 1.0)
        level, later, weaker = collapse(image, discounted, weakened)
        time = family.dt * np.maximum(np.log(level / later) / decay, 1)
        return cls(time, np.log(level / weaker) / perturbation, parameter, shares)

    def serves(self, parameter: float, shares: Array, reach: float) -> bool:
        self.uses += 1
        near = abs(parameter - self.parameter) <= STALE_PARAMETER * reach
        return near and self.uses <= STALE_PASSES and np.abs(shares - self.shares).sum() <= STALE_SHARES


class Acceleration:
    """From a pass to the next vector and parameter."""

    def __init__(self, family: Family, size: int) -> None:
        self._family, self.bracket, self._patches = family, Bracket(family.reach), Patches()
        self._mixer = Anderson(size + 1, DEPTH)
        self._probe: _Probe | None = None
        self._borrowed, self._residual = family.response, math.inf

    @property
    def response(self) -> NodeResponse | None:
        return NodeResponse(self._probe.time, self._probe.slope) if self._probe else self._borrowed

    def retreat(self, parameter: float, too_low: bool) -> float:
        self._mixer.forget()
        return self.bracket.retreat(parameter, too_low)

    def next(
        self, u: Array, parameter: float, image: Array, significant: Array, residual: float, accuracy: float
    ) -> tuple[Array, float] | None:
        self.bracket.valid = parameter
        after, level = collapse(image, u)
        shares = level / level.sum()
        if self._borrowed and self._probe is None:
            self._probe = _Probe(*self._borrowed, parameter, shares)
        misled, self._residual = self._borrowed is not None and residual > self._residual / 2, residual
        if self._probe is None or misled or not self._probe.serves(parameter, shares, self._family.reach):
            self._borrowed = None
            self._probe = _Probe.of(self._family, u, parameter, image, accuracy, shares)
            self._mixer.forget()
        if not (slope := float(self._probe.slope @ shares)) > 0:
            return None
        slopes = np.maximum(self._probe.slope, LEAST_SLOPE * slope)
        factor, change = self._newton(level, after, self._probe.time, slopes, residual)
        change = self.bracket.limited(parameter, change)
        factor *= np.exp(np.clip(-slopes * change, -LARGEST_SHIFT, LARGEST_SHIFT))
        u, change = self._mixed(u, normalised(image * factor[:, None]), parameter, change, significant, slope)
        change = self.bracket.limited(parameter, change)
        self.bracket.moved(change)
        return u, parameter + change

    def _newton(self, level: Array, after: Array, time: Array, slopes: Array, residual: float) -> tuple[Array, float]:
        """The parameter takes the gain's mean by the left and right vectors, and a factor at each node the rest."""
        ground_state, gain = self._family.ground_state, np.log(after / level)
        counts = ground_state.mass * level * after / time
        change = float((counts @ gain) / (counts @ slopes))
        damping = np.full(len(level), self._patches.damping(residual))
        return ground_state.correction(level, time, damping, gain - change * slopes), change

    def _mixed(
        self, u: Array, target: Array, parameter: float, change: float, significant: Array, slope: float
    ) -> tuple[Array, float]:
        logs = np.log(u)
        weights, step = priorities(logs), np.log(target / u)
        step -= np.average(step, weights=weights * u + 1e-300) * (target > FLOOR)
        plain = logs + step
        if self._patches.are_shifting(step * significant):
            self._mixer.forget()
        else:
            # The parameter counts for as much as its effect on all entries.
            weight = weights.sum() * slope**2
            mixed = self._mixer.next(np.append(logs, parameter), np.append(step, change), np.append(weights, weight))
            plain += np.clip(mixed[:-1].reshape(u.shape) - plain, -LARGEST_EXTRAPOLATION, LARGEST_EXTRAPOLATION)
            change = float(mixed[-1] - parameter)
        return normalised(np.exp(plain - plain.max())), change
