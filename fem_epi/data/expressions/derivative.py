"""Derivatives of formulas, as formulas. At a kink they are taken upwards, the only way that a density of 0 can go."""

from typing import Any

from fem_epi.data.expressions.formula import Formula, apply, call, in_order, number

# A Python function is differenced over this share of its argument, or this much where that is 0. The difference is of
# second order, so both its own error and its round-off are about 1e-10.
RELATIVE_STEP, STEP_AT_ZERO = 1e-5, 1e-9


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
    arguments, here = formula.arguments, formula.arguments[position]
    step = apply("maximum", RELATIVE_STEP * apply("maximum", here, -here), apply("equal", here, 0) * STEP_AT_ZERO)
    near, far = (
        call(formula.detail, *arguments[:position], here + count * step, *arguments[position + 1 :]) for count in (1, 2)
    )
    return (2 * (near - formula) - 0.5 * (far - formula)) / step
