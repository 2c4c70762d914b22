"""The highest and lowest values of a series, between its steps too, and on either side of a jump or a pulse."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from fem_epi.core.arrays import Array

# A polynomial is laid through so many values round each of so many of the highest crests.
POINTS, CRESTS = 5, 3
# Values that are closer than this share of a step would magnify each other's errors.
CLOSEST = 0.25
# A crest that would be higher than its best value by more than this share is not resolved.
LARGEST_RISE = 0.4


class Discontinuities(NamedTuple):
    """The rising `times` at which a series may jump or bend, and each of its columns just `before` and `after`."""

    times: Array
    before: Mapping[str, Array]
    after: Mapping[str, Array]


def highest(series: Mapping[str, Array], column: str, breaks: Discontinuities | None = None) -> float:
    """`series` has the evenly spaced column `time`."""
    return _extreme(series, column, breaks, 1)


def lowest(series: Mapping[str, Array], column: str, breaks: Discontinuities | None = None) -> float:
    return -_extreme(series, column, breaks, -1)


def _extreme(series: Mapping[str, Array], column: str, breaks: Discontinuities | None, sign: int) -> float:
    times, values = series["time"], sign * series[column]
    best, stretches = float(values.max()), np.zeros(len(times), int)
    if len(times) < 2 or not np.isfinite(values).all():
        return best
    closest = CLOSEST * (times[1] - times[0])
    if breaks is not None and len(breaks.times) and column in breaks.before:
        # The stretches between the breaks are smooth, and each has the breaks' values at its ends.
        stretches, numbers = np.searchsorted(breaks.times, times), np.arange(len(breaks.times))
        edges = np.concatenate([[-np.inf], breaks.times, [np.inf]])
        kept = np.minimum(times - edges[stretches], edges[stretches + 1] - times) > closest
        stretches = np.concatenate([numbers + 1, stretches[kept], numbers])
        times = np.concatenate([breaks.times, times[kept], breaks.times])
        values = np.concatenate([sign * breaks.after[column], values[kept], sign * breaks.before[column]])
        order = np.argsort(stretches, kind="stable")
        stretches, times, values = stretches[order], times[order], values[order]
    rises = np.where(np.diff(stretches) == 0, np.diff(values), 0.0)
    crests = np.flatnonzero((np.append(0, rises) >= 0) & (np.append(rises, 0) <= 0))
    for top in crests[np.argsort(-values[crests])[:CRESTS]]:
        first, last = np.searchsorted(stretches, stretches[top] + np.arange(2))
        first = max(first, min(top - POINTS // 2, last - POINTS))
        near = slice(first, min(first + POINTS, last))
        best = max(best, _crest(times[near], values[near], top - first))
    return best


def _crest(times: Array, values: Array, top: int) -> float:
    """The greatest value next to `top`. Epidemics rise and fall exponentially, so the logarithm is interpolated."""
    at, sign = float(values[top]), np.sign(values[top])
    if len(times) < 3 or abs(at) < 1e-200:
        return at
    times, has_one_sign = (times - times[top]) / np.ptp(times), (sign * values > 0).all()
    heights = sign * (np.log(sign * values) - np.log(abs(at))) if has_one_sign else (values - at) / abs(at)
    if not (np.diff(np.diff(heights) / np.diff(times)) < 0).all():
        # Not one smooth crest, but perhaps a narrower one.
        inner = slice(top - 1, top + 2)
        is_narrower = len(times) > 3 and 0 < top < len(times) - 1
        return _crest(times[inner], values[inner], 1) if is_narrower else at
    curve = np.linalg.solve(np.vander(times, increasing=True), heights)
    turns = polynomial.polyroots(polynomial.polyder(curve)).real
    turns = turns[(times[max(top - 1, 0)] < turns) & (turns < times[min(top + 1, len(times) - 1)])]
    rise = polynomial.polyval(turns, curve).max(initial=0.0)
    if rise > LARGEST_RISE:
        return at
    return float(at * np.exp(sign * rise) if has_one_sign else at + abs(at) * rise)
