"""The ages and times at which rates jump, so that steps can fall on them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.timeline.sections import OFFSET, Section, band_edges, remembered, sections

SAMPLES = 2048
# An interval that holds a jump is cut into so many parts, so many times over.
PARTS, ROUNDS = 8, 14
# How far on each side of a landmark the samples lie, as shares of the whole span. Many landmarks get only the first.
BESIDE, MANY_LANDMARKS = 1e-8 * 4.0 ** np.arange(9), 300
# A change below this share of the rate's size is no jump worth a step.
SMALLEST_JUMP = 1e-6
MAY_JUMP = re.compile(r"[<>=%&|~]|//|\b(?:if|and|or|not)\b")
CONTINUOUS = {"exp", "log", "sqrt", "sin", "cos", "tanh", "cosh", "sinh", "hypot", "min", "max"}


def find_jumps(
    rates: Iterable[Coefficient], variable: str, end: float, sites: Sites | None, **others: Any
) -> list[float]:
    """Where in `(0, end)` any of the rates jumps as `variable` changes. With `a`, jumps in `b` count too.

    They are found from values, by bisection, so functions are served as well as expressions. `others` may give the
    values at which to hold a rate's other variables.
    """
    found = (jumps_of(section) for rate in rates for section in sections(rate, variable, end, sites, others))
    return distinct(jump for jumps in found for jump in jumps)


def distinct(jumps: Iterable[float]) -> list[float]:
    """In order, without those that only round-off tells apart. A round number is given back exactly."""
    ordered = np.unique(list(jumps))
    kept = ordered[np.diff(ordered, prepend=-np.inf) > 1e-10 * ordered].tolist()
    return [tidy if abs((tidy := float(f"{each:.10g}")) - each) < 1e-13 * each else each for each in kept]


@remembered
def jumps_of(section: Section) -> list[float]:
    """With the edges of its data that follow time."""
    if not (data := section.rate.timed_data) or section.variable != "t":
        return own_jumps(section)
    # A series that is joined by lines may still pass a threshold between its rows.
    held = [name for name, each in data.items() if each.follows_place or each.axis.is_stepwise]
    is_searched = "t" in section.rate.names or len(held) < len(data)
    return distinct([*section.data_edges, *(own_jumps(section.with_data_held(held)) if is_searched else ())])


@remembered
def own_jumps(section: Section) -> list[float]:
    """Those that its values show."""
    if _is_plainly_continuous(section.rate):
        return []
    samples, edges, end = samples_of(section), band_edges(section.rate), section.end
    found = [_snapped(jump, edges) for each in (section, *section.factors()) for jump in _jumps(each, samples)]
    return distinct(jump for jump in found if 1e-9 * end < jump < (1 - 1e-9) * end)


@remembered
def samples_of(section: Section) -> Array:
    """Even ones, and more about each landmark, which find a window or a bump however narrow it is.

    The landmarks are the numbers that the rate names, and the places where one of its `switches` jumps.
    """
    end, landmarks = section.end, np.array([0.0, section.end] if section.variable == "t" else [0.0])
    # Mortality may blow up at the greatest age, so that is not approached.
    last = end * (1 - (BESIDE[0] / 2 if section.variable == "t" else 1e-5))
    named = np.outer(section.named_numbers, [1 - 1e-7, 1 + 1e-7]).ravel()
    even = end * (np.arange(SAMPLES) + OFFSET) / SAMPLES

    def samples() -> Array:
        beside = end * (BESIDE if len(landmarks) < MANY_LANDMARKS else BESIDE[:1])
        every = np.concatenate([even, named, np.add.outer(landmarks, [*beside, *-beside]).ravel()])
        every = np.unique(every[(every > 0) & (every < last)])
        return every[np.diff(every, prepend=0) > 1e-10 * end]

    for switch in section.switches():
        landmarks = np.append(landmarks, _jumps(switch, samples()))
    return samples()


def _is_plainly_continuous(rate: Coefficient) -> bool:
    """An expression of arithmetic and smooth functions alone need not be searched."""
    text = rate.given
    if not isinstance(text, str) or len(band_edges(rate)) or MAY_JUMP.search(text):
        return False
    return set(re.findall(r"(\w+)\s*\(", text)) <= CONTINUOUS


def _snapped(jump: float, edges: Array) -> float:
    """A table allows for round-off at its edges, and so seems to jump a hair early."""
    return next((float(edge) for edge in edges if abs(edge - jump) < 1e-8 * (1 + abs(edge))), jump)


def _jumps(section: Section, samples: Array) -> Array:
    try:
        values = section(samples)
    except InputError:
        # The held values lie outside a table. Whatever else is wrong is refused where the rate is used.
        return np.empty(0)
    with np.errstate(all="ignore"):
        scale = np.abs(values).mean(axis=1, keepdims=True) + 1e-300
        changes = (np.abs(np.diff(values)) / scale).max(axis=0)
        slopes = np.pad(changes / np.diff(samples), 1, mode="reflect")
        # A smooth rate's slope is near its neighbours'.
        steep = np.flatnonzero((slopes[1:-1] > 1.5 * np.minimum(slopes[:-2], slopes[2:])) & (changes > SMALLEST_JUMP))
        low, high = samples[steep], samples[steep + 1]
        for _ in range(ROUNDS if len(steep) else 0):
            points, each = np.linspace(low, high, PARTS + 1, axis=1), np.arange(len(low))
            values = (section(points.ravel()) / scale).reshape(-1, *points.shape)
            changes = np.abs(np.diff(values)).max(axis=0)
            part = changes.argmax(axis=1)
            left = changes[each, part] > SMALLEST_JUMP
            low, high = points[each, part][left], points[each, part + 1][left]
            if not len(low):
                break
        return (low + high) / 2
