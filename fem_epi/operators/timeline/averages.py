"""Means of rates over intervals of age or time, in which a band or a bump that is narrower than a step still counts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.core.errors import InputError
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.timeline.jumps import distinct, find_jumps, jumps_of, own_jumps, samples_of
from fem_epi.operators.timeline.periods import first_that_differs
from fem_epi.operators.timeline.sections import AGES, Section, remembered, sections

GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# A rate's *sharpness* is one over the length in which it changes by about its own size. Above STEEP over the span, the
# midpoint rule on the coarsest grid cannot be trusted. Above NARROW, and rarely so, a step is cut and not shortened.
STEEP, NARROW, RARELY = 16, 40, 0.1
# Samples are added until sharpness times their distance is below this. Less than that in all is no feature.
RESOLVED = 0.1
# The pieces in each unit of sharpness times length, and the share of a rate's integral that one piece may be off by.
PIECES, TOLERANCE = 1.5, 1e-7
# What happens within a window that is one piece would have an error that no shorter step shows.
WINDOW_PIECES = 32
MOST_VALUES, MOST_ROUNDS = 400_000, 24


@dataclass(frozen=True)
class Quadrature:
    """The `points` at which a rate is taken. Each entry is the mean of a run of them, which starts at its `firsts`."""

    points: Array
    shares: Array
    firsts: Array

    @classmethod
    def at(cls, points: Array) -> "Quadrature":
        return cls(points, np.ones(len(points)), np.arange(len(points)))

    def __len__(self) -> int:
        return len(self.firsts)

    @property
    def owners(self) -> Array:
        """The entry that each point belongs to."""
        return np.repeat(np.arange(len(self)), np.diff(self.firsts, append=len(self.points)))

    def __getitem__(self, entries: slice) -> "Quadrature":
        bounds = np.append(self.firsts, len(self.points))[entries.start : entries.stop + 1]
        chosen = slice(bounds[0], bounds[-1])
        return Quadrature(self.points[chosen], self.shares[chosen], bounds[:-1] - bounds[0])

    def means(self, values: Array, axis: int) -> Array:
        """The `axis` is counted from the end. One of length 1, or that is missing, stays so."""
        if values.ndim < -axis or values.shape[axis] == 1 or len(self.points) == len(self):
            return values
        return np.add.reduceat(values * self.shares.reshape(-1, *[1] * (-1 - axis)), self.firsts, axis)


@dataclass(frozen=True)
class Breaks:
    """Where some rates jump, and the edges of short pieces that resolve them where they are `steep`.

    `narrow` has edges that resolve each rare and short window or peak, of which the shortest lasts about `briefest`.
    A step that is longer than `longest_step` says nothing about the rest, such as a season without a `period`.
    """

    jumps: Sequence[float] = ()
    steep: Array = field(default_factory=lambda: np.empty(0))
    narrow: Array = field(default_factory=lambda: np.empty(0))
    longest_step: float = math.inf
    briefest: float = math.inf

    @classmethod
    def joined(cls, parts: Sequence["Breaks"]) -> "Breaks":
        return cls(
            distinct(jump for each in parts for jump in each.jumps),
            np.unique(np.concatenate([[], *(each.steep for each in parts)])),
            np.unique(np.concatenate([[], *(each.narrow for each in parts)])),
            min((each.longest_step for each in parts), default=math.inf),
            min((each.briefest for each in parts), default=math.inf),
        )

    @cached_property
    def edges(self) -> Array:
        """For a mean."""
        return np.union1d(self.jumps, self.steep)

    @cached_property
    def cuts(self) -> Array:
        """For a step in time."""
        return np.union1d(self.jumps, self.narrow)

    def repeated(self, period: float, end: float) -> "Breaks":
        """Those of the first period, in every period up to `end`. Rates that jump at all may do so as one opens."""
        starts = period * np.arange(math.ceil(end / period - 1e-9))

        def tiled(points: Any) -> Array:
            every = np.add.outer(starts, [each for each in points if each < period]).ravel()
            return every[(every > 0) & (every < end)]

        jumps = distinct(tiled([0.0, *self.jumps] if self.jumps else []))
        return replace(self, jumps=jumps, steep=tiled(self.steep), narrow=tiled(self.narrow))

    def over(self, lower: Array, upper: Array, gauss: bool = False) -> Quadrature:
        """For the means over those intervals: the midpoint rule on each piece, or Gauss's where a rate is steep."""
        near, edges = 1e-7 * (upper - lower), np.append(self.edges, 0.0)
        first = np.searchsorted(self.edges, lower + near, "right")
        counts = np.maximum(np.searchsorted(self.edges, upper - near) - first, 0) + 1
        firsts, owners = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts)
        turn = np.arange(len(owners)) - firsts[owners]
        low = np.where(turn == 0, lower[owners], edges[first[owners] + turn - 1])
        high = np.where(turn == counts[owners] - 1, upper[owners], edges[first[owners] + turn])
        nodes = GAUSS_POINTS if gauss or len(self.steep) else np.array([0.5])
        points = low[:, None] + (high - low)[:, None] * nodes
        shares = ratio(high - low, (upper - lower)[owners]) / len(nodes)
        return Quadrature(points.ravel(), np.repeat(shares, len(nodes)), len(nodes) * firsts)

    def miss(self, step: float) -> bool:
        """Whether anything happens within steps of that length that one value could not stand for."""
        counts = np.divide(self.jumps, step)
        return bool(len(self.steep) or (np.abs(counts - counts.round()) > 1e-6).any())

    def between(self, edges: Array) -> Quadrature:
        return self.over(edges[:-1], edges[1:])


