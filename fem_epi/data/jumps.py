"""The ages and times at which rates jump, so that steps can fall on them."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.sites import Sites
from fem_epi.data.tables import AgeTable

SAMPLES, SAMPLED_SITES, BISECTIONS = 2048, 12, 42
# Irrational, so that no sample lands on a jump at a round number.
OFFSET = 0.381966
# Values for a rate's other variables, from a newborn's age to an old host's.
OTHER_VALUES = np.geomspace(0.047, 61.3, 10)
# A change below this share of the rate's size is no jump worth a step.
SMALLEST_JUMP = 1e-6
AGES = ("a", "b")
MAY_JUMP = re.compile(r"[<>=%&|~]|//|\b(?:if|and|or|not)\b")
CONTINUOUS = {"exp", "log", "sqrt", "sin", "cos", "tanh", "cosh", "sinh", "hypot", "min", "max"}
NUMBER = re.compile(r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


def band_edges(rate: Coefficient) -> Array:
    """The ends of the bands of every table that the rate reads."""
    tables = [datum for datum in rate.data.values() if isinstance(datum, AgeTable)]
    return np.unique(np.concatenate([[], *(bands.edges for table in tables for bands in table.axes)]))


def find_jumps(
    rates: Iterable[Coefficient], variable: str, end: float, sites: Sites | None, **others: Any
) -> list[float]:
    """Where in `(0, end)` any of the rates jumps as `variable` changes. With `a`, jumps in `b` count too.

    They are found from values alone, by bisection, so functions are served as well as expressions. `others` may give
    the values at which to hold a rate's other variables.
    """
    if sites is not None and len(sites) > SAMPLED_SITES:
        chosen = np.random.default_rng(0).choice(len(sites), SAMPLED_SITES, replace=False)
        sites = Sites(sites.mesh, sites.corners[chosen])
    found = [
        _snapped(jump, band_edges(rate))
        for rate in rates
        for name in (variable, "b")[: 1 + (variable == "a")]
        if rate.depends_on(name) and not _is_plainly_continuous(rate)
        for jump in _jumps(_along(rate, name, end, sites, others), _samples(rate, end))
    ]
    # Ten digits give a round number back exactly.
    return sorted({jump for jump in (float(f"{each:.10g}") for each in found) if 1e-9 * end < jump < (1 - 1e-9) * end})


def _is_plainly_continuous(rate: Coefficient) -> bool:
    """An expression of arithmetic and smooth functions alone need not be searched."""
    text = rate.given
    if not isinstance(text, str) or len(band_edges(rate)) or MAY_JUMP.search(text):
        return False
    return set(re.findall(r"(\w+)\s*\(", text)) <= CONTINUOUS


def _snapped(jump: float, edges: Array) -> float:
    """A table allows for round-off at its edges, and so seems to jump a hair early."""
    return next((float(edge) for edge in edges if abs(edge - jump) < 1e-8 * (1 + abs(edge))), jump)


def _samples(rate: Coefficient, end: float) -> Array:
    """Even ones, and some about each number that the rate names, which find a window however short."""
    named = [*band_edges(rate), *(datum for datum in rate.data.values() if isinstance(datum, float))]
    named += map(float, NUMBER.findall(rate.given)) if isinstance(rate.given, str) else []
    around = np.outer(named, [1 - 1e-7, 1 + 1e-7]).ravel()
    even = end * (np.arange(SAMPLES) + OFFSET) / SAMPLES
    return np.unique(np.concatenate([even, around[(around > 0) & (around < (1 - 1e-5) * end)]]))


def _along(
    rate: Coefficient, variable: str, end: float, sites: Sites | None, others: dict[str, Any]
) -> Callable[[Array], Array]:
    """The rate as (settings of all else, points along the variable)."""
    held = {}
    for turn, name in enumerate(sorted(rate.variables - {"x", variable})):
        values = OTHER_VALUES
        if name in AGES and variable in AGES:
            values = end * (np.arange(len(values)) + OFFSET) / len(values)
        elif name in AGES and len(edges := band_edges(rate)):
            values = edges[np.linspace(0, max(len(edges) - 2, 0), len(values)).astype(int)]
        values = others.get(name, values)
        held[name] = np.roll(np.resize(values, len(OTHER_VALUES)), 3 * turn)[:, None, None]

    def values_at(points: Array) -> Array:
        values = rate.unchecked(sites, **held, **{variable: points[None, None, :]})
        return np.nan_to_num(np.broadcast_to(values, (*values.shape[:-1], len(points))).reshape(-1, len(points)))

    return values_at


def _jumps(values_at: Callable[[Array], Array], samples: Array) -> Array:
    try:
        values = values_at(samples)
    except InputError:
        # The held values lie outside a table. Whatever else is wrong is refused where the rate is used.
        return np.empty(0)
    with np.errstate(all="ignore"):
        scale = np.abs(values).mean(axis=1, keepdims=True) + 1e-300
        changes = (np.abs(np.diff(values)) / scale).max(axis=0)
        slopes = np.pad(changes / np.diff(samples), 1, mode="reflect")
        # A smooth rate's slope is near its neighbours'.
        steep = np.flatnonzero((slopes[1:-1] > 1.5 * np.minimum(slopes[:-2], slopes[2:])) & (changes > SMALLEST_JUMP))
        if not len(steep):
            return np.empty(0)
        low, high, at_low, at_high = samples[steep], samples[steep + 1], values[:, steep], values[:, steep + 1]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            at_middle = values_at(middle)
            left = (np.abs(at_middle - at_low) / scale).max(axis=0) >= (np.abs(at_high - at_middle) / scale).max(axis=0)
            low, at_low = np.where(left, low, middle), np.where(left, at_low, at_middle)
            high, at_high = np.where(left, middle, high), np.where(left, at_middle, at_high)
        return ((low + high) / 2)[(np.abs(at_high - at_low) / scale).max(axis=0) > SMALLEST_JUMP]
