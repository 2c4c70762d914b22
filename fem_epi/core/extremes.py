"""The highest and lowest values of a series, between its steps too, and on either side of a jump or a pulse."""

from collections.abc import Mapping, Sequence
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
    """The rising `times` at which a series may jump or bend, and each of its columns just `before` and `after`.

    Each row of `blurs` is the time of a further jump, and the two times between which the series has it smeared out.
    """

    times: Array
    before: Mapping[str, Array]
    after: Mapping[str, Array]
    blurs: Array = np.zeros((0, 3))


class Sampling(NamedTuple):
    """How samples cover a cycle. They have `weights` in a mean, and those `on_steps` are a step apart.

    The `breaks` are in steps from the first of those. `sides` has the samples just before and just after each; without
    it the samples are means over their steps. A crest is interpolated through so many `points`.
    """

    weights: Array
    on_steps: Array | slice = slice(None)
    breaks: Array = np.zeros(0)
    sides: Array | None = None
    points: int = POINTS

    @classmethod
    def even(cls, count: int, points: int, breaks: Sequence[float] = ()) -> "Sampling":
        return cls(np.full(count, 1 / count), breaks=np.unique(np.mod(breaks, count)), points=points)


def highest(series: Mapping[str, Array], column: str, breaks: Discontinuities | None = None) -> float:
    """`series` has the evenly spaced column `time`."""
    return crests_of(series, column, breaks)[0]


def crests_of(series: Mapping[str, Array], column: str, breaks: Discontinuities | None = None) -> list[float]:
    """The highest few, in falling order."""
    times, values = series["time"], series[column]
    if len(times) < 2 or not np.isfinite(values).all():
        return [float(values.max())]
    sides = np.zeros((3, 0))
    if breaks is not None and column in breaks.before:
        sides = np.array([breaks.times, breaks.before[column], breaks.after[column]])
    closest = CLOSEST * (times[1] - times[0])
    if breaks is not None and len(breaks.blurs):
        times, values, sides = _sharpened(times, values, sides, breaks.blurs)
    return _peaks(times, values, sides, closest, POINTS)


def _sharpened(times: Array, values: Array, sides: Array, blurs: Array) -> tuple[Array, Array, Array]:
    """With a break in place of the values within each blur, which continues the three nearest on either side.

    A blur with too few of those, as among others or beside a break, is left as it is.
    """
    half, is_kept, found = (times[1] - times[0]) / 2, np.ones(len(times), bool), [sides]
    for number, (time, low, high) in enumerate(blurs):
        before, after = np.flatnonzero(times < low + half)[-3:], np.flatnonzero(times > high - half)[:3]
        if len(before) < 3 or (len(after) < 3 and times[-1] > high - half):
            continue
        first, last = times[before[0]], times[after[-1]] if len(after) else high
        others = np.hstack([np.delete(blurs, number, axis=0)[:, 1:].T, sides[[0, 0]]])
        if ((others[0] < last - half) & (others[1] > first + half)).any():
            continue
        time = min(time, times[-1])
        ends = [polynomial.polyfit(times[near] - time, values[near], 2)[0] for near in (before, after) if len(near)]
        found.append(np.array([[time], [ends[0]], [ends[1] if len(after) else values[-1]]]))
        is_kept &= (times < low + half) | (times > high - half)
    sides = np.hstack(found)
    return times[is_kept], values[is_kept], sides[:, np.argsort(sides[0], kind="stable")]


def range_of_cycle(samples: Array, sampling: Sampling) -> tuple[float, float]:
    """Its lowest and highest values. It is followed for three turns, so that a crest at either end has neighbours."""
    values, breaks = samples[sampling.on_steps], sampling.breaks
    count, are_means = len(values), sampling.sides is None
    if not np.isfinite(values).all() or (are_means and (count < 4 or not values.min() > 0)):
        return float(values.min()), float(values.max())
    sides = _continued(values, breaks) if are_means else samples[sampling.sides]
    times, values, sides = np.arange(-count, 2.0 * count), np.tile(values, 3), np.tile(sides, 3)
    breaks = (breaks + count * np.arange(-1, 2)[:, None]).ravel()
    # The mean over a step that has a break inside it belongs to neither side.
    closest = 0.5 - 1e-6 if are_means else CLOSEST
    turn = (-0.75, count)
    lowest, highest = (
        sign * _peaks(times, sign * values, np.array([breaks, *sign * sides]), closest, sampling.points, turn)[0]
        for sign in (-1, 1)
    )
    return lowest, highest


def _continued(means: Array, breaks: Array) -> Array:
    """Before and after each break of a cycle: the exponential through the two nearest whole steps on that side."""
    nearest = np.array([np.floor(breaks - 0.5), np.ceil(breaks + 0.5)]).astype(int)
    near, far = means[nearest % len(means)], means[(nearest + [[-1], [1]]) % len(means)]
    return np.asarray(near * (near / far) ** np.abs(breaks - nearest))


def _peaks(
    times: Array, values: Array, sides: Array, closest: float, points: int, span: Sequence[float] = (-np.inf, np.inf)
) -> list[float]:
    """The highest crests within that span. `sides` has the breaks' times, and the values before and after them."""
    best, (breaks, before, after) = float(values.max()), sides
    # The stretches between the breaks are smooth, and each has the breaks' values at its ends.
    stretches, numbers = np.searchsorted(breaks, times), np.arange(len(breaks))
    edges = np.concatenate([[-np.inf], breaks, [np.inf]])
    kept = np.minimum(times - edges[stretches], edges[stretches + 1] - times) > closest
    stretches = np.concatenate([numbers + 1, stretches[kept], numbers])
    times, values = np.concatenate([breaks, times[kept], breaks]), np.concatenate([after, values[kept], before])
    order = np.argsort(stretches, kind="stable")
    stretches, times, values = stretches[order], times[order], values[order]
    rises = np.where(np.diff(stretches) == 0, np.diff(values), 0.0)
    is_crest = (np.append(0, rises) >= 0) & (np.append(rises, 0) <= 0)
    crests = np.flatnonzero(is_crest & (span[0] <= times) & (times <= span[1]))
    heights = []
    for top in crests[np.argsort(-values[crests])[:CRESTS]]:
        first, last = np.searchsorted(stretches, stretches[top] + np.arange(2))
        first = max(first, min(top - points // 2, last - points))
        near = slice(first, min(first + points, last))
        heights.append(_crest(times[near], values[near], top - first))
    return [max([best, *heights]), *sorted(heights, reverse=True)[1:]]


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