def find_breaks(rates: Iterable[Coefficient], variable: str, end: float, sites: Sites | None, **others: Any) -> Breaks:
    """In `(0, end)`. The arguments are those of `find_jumps`."""
    return Breaks.joined([_breaks(each) for rate in rates for each in sections(rate, variable, end, sites, others)])


def breaks_in_time(
    rates: Iterable[Coefficient], end: float, period: float | None, sites: Sites | None, **others: Any
) -> Breaks:
    """Over a run. A short feature in each of many periods could slip between the samples of the whole."""
    if not period or end <= period:
        return find_breaks(rates, "t", end, sites, **others)
    parts = []
    for rate in rates:
        seasons = find_breaks([rate], "t", period, sites, **others).repeated(period, end)
        if first_that_differs([rate], period, sites, end, **others):
            parts += [Breaks(seasons.jumps), find_breaks([rate], "t", end, sites, **others)]
        else:
            parts += [seasons, Breaks(find_jumps([rate], "t", end, sites, **others))]
    return Breaks.joined(parts)


def with_jumps(edges: Array, jumps: Sequence[float] | Array, apart: float) -> Array:
    """Leaves out the jumps that lie outside the edges, or no further than `apart` from one."""
    inner = np.unique(np.asarray(jumps, float))
    inner = inner[(inner > edges[0]) & (inner < edges[-1])]
    above = np.searchsorted(edges, inner)
    return np.union1d(edges, inner[np.minimum(edges[above] - inner, inner - edges[above - 1]) > apart])


@remembered
def _breaks(section: Section) -> Breaks:
    if (data := section.rate.timed_data) and section.variable == "t":
        # Between their edges the data are constant or straight, so only what the rate itself does in t can be steep.
        own = _own_breaks(section.with_data_held(data)) if "t" in section.rate.names else Breaks()
        return Breaks.joined([own, Breaks(jumps_of(section))])
    return _own_breaks(section)


def _own_breaks(section: Section) -> Breaks:
    # A ridge along a = b crosses every age, so no breaks could resolve it.
    is_square = set(AGES) <= section.rate.variables
    jumps, parts = own_jumps(section), [section] * (not is_square) + section.factors()
    try:
        with np.errstate(all="ignore"):
            shape = [_Shape(parts, jumps, samples_of(section)).breaks()] if parts else []
    except InputError:
        # The held values lie outside a table. Whatever else is wrong is refused where the rate is used.
        shape = []
    return Breaks.joined([_windows(jumps, section.end), *shape])


def _windows(jumps: Sequence[float], end: float) -> Breaks:
    """The short stretches between two jumps, if they are rare."""
    edges = np.array([0, *jumps, end])
    lengths = np.diff(edges)
    short = np.flatnonzero(lengths < end / NARROW)
    if not len(short) or lengths[short].sum() > RARELY * end:
        return Breaks(jumps)
    inner = edges[short, None] + lengths[short, None] * np.arange(1, WINDOW_PIECES) / WINDOW_PIECES
    return Breaks(jumps, narrow=inner.ravel(), briefest=float(lengths[short].min()))


