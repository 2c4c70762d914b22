"""Finite differences that find their own step, since neither a key's value nor its unit says how far it may move.

A place at 5,500,000 m may matter to the metre, a rate that starts at 0 may be of size 1e-9, and near `r0 = 1` the
predictions have a kink.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array

# It suits a variable whose change by 1 changes the predictions by about their own size.
USUAL_STEP = 2e-3
# A step must change the values by so much of their size. Less is too near the solver's tolerance.
LEAST_CHANGE, MOST_CHANGE = 1e-5, 0.05
# A change below this share is lost in that tolerance.
NO_CHANGE = 1e-7
# The second difference may be this share of the first.
MOST_BEND = 0.01
# A new step aims at this change, or at this bend.
AIM = 1e-3
MOST_TRIES = 14


Values = Callable[[float], Array | None]


@dataclass(frozen=True)
class Parabola:
    """A parabola through three points a `step` apart: about the point, or on one `side` of it.

    `change` and `bend` are its terms of first and second order over that step, as shares of the values' size.
    """

    slopes: Array
    step: float
    side: int = 0
    change: float = 0.0
    bend: float = 0.0

    @property
    def scale(self) -> float:
        """A change in the variable that is large for the values."""
        return self.step / USUAL_STEP

    @property
    def is_faint(self) -> bool:
        return self.change + self.bend < LEAST_CHANGE

    @property
    def is_rough(self) -> bool:
        """Whether the values are far from linear over the step."""
        return not self.is_faint and (self.change > MOST_CHANGE or self.bend > MOST_BEND * self.change)

    @property
    def roughness(self) -> float:
        return max(self.change, self.bend / (self.change + 1e-300))


def differentiate(values_at: Values, size: float, first: float, longest: float) -> Parabola:
    """At 0, where the values have the norm `size`. `values_at` gives None where there are none."""
    here = values_at(0.0)
    assert here is not None
    too_short, too_long, step = 0.0, math.inf, min(first, longest)
    faint, rough = None, []
    for _ in range(MOST_TRIES):
        if (found := _straightest(values_at, here, size, step)) is None:
            too_long, factor = step, 0.01
        elif found.is_faint:
            faint = found if found.change > NO_CHANGE else None
            too_short, factor = step, min(AIM / (found.change + found.bend + 1e-300), 1e3)
        elif found.is_rough:
            rough.append(found)
            too_long, factor = step, max(AIM / found.roughness, 0.01)
        else:
            return found
        if too_long < 3 * too_short or too_short >= longest:
            break
        step = min(step * factor, longest)
        step = step if too_short < step < too_long else math.sqrt(too_short * too_long)
    least_rough = min(rough, key=lambda each: round(each.roughness, 1), default=None)
    return faint or least_rough or Parabola(0 * here, USUAL_STEP)


def _straightest(values_at: Values, here: Array, size: float, step: float) -> Parabola | None:
    """The central difference, unless a bound, a kink or a solver's small jump lies on one side and spoils it."""
    central = _parabola(values_at, here, size, step, 0)
    if central and (not central.is_rough or central.change + central.bend > MOST_CHANGE):
        return central
    for side in (1, -1):
        found = _parabola(values_at, here, size, step, side)
        if found and (central is None or not (found.is_rough or found.is_faint)):
            return found
    return central


def _parabola(values_at: Values, here: Array, size: float, step: float, side: int) -> Parabola | None:
    near = values_at(side * step if side else step)
    far = None if near is None else values_at(2 * side * step if side else -step)
    if near is None or far is None:
        return None
    bend = (far + here) / 2 - near if side else (far + near) / 2 - here
    change = (side or 1) * (near - here - bend)
    return Parabola(change / step, step, side, *(float(np.linalg.norm(each)) / size for each in (change, bend)))
