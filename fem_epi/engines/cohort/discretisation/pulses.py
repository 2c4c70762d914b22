"""Pulses: a share of one compartment that moves to another at an instant.

A pulse that falls within a step is the mean of two sweeps, one with the pulse as the step opens and one with it as the
step closes. That keeps the order 2, which splitting the share between the two instants would not.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.expressions.formula import Formula, symbol
from fem_epi.engines.cohort.discretisation.grid import DIGITS
from fem_epi.models.compartments.system import Pulse

# The share of a piece that comes of age.
PASSING = "_passing"


@dataclass(frozen=True, eq=False)
class TimedPulse:
    """A pulse by phase or by time, `late` of the way through the step of that number, at that `time` of its share."""

    pulse: Pulse
    step: int
    late: float
    time: float

    @classmethod
    def of(cls, pulse: Pulse, dt: float, since: float, time: float) -> "TimedPulse":
        steps = round(since / dt, DIGITS)
        return cls(pulse, math.floor(steps), round(steps - math.floor(steps), DIGITS), time)


def alternatives(timed_pulses: Iterable[TimedPulse]) -> list[tuple[float, float]]:
    """Weights that add up to 1, each with the lateness up to which pulses open their steps. The rest close them."""
    marks = sorted({0.0, *(each.late for each in timed_pulses)})
    return [(following - mark, mark) for mark, following in zip(marks, [*marks[1:], 1.0], strict=True)]


def checked_share(pulse: Pulse, share: Array) -> Array:
    """A mean of shares may pass 1 by round-off, and no more."""
    if not pulse.name:
        return share
    if not (share.min() >= 0 and share.max() <= 1 + 1e-9):
        raise InputError(f"ranges from {share.min():g} to {share.max():g}; a share lies in [0, 1]", pulse.share.key)
    return np.minimum(share, 1.0)


def apply_pulse(
    state: Array, names: Sequence[str], pulse: Pulse, share: Array, backwards: bool = False
) -> Array | None:
    """In place, on (compartments, ...). Returns the source as it was, or backwards the target less the source."""
    if pulse.source not in names:
        return None
    source, target = state[names.index(pulse.source)], None
    if pulse.target in names:
        target = state[names.index(pulse.target)]
    if backwards:
        gain = -source if target is None else target - source
        source += share * gain
        return np.asarray(gain)
    before, moved = source.copy(), share * source
    source -= moved
    if target is not None:
        target += moved
    return np.asarray(before)


def pulse_formulas(
    contents: Sequence[Formula], names: Sequence[str], pulses: Sequence[Pulse], backwards: bool = False
) -> tuple[list[Formula], list[Formula]]:
    """The contents after those pulses, whose shares are the symbols `("share", k)`, and what each one returned."""
    state, returned = np.array(contents)[:, None], {}
    for k, pulse in list(enumerate(pulses))[:: -1 if backwards else 1]:
        returned[k] = apply_pulse(state, names, pulse, np.array([symbol(("share", k))]), backwards)
    return list(state[:, 0]), [each[0] for _, each in sorted(returned.items()) if each is not None]


def crossing_formulas(names: Sequence[str], pulses: Sequence[Pulse], backwards: bool = False) -> list[Formula]:
    """The symbols `("here", name)` and `("beyond", name)` after a share has passed on, and what the pulses returned."""
    here, beyond = (np.array([symbol((part, name)) for name in names]) for part in ("here", "beyond"))
    share = np.array([symbol(PASSING)])
    moving, returned = pulse_formulas(list(share * (beyond if backwards else here)), names, pulses, backwards)
    if backwards:
        return [*((1 - share) * here + moving), *beyond, *returned]
    return [*((1 - share) * here), *(beyond + moving), *returned]
