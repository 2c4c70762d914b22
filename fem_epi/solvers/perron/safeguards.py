"""What keeps the search for a Perron root on course."""

import math

import numpy as np

from fem_epi.core.arrays import Array


class Patches:
    """Distant patches that are almost equally good make the eigenvector very sensitive.

    While the residual falls, damping holds their shares still. When it stalls, what is left is the difference between
    them, and bold steps let the weaker fade. Those go at a steady pace, which no mixture of iterates can cancel.
    """

    # The damping that holds the shares still; the passes without halving the residual that make a stall; and the
    # damping, as a share of the residual, that lets a patch fade by many decades in one step.
    HELD, PATIENCE, BOLD = 1e-4, 5, 1e-3

    def __init__(self) -> None:
        self._fading, self._stalled, self._least = True, 0, math.inf
        self._last = np.zeros((1, 1))

    def damping(self, residual: float) -> float:
        self._stalled = self._stalled + 1 if residual > self._least / 2 else 0
        self._least = self._least if self._stalled else residual
        if self._stalled >= self.PATIENCE:
            return self.BOLD * min(self._least, 1)
        return max(self.BOLD * min(residual, 1), 0 if self._fading else self.HELD)

    def are_shifting(self, step: Array) -> bool:
        """A long step that undoes the last is a swing, and mixing cures that."""
        self._fading = bool((np.abs(step) > 1).any() and (step * (step / 2 + self._last)).sum() > 0)
        self._last = step
        shifting = self._fading or self._stalled >= self.PATIENCE
        if shifting:
            self._stalled, self._least = 0, math.inf
        return shifting


class Bracket:
    """Keeps the parameter between values at which the pass overflowed and underflowed.

    A pass grows ever faster as the parameter falls, so a step down is held to the `reach`, and one up to a few of them.
    """

    # The reaches that a step up may take, and the share of the way to an end of the bracket that any step may.
    UPWARD, TOWARDS_END = 3.0, 0.7
    # Each step down that was cut short lengthens the next by this factor.
    STRETCH = 1.5
    # A bracket narrower than this share of the reach holds a pole, and no root.
    CLOSED = 1e-3
    # Retreats double in length up to 2⁶ reaches, so eight of them span any rate that a number can hold.
    DOUBLINGS, RETREATS_FROM_NOTHING, RETREATS = 6, 8, 60

    def __init__(self, reach: float) -> None:
        self.reach, self.low, self.high = reach, -math.inf, math.inf
        self.valid: float | None = None
        self._retreats, self._stretch = 0, 1.0

    @property
    def finds_nothing(self) -> bool:
        return self.valid is None and self.high < math.inf

    @property
    def is_exhausted(self) -> bool:
        allowed = self.RETREATS_FROM_NOTHING if self.finds_nothing else self.RETREATS
        return self.high - self.low < self.CLOSED * self.reach or self._retreats > allowed

    def retreat(self, parameter: float, too_low: bool) -> float:
        self._retreats, self._stretch = self._retreats + 1, 1.0
        self.low, self.high = (parameter, self.high) if too_low else (self.low, parameter)
        other = self.valid if self.valid is not None and self.low < self.valid < self.high else None
        other = other if other is not None else self.high if too_low else self.low
        if math.isinf(other):
            return parameter + math.copysign(self.reach * 2 ** min(self._retreats - 1, self.DOUBLINGS), other)
        return (parameter + other) / 2

    def limited(self, parameter: float, change: float) -> float:
        least = max(-self._stretch * self.reach, self.TOWARDS_END * (self.low - parameter))
        return min(max(change, least), self.UPWARD * self.reach, self.TOWARDS_END * (self.high - parameter))

    def moved(self, change: float) -> None:
        self._stretch = self.STRETCH * self._stretch if change < -0.9 * self._stretch * self.reach else 1.0
