"""Richardson's extrapolation from two or three runs of a second-order method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from fem_epi.analysis.errors.figures import Name, Values, scale_of

# The change between the two coarser runs, over what order 2 predicts from the two finer. Below the first bound the
# order is lower; beyond the others the runs are not in the asymptotic range.
LOWER_ORDER, IRREGULAR = 0.8, (0.4, 2.5)
# An erratic method's error is taken to be this many times the estimate, unless its runs plainly show order 2.
CAUTION = 2.0
# Errors below this share of a figure need not be right.
NEGLIGIBLE = 3e-6


@dataclass(frozen=True)
class Extrapolation:
    """`errors` are the finest run's `values` less their limits. Those of the `irregular` figures are rough."""

    values: Values
    errors: Values
    irregular: set[Name]


def extrapolate(runs: Mapping[float, Values], ripple: float = 0.0, is_erratic: bool = False) -> Extrapolation:
    """From the figures by step or mesh size. `ripple` is that of a step that leaves a rate unresolved."""
    steps = sorted(runs)[:3]
    values, errors, irregular = runs[steps[0]], {}, set()
    for name in (name for name in values if name in runs[steps[1]]):
        series = [runs[step][name] for step in steps if name in runs[step]]
        errors[name], irregularity = (
            _unresolved_error(steps, series, ripple)
            if ripple
            else _error(steps, series, CAUTION if is_erratic else 1.0)
        )
        if irregularity > NEGLIGIBLE * scale_of(name, values):
            irregular.add(name)
    return Extrapolation(values, errors, irregular)


def _unresolved_error(steps: list[float], values: list[float], ripple: float) -> tuple[float, float]:
    """Of order 1, by whichever run says more."""
    errors = [(value - values[0]) / (step / steps[0] - 1) for step, value in zip(steps[1:], values[1:], strict=False)]
    error = max(errors, key=abs)
    # What no step changes at all, such as the peak of an outbreak that fades from the start, is exact.
    return math.copysign(max(abs(error), min(ripple * steps[0] * abs(values[0]), 1e3 * abs(error))), error), 0.0


def _error(steps: list[float], values: list[float], caution: float) -> tuple[float, float]:
    """The error of the first value, and how large it may be if the values are irregular."""
    change, ratio = values[1] - values[0], steps[1] / steps[0]
    error = change / (ratio**2 - 1)
    if len(values) < 3:
        return error, 0.0
    from_coarse = (values[2] - values[1]) * steps[0] ** 2 / (steps[2] ** 2 - steps[1] ** 2)
    agreement = from_coarse / error if error else math.inf
    if not IRREGULAR[0] <= agreement <= IRREGULAR[1]:
        size = max(abs(error) * 1.5, abs(from_coarse) / 2)
        return math.copysign(caution * size, error), size
    if agreement < LOWER_ORDER:
        # Halfway to the observed order: within a factor of 2 whether that or order 2 holds in the end.
        order = 2 + math.log(agreement) / math.log(steps[2] / steps[0])
        # With caution the observed order holds.
        return change / (ratio ** (order if caution == 1 else max(2 * order - 2, 0.7)) - 1), 0.0
    return error * (1.0 if agreement < 1 / LOWER_ORDER else caution), 0.0
