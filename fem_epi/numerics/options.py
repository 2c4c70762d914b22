"""The keywords that the tasks take, by their sections in a case file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fem_epi.coefficients.data import Data, constant
from fem_epi.coefficients.settings import (
    Setting,
    Settings,
    choice,
    count,
    flag,
    not_negative,
    number,
    positive,
)
from fem_epi.core.errors import InputError


class Numerics(Settings):
    section = "numerics"
    dt = Setting(positive, None)
    end_time = Setting(positive, None)
    scheme = Setting(choice("kim", "second-order"), None)
    method = Setting(choice("accelerated", "monotone"), "accelerated")
    tolerance = Setting(number("between 1e-13 and 0.1", lambda value: 1e-13 <= value <= 0.1), 1e-8)
    max_sweeps = Setting(count, None)

    def steps_in(self, span: float, name: str, also: float | None = None) -> int:
        """Refuses a `dt` that does not divide `span`, offering the nearest that divides `also` too."""
        dt = self.required("dt", "give the time step")
        if _divides(dt, span):
            return round(span / dt)
        middle = max(1, round(min(span / dt, 1e15)))
        counts = sorted(range(max(1, middle - 2000), middle + 2000), key=lambda steps: abs(span / steps - dt))
        steps = next((steps for steps in counts if also is None or _divides(span / steps, also)), None)
        if steps is None:
            raise InputError(
                f"no step near {dt:g} divides both {span:g} and {also:g}; round one of them", "numerics.dt"
            )
        raise InputError(
            f"{dt:.10g} does not divide {name} = {span:g}; the nearest that does is {spelled_step(span, steps)}",
            "numerics.dt",
        )


def spelled_step(span: float, steps: int) -> str:
    """A step as it can be typed without losing digits."""
    short = f"{span / steps:.6g}"
    return short if _divides(float(short), span) else f'"{span:.12g}/{steps}" ({short})'


def _divides(dt: float, span: float) -> bool:
    steps = span / dt
    return 0.5 < steps < 1e15 and math.isclose(steps, round(steps), rel_tol=1e-9)


def _bands(value: Any, key: str, data: Data) -> int | list[float]:
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return 0 if value == 0 else count(value, key, data)
    edges = [constant(edge) for edge in value]
    if edges != sorted(set(edges)) or min(edges, default=0) < 0:
        raise InputError("must be a number of equal bands, or a rising list of their edges, as in [0, 1, 5]")
    return edges or 0


class Output(Settings):
    section = "output"
    every = Setting(positive, None)
    age_bands = Setting(_bands, 4)
    age_grid = Setting(flag, False)
    pictures = Setting(flag, True)
    checkpoint_seconds = Setting(not_negative, 60)


class Wave(Settings):
    section = "wave"
    speed = Setting(number("finite", math.isfinite), None)


@dataclass(frozen=True)
class Job:
    """All that a solver is told besides the model and the space.

    `initial` holds the initial values by name; `carried` is instead the state of an earlier result.
    """

    numerics: Numerics
    output: Output = field(default_factory=Output)
    wave: Wave = field(default_factory=Wave)
    initial: Mapping[str, Any] = field(default_factory=dict)
    carried: Mapping[str, Any] | None = None
