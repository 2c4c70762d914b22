"""The exponential and its φ functions on lanes. LLVM's own would call the C library for one lane at a time."""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from fem_epi.kernels.compiling.emitter import DOUBLE, INDEX, Function, Value

# ln 2, of which the first part times a whole number is exact.
HIGH, LOW = 0.693145751953125, 1.4286068203094173e-06
# Adding it rounds to a whole number, and leaves that in the last bits as the exponent of a double.
ROUNDER = 1.5 * 2.0**52 + 1023
TAYLOR = tuple(1 / math.factorial(k) for k in range(14))
# Below this, the differences in φ₁ and φ₂ would lose digits, and the series has reached round-off.
SERIES_BELOW = 0.125


def exp_and_expm1(x: Value) -> tuple[Value, Value]:
    """Each to round-off of its own size, for `|x|` up to 700; beyond that, as at 700."""
    x = x.where(x > -700.0, -700.0)
    x = x.where(x < 700.0, 700.0)
    rounded = x * (1 / math.log(2)) + ROUNDER
    doublings, scale = rounded - ROUNDER, (rounded.bits_as(INDEX) * 2**52).bits_as(DOUBLE)
    rest = (x - doublings * HIGH) - doublings * LOW
    gain = scale * (rest + rest * rest * _polynomial(TAYLOR[2:], rest))
    return scale + gain, (scale - 1.0) + gain


def phi_functions(function: Function, x: Value) -> list[Value]:
    """φ₀ = e⁻ˣ, φ₁ = (1 − φ₀)/x and φ₂ = (1 − φ₁)/x. A lane's result does not depend on the others."""
    is_small = x.function("fabs") < SERIES_BELOW
    second = _polynomial([term * (-1) ** k for k, term in enumerate(TAYLOR[2:12])], x)
    first = 1.0 - x * second
    series = [1.0 - x * first, first, second]

    def branch(are_small: bool) -> list[Value]:
        if are_small:
            return series
        whole, inverse = [exp_and_expm1(0.0 - x)[0]], x.like(1.0) / x
        for _ in range(2):
            whole.append((1.0 - whole[-1]) * inverse)
        return [one.where(is_small, other) for one, other in zip(series, whole, strict=True)]

    return function.either(is_small.everywhere(), branch)


def _polynomial(terms: Any, x: Value) -> Value:
    """By Estrin's scheme, whose parts do not wait for each other as those of Horner's do."""
    while len(terms) > 1:
        terms = [terms[k] + x * terms[k + 1] if k + 1 < len(terms) else terms[k] for k in range(0, len(terms), 2)]
        x = x * x
    return x.like(terms[0])


@intrinsic
def exponentials(typing: Any, x: Any) -> Any:
    """`exp_and_expm1`, for Numba's loops."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = exp_and_expm1(Value(builder, arguments[0]))
        return context.make_tuple(builder, signature.return_type, [each.code for each in both])

    return types.UniTuple(x, 2)(x), build
