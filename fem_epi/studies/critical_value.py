"""Where the reproduction number is 1."""

import math
import warnings
from collections.abc import Callable
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any, Self, Unpack, overload

from fem_epi.cases.case import Case
from fem_epi.cases.result import Result
from fem_epi.cases.tasks import Initial, Options
from fem_epi.core.calendar import ISO_DATE, Calendar
from fem_epi.core.errors import InputError, ResultWarning, blame
from fem_epi.core.solution import DONE, ThresholdInDoubt
from fem_epi.data.dating import with_times
from fem_epi.data.settings import number
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.results.report import with_error
from fem_epi.studies.fixed_steps import with_steps_of
from fem_epi.studies.subject import as_case

# The slope at the root is taken over this share of the root's size, or more if r0 then changes by less than this.
SLOPE_SHARE, LEAST_CHANGE = 0.02, 1e-6
LARGE_ERROR = 0.01
# A bracket is first narrowed by this factor at a time, so that the root's size is known.
STRIDE, MOST_STRIDES = 1000.0, 40
# Where r0 is this near to 1 at both ends of a bracket, only round-off is left to tell its points apart.
ROUND_OFF = 1e-13
# Steps that were chosen at a value this many times the root's size are chosen again.
FAR_FROM_THE_ROOT = 100
Bracket = tuple[float | date | str, float | date | str]


class CriticalValue(float):
    """A float that also has the `error` which the step and the mesh leave in it, or None, and the `result` there.

    If it was sought between dates, it has its `date` too.
    """

    error: float | None = None
    date: str | None = None
    result: Result

    @classmethod
    def at(cls, value: float, result: Result, slope: float) -> Self:
        found, key = cls(value), _threshold_key(result)
        errors = [(result.summary.get(source) or {}).get(key) for source in ("step_error", "mesh_error")]
        known = [error for error in errors if error is not None]
        found.result, found.error = result, sum(known) / abs(slope) if known and slope else None
        return found

    def described(self) -> str:
        text = f"{float(self):.6g}" if self.error is None else with_error(float(self), self.error)
        return f"{text}, which is on {self.date}" if self.date else text


@overload
def critical(
    subject: Callable[..., Result],
    model: Model,
    space: Space | Mesh | None = None,
    *,
    between: Bracket,
    key: str,
    precision: float = 1e-6,
    initial: Initial | None = None,
    **options: Unpack[Options],
) -> CriticalValue: ...


@overload
def critical(
    subject: str | Path, *, between: Bracket, key: str, precision: float = 1e-6, **options: Any
) -> CriticalValue: ...


@overload
def critical(
    subject: Callable[[float], Result], *, between: tuple[float, float], precision: float = 1e-6
) -> CriticalValue: ...


def critical(
    subject: Any,
    model: Any = None,
    space: Any = None,
    *,
    between: Bracket,
    key: str | None = None,
    precision: float = 1e-6,
    **options: Any,
) -> CriticalValue:
    """The value at which the reproduction number is 1: `domain_r0` where a result has that, and else `r0`.

    A step that is not given is kept through the search, and the errors are estimated once, at the root.

    Args:
        subject: A case file, or `fem_epi.threshold`. Without a `key`, a function from the value to a result.
        model: With `fem_epi.threshold`, its model.
        space: And its space.
        between: Two values on either side of the root. With a `key` and a calendar they may be dates.
        key: What to vary: a parameter, a constant of the data, or a dotted key such as `mesh.length`.
        precision: The relative tolerance of the search.
        **options: Those of the task, or for a case file changes by key.

    Example:
        >>> fisher = fe.ReactionDiffusion(diffusion={"u": "k"}, reactions={"u": "2*u*(1 - u) - u"}, infected="u",
        ...                               incidence={"u": "2*u*(1 - u)"}, data={"k": 1})
        >>> patch = fe.Space(fe.mesh.interval(3.14159, size=0.05), boundary="dirichlet")
        >>> round(fe.critical(fe.threshold, fisher, patch, key="k", between=(0.1, 5)), 2)
        1.0
    """
    if key is None and not (callable(subject) and model is None):
        raise InputError(
            "is missing; name the parameter to vary, or pass a function of it that returns a result", "key"
        )
    found = find_critical(subject if key is None else as_case(subject, model, space, options), key, between, precision)
    for text in warnings_about(found) if key else ():
        warnings.warn(text, ResultWarning, stacklevel=2)
    return found


