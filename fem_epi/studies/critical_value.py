"""Where `r0` is 1."""

import math
from functools import cache
from typing import Any

from fem_epi.core.errors import InputError
from fem_epi.core.solution import DONE
from fem_epi.studies.subject import as_case


def critical(
    subject: Any,
    model: Any = None,
    space: Any = None,
    *,
    between: tuple[float, float],
    key: str | None = None,
    precision: float = 1e-6,
    **options: Any,
) -> float:
    """The value `between` two others at which `r0` is 1, to the relative `precision`.

    With a `key` to vary, `subject` is a case file, or `fem_epi.threshold` with its model, space and options. Without
    one, it is a function from the value to a result.
    """
    from scipy.optimize import brentq

    if key is None and not (callable(subject) and model is None):
        raise InputError(
            "is missing; name the parameter to vary, or pass a function of it that returns a result", "key"
        )
    case = None if key is None else as_case(subject, model, space, options).changed({"task": "threshold"})

    @cache
    def r0(value: float) -> float:
        result = case.changed({key: value}).problem().solve(keep_frames=False) if case and key else subject(value)
        if result.status != DONE:
            raise ArithmeticError(f"r0 did not converge at {value:g}, so no critical value was found")
        # A model without an incidence has no r0, but its growth rate changes sign at the same place.
        return result.r0 if result.r0 is not None else math.exp(math.tanh(result.growth_rate))

    low, high = map(float, between)
    if (r0(low) - 1) * (r0(high) - 1) > 0:
        found = f"r0 is {r0(low):.4g} at {low:g} and {r0(high):.4g} at {high:g}"
        raise InputError(f"{found}; give two values on either side of r0 = 1", "between")
    return brentq(
        lambda value: r0(value) - 1, low, high, xtol=1e-6 * precision * abs(high - low), rtol=max(precision, 1e-15)
    )
