"""Derivatives of formulas, as formulas. At a kink they are taken upwards, the only way that a density of 0 can go."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, apply, call, in_order, number

# A Python function is differenced over this share of its argument. The difference is of second order, so both its own
# error and its round-off are about 1e-10.
RELATIVE_STEP = 1e-5
# The second point is no whole number of steps away, so that round-off cannot pass for a straight line.
FURTHER = 2.2360679775
# An argument of 0 has no scale. The first step serves if the slope is this steady there, and otherwise all are tried.
FIRST_STEP, STEADY = 1e-9, 1e-9
STEPS = 10.0 ** np.arange(9, -31, -1.5)
# A function that changes by less than this over a step of 1 may lose the first step in its round-off.
LOST = 1e-4
# Slopes that differ by more than this share at all steps have no limit but 0 or infinity.
SETTLED = 1e-2


def derivative(formula: Formula, name: Any) -> Formula:
    """By the symbol of that name."""
    slopes: dict[Formula, Formula] = {}
    for each in in_order([formula], lambda part: name not in part.symbols):
        if name in each.symbols and each.arguments:
            slopes[each] = _chained(each, [slopes[argument] for argument in each.arguments])
        else:
            slopes[each] = number(name in each.symbols)
    return slopes[formula]


def _chained(formula: Formula, slopes: list[Formula]) -> Formula:
    u, v, du, dv = formula.arguments[0], formula.arguments[-1], slopes[0], slopes[-1]
    match formula.operation:
        case "add" | "subtract":
            return apply(formula.operation, du, dv)
        case "multiply":
            return du * v + u * dv
        case "divide" | "ratio":
            return apply(formula.operation, du - formula * dv, v)
        case "power":
            return v * apply("power", u, v - 1) * du + formula * apply("log", u) * dv
        case "exp":
            return formula * du
        case "expm1":
            return apply("exp", u) * du
        case "log":
            return apply("divide", du, u)
        case "log1p":
            return apply("divide", du, 1 + u)
        case "sqrt":
            return apply("divide", du, 2 * formula)
        case "tanh":
            return (1 - formula * formula) * du
        case "minimum" | "maximum":
            apart = apply("where", apply("equal", formula, u), du, dv)
            return apply("where", apply("equal", u, v), apply(formula.operation, du, dv), apart)
        case "where":
            return apply("where", u, *slopes[1:])
        case "less" | "equal":
            return number(0)
    return sum((_partial(formula, k) * slope for k, slope in enumerate(slopes) if slope.value != 0), number(0))


def _partial(formula: Formula, position: int) -> Formula:
    return call(_Slope(formula.detail, position), *formula.arguments)


@dataclass(frozen=True)
class _Slope:
    """Of a Python function by the argument at that `position`."""

    function: Callable[..., Any]
    position: int

    def __call__(self, *arguments: Array) -> Array:
        size, value = np.abs(arguments[self.position]), self.function(*arguments)

        def rise(step: Array | float) -> Array:
            moved = [each + step if k == self.position else each for k, each in enumerate(arguments)]
            return np.asarray(self.function(*moved) - value)

        def slope_at(step_at_zero: float) -> tuple[Array, Array]:
            """With the first difference, which is of order 1."""
            step = np.where(size > 0, RELATIVE_STEP * size, step_at_zero)
            near = rise(step) / step
            return near + (near - rise(FURTHER * step) / (FURTHER * step)) / (FURTHER - 1), near

        with np.errstate(all="ignore"):
            slope, near = slope_at(FIRST_STEP)
            is_unsure = (size == 0) & (np.abs(slope - near) > 10 * STEADY * np.abs(near))
            if is_unsure.any():
                is_unsure &= np.abs(slope - slope_at(FIRST_STEP / 100)[0]) > STEADY * np.abs(near)
            if (is_flat := (size == 0) & (near == 0)).any():
                # Round-off swallows the first step where densities are counted in billions.
                far = np.abs(rise(1.0 * (size == 0)))
                is_unsure = is_unsure | is_flat & (far > 0) & (far < LOST * np.maximum(np.abs(value), 1))
            if not is_unsure.any():
                return slope
            return np.where(is_unsure, _steadiest(*map(np.array, zip(*map(slope_at, STEPS), strict=True))), slope)


def _steadiest(slopes: Array, nears: Array) -> Array:
    """The slope at the step where it changes least against those beside it. Infinite if it rises to the last."""
    # A step that round-off swallows is steady, but says nothing.
    changes = np.nan_to_num(np.abs(np.diff(slopes, axis=0) / nears[1:]), nan=np.inf, posinf=np.inf)
    wobbles = changes[1:] + changes[:-1]
    best = np.take_along_axis(slopes, wobbles.argmin(axis=0)[None] + 1, axis=0)[0]
    is_settled, (before, last) = wobbles.min(axis=0) < SETTLED, np.abs(nears[-2:])
    return np.where(is_settled, best, np.where(last > before, np.copysign(np.inf, nears[-1]), slopes[-1]))