def find_critical(subject: Any, key: str | None, between: Any, precision: float) -> CriticalValue:
    low, high, calendar = _bracket(between, subject if key else None)
    with blame("precision"):
        precision = number("between 0 and 1", lambda value: 0 < value < 1)(precision, "precision", {})
    if key is None:
        excess = _excess(subject)
        result = subject(root := _root(excess, low, high, precision))
    else:
        case, middle = subject.changed({"task": "threshold"}), (low + high) / 2
        excess = _excess(solve := _solver(case, key, middle))
        root = _root(excess, low, high, precision)
        if FAR_FROM_THE_ROOT * abs(root) < abs(middle):
            excess = _excess(solve := _solver(case, key, root))
            root = _root(excess, low, high, precision)
        result = solve(root, final=True)
    found = CriticalValue.at(root, result, _slope(excess, root, max((low, high), key=lambda end: abs(end - root))))
    found.date = calendar.moment(root).date().isoformat() if calendar else None
    return found


def _excess(solve: Callable[[float], Result]) -> Callable[[float], float]:
    """The reproduction number less 1."""

    @cache
    def excess(value: float) -> float:
        result = solve(value)
        if result.status != DONE:
            raise ArithmeticError(f"r0 did not converge at {value:g}, so no critical value was found")
        return _reproduction_number(result) - 1

    return excess


def _root(excess: Callable[[float], float], low: float, high: float, precision: float) -> float:
    """By Brent's method, once the bracket has been narrowed to the root's own size."""
    from scipy.optimize import brentq

    if excess(low) * excess(high) > 0:
        found = f"r0 is {excess(low) + 1:.4g} at {low:g} and {excess(high) + 1:.4g} at {high:g}"
        raise InputError(f"{found}; give two values on either side of r0 = 1", "between")
    for _ in range(MOST_STRIDES):
        inner, outer = sorted((low, high), key=abs)
        trial = outer / STRIDE
        if not excess(low) * excess(high) or not min(low, high) < trial < max(low, high):
            break
        if max(abs(excess(low)), abs(excess(high))) < ROUND_OFF:
            return min(max(0.0, min(low, high)), max(low, high))
        low, high = (inner, trial) if excess(trial) * excess(outer) > 0 else (trial, outer)
    return float(brentq(excess, low, high, xtol=1e-6 * precision * abs(high - low), rtol=max(precision, 1e-15)))


def _slope(excess: Callable[[float], float], root: float, towards: float) -> float:
    longest = SLOPE_SHARE * abs(towards - root)
    step = min(SLOPE_SHARE * abs(root), longest) or longest
    while True:
        near = root + math.copysign(step, towards - root)
        if step >= longest or abs(excess(near) - excess(root)) > LEAST_CHANGE:
            return (excess(near) - excess(root)) / (near - root)
        step = min(STRIDE * step, longest)


def warnings_about(found: CriticalValue) -> list[str]:
    """The result's own warnings, but for the one that `r0` is too near 1, which is what was asked for."""
    texts = [text for text in found.result.warnings if not isinstance(text, ThresholdInDoubt)]
    if found.error is not None and found.error > LARGE_ERROR * abs(found):
        texts.append(f"the critical value is only {found.described()}; use a finer mesh, or a smaller accuracy or dt")
    if abs((reached := _reproduction_number(found.result)) - 1) > LARGE_ERROR:
        texts.append(f"r0 does not pass through 1 but jumps across it; at this value it is {reached:.4g}")
    return texts


def _bracket(between: Any, case: Case | None) -> tuple[float, float, Calendar | None]:
    """With the case's calendar, if an end is a date."""
    with blame("between"):
        if isinstance(between, str) or not hasattr(between, "__len__") or len(between) != 2:
            raise InputError(f"must be two values, as in (0, 5), not {between!r}")
        has_dates = any(ISO_DATE.fullmatch(str(end).strip()) for end in between)
        if has_dates and case is None:
            raise InputError("may have dates only with a key, whose model has the calendar; give the times as numbers")
        calendar = case.problem().model.calendar if has_dates and case else None
        try:
            ends = [with_times(end, "data.time", calendar) for end in between]
        except InputError as error:
            raise InputError(error.message) from None
        low, high = (number("finite", math.isfinite)(end, "between", {}) for end in ends)
    return low, high, calendar


def _solver(case: Case, key: str, typical: float) -> Callable[..., Result]:
    quiet = case.changed({"estimate_error": False})
    steps = with_steps_of(quiet.changed({key: typical}), case.full_key(key))

    def solve(value: float, final: bool = False) -> Result:
        return (case if final else quiet).changed({**steps, key: value}).problem().solve(keep_frames=final)

    return solve


def _threshold_key(result: Result) -> str:
    return "domain_r0" if "domain_r0" in result.summary else "r0"


def _reproduction_number(result: Result) -> float:
    """A model without an incidence has none, but its growth rate changes sign at the same place."""
    key = _threshold_key(result)
    value, growth = result.summary[key], result.summary.get(key.replace("r0", "growth_rate"))
    if value is None and growth is None:
        raise InputError("is missing, and without one there is no r0 for rates that vary in space", "mesh")
    return value if value is not None else math.exp(math.tanh(growth or 0.0))