class _Shape:
    """How sharply some sections of one rate bend, in intervals that are halved until each shows that."""

    def __init__(self, parts: Sequence[Section], jumps: Sequence[float], samples: Array) -> None:
        self._parts, self._jumps, self._end = parts, jumps, parts[0].end
        # A table allows for round-off at its edges.
        sides = np.outer(jumps, [1 - 2e-9, 1 + 2e-9]).reshape(-1, 2)
        samples = np.union1d(samples[np.searchsorted(sides.ravel(), samples) % 2 == 0], sides)
        values = self._values(samples)
        self._means = np.trapezoid(np.abs(values), samples)[:, None] / self._end + 1e-300
        self._most = MOST_VALUES // len(values)
        smooth = np.searchsorted(jumps, samples[:-1]) == np.searchsorted(jumps, samples[1:])
        self._lower, self._upper, self._sharpness = self._measured(samples[:-1][smooth], samples[1:][smooth])

    def breaks(self) -> Breaks:
        lower, upper, sharpness, end = self._lower, self._upper, self._sharpness, self._end
        order = np.argsort(-sharpness)
        usual = sharpness[order[np.searchsorted(np.cumsum((upper - lower)[order]), RARELY * end) % len(order)]]
        edges = []
        steep = np.flatnonzero(sharpness > STEEP / end)
        for stretch in np.split(steep, np.flatnonzero(lower[steep[1:]] - upper[steep[:-1]] > 1e-8 * end) + 1):
            running = np.cumsum(np.append(0, (sharpness * (upper - lower))[stretch]))
            is_pole = len(stretch) and stretch[-1] == len(lower) - 1 and self._parts[0].variable != "t"
            if running[-1] > RESOLVED and not (is_pole and sharpness[stretch].argmax() == len(stretch) - 1):
                levels = np.linspace(0, running[-1], math.ceil(PIECES * running[-1]) + 1)
                edges.append(np.interp(levels, running, np.append(lower[stretch], upper[stretch[-1]])))
        if not edges:
            return Breaks(self._jumps)
        given = [0.0, *self._jumps]
        steep = np.setdiff1d(self._for_gauss(np.unique(np.concatenate([*edges, given]))), given)
        at = np.searchsorted(upper, steep).clip(max=len(upper) - 1)
        rare = sharpness > max(NARROW / end, 3 * usual)
        narrow = steep[rare[at] | rare[(at + 1).clip(max=len(upper) - 1)]]
        # A Gaussian's greatest sharpness is about three over its width.
        briefest = 3 / sharpness[rare].max() if len(narrow) else math.inf
        return Breaks(self._jumps, steep, narrow, 1.5 / usual if usual > STEEP / end else math.inf, briefest)

    def _values(self, points: Array) -> Array:
        return np.vstack([part(points) for part in self._parts])

    def _measured(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The intervals in order, with their sharpness: from the slope and the curvature, against the rate's size."""
        found, count = [], len(lower)
        for rounds_left in range(MOST_ROUNDS, -1, -1):
            middle = (lower + upper) / 2
            left, at, right = np.split(self._values(np.concatenate([lower, middle, upper])), 3, axis=1)
            size = np.abs(at) + self._means
            bend, rise = np.abs(left + right - 2 * at) / size, np.abs(right - left) / size
            change = np.maximum(np.sqrt(4 * bend * (bend > 1e-10)), rise).max(axis=0)
            halve = (change > RESOLVED) & (upper - lower > 1e-8 * self._end)
            halve &= bool(rounds_left) and (count := count + halve.sum()) < max(self._most, 4 * len(lower))
            found.append(np.array([lower, upper, np.minimum(change, 1) / (upper - lower)])[:, ~halve])
            lower, upper = np.append(lower[halve], middle[halve]), np.append(middle[halve], upper[halve])
            if not len(lower):
                break
        lower, upper, sharpness = (table := np.hstack(found))[:, np.argsort(table[0])]
        return lower, upper, sharpness

    def _for_gauss(self, edges: Array) -> Array:
        """Halves the short pieces until Gauss's rule agrees with itself, as it does not across a kink."""
        short = np.diff(edges) < self._end / STEEP
        found, lower, upper = [edges], edges[:-1][short], edges[1:][short]
        weights = np.array([-0.5, -0.5, 0.25, 0.25, 0.25, 0.25])
        nodes = np.concatenate([GAUSS_POINTS, GAUSS_POINTS / 2, 0.5 + GAUSS_POINTS / 2])
        for _ in range(MOST_ROUNDS):
            if not len(lower) or sum(map(len, found)) > self._most:
                break
            points = lower[:, None] + (upper - lower)[:, None] * nodes
            misfit = np.abs(self._values(points.ravel()).reshape(-1, *points.shape) @ weights) / self._means
            rough = (misfit.max(axis=0) * (upper - lower) > TOLERANCE * self._end) & (upper - lower > 1e-8 * upper)
            found.append(middle := (lower + upper)[rough] / 2)
            lower, upper = np.append(lower[rough], middle), np.append(middle, upper[rough])
        return np.unique(np.concatenate(found))
