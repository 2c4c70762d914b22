"""What all data that follow time share: which of their frames holds when, and what holds outside them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array, digest
from fem_epi.core.calendar import Calendar, months_later
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError
from fem_epi.data.expressions.expression import constant
from fem_epi.data.maps.sites import Sites

NEAREST, REPEAT = "nearest", "repeat"
# In the place of a frame's number, the value that `outside` gives.
OUTSIDE = -1
# A period this near to a whole number of years is meant for one, as 365 days and 52 weeks are.
ABOUT_A_YEAR = 0.005
ROUND_OFF = 1e-12
MOST_JUMPS = 2_000_000


class DatedEntry(dict[str, Any]):
    """An entry as in `[data]`, with the `calendar` and the `period` of its model."""

    calendar: Calendar | None = None
    period: float | None = None


@dataclass(frozen=True)
class TimeKeys:
    is_linear: bool
    outside: float | str | None
    calendar: Calendar | None
    period: float | None

    @classmethod
    def of(cls, entry: Mapping[str, Any], key: str) -> "TimeKeys":
        between, outside = entry.get("between", "constant"), entry.get("outside")
        if not isinstance(between, str) or between not in ("constant", "linear"):
            raise InputError(f'must be "constant" or "linear", not {described(between)}', f"{key}.between")
        if outside is not None and not (isinstance(outside, str) and outside in (NEAREST, REPEAT)):
            try:
                outside = constant(outside)
            except InputError:
                outside = math.inf
            if not math.isfinite(outside):
                rule = f'must be a number, "{NEAREST}" or "{REPEAT}", not {described(entry["outside"])}'
                raise InputError(rule, f"{key}.outside")
        return cls(between == "linear", outside, getattr(entry, "calendar", None), getattr(entry, "period", None))


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Between two `edges` a datum runs straight from the frame `first` to the frame `last`, which may be the same.

    It repeats if it has a `cycle`. Otherwise the outermost edges are infinite, and it is known only within `covered`.
    """

    edges: Array
    first: Array
    last: Array
    cycle: float | None = None
    covered: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def of(cls, starts: Array, end: float, points: Array, keys: TimeKeys) -> "TimeAxis":
        """Each frame holds from its start to the next, and the last to the `end`. Lines join them at their `points`."""
        frames, knots = np.arange(len(starts)), points if keys.is_linear else starts
        if keys.outside == REPEAT:
            if not end > starts[0]:
                raise InputError("has a single time, so there is nothing to repeat; give more rows, or a number")
            cycle, last = end - starts[0], np.roll(frames, -1) if keys.is_linear else frames
            count = len(frames) - bool(knots[-1] >= knots[0] + cycle)
            return cls(np.append(knots[:count], knots[0] + cycle), frames[:count], last[:count], cycle)
        before, after = (OUTSIDE, OUTSIDE) if isinstance(keys.outside, float) else (0, frames[-1])
        edges = np.array([-np.inf, starts[0], *knots, end, np.inf])
        first = np.array([before, 0, *frames, after])
        last = np.array([before, 0, *np.minimum(frames + keys.is_linear, frames[-1]), after])
        lasting = np.diff(edges) > 0
        axis = cls(np.append(edges[:-1][lasting], np.inf), first[lasting], last[lasting])
        return axis if keys.outside is not None else replace(axis, covered=(float(starts[0]), float(end)))

    @classmethod
    @lru_cache(8)
    def of_months(cls, keys: TimeKeys) -> "TimeAxis":
        """They repeat with the model's period if that is about a year, and else as the calendar's leap years do."""
        calendar, year = keys.calendar, 365.25 * keys.calendar.day if keys.calendar else 1.0
        years = round((keys.period or 0) / year)
        is_yearly = keys.period and years and abs(keys.period / years / year - 1) < ABOUT_A_YEAR
        edges = np.arange(13) / 12
        if calendar:
            # The Gregorian calendar repeats after 400 years.
            months = 12 if is_yearly or calendar.unit == "year" else 12 * 400
            opening = datetime(calendar.start.year, calendar.start.month, 1)
            days = np.array([(months_later(opening, k) - calendar.start).total_seconds() for k in range(months + 1)])
            edges = days / 86400 * calendar.day
            if months == 12:
                edges *= (keys.period / years if keys.period and is_yearly else 1.0) / (edges[-1] - edges[0])
        axis = cls.of(edges[:-1], edges[-1], (edges[:-1] + edges[1:]) / 2, replace(keys, outside=REPEAT))
        shift = calendar.start.month - 1 if calendar else 0
        return replace(axis, first=(axis.first + shift) % 12, last=(axis.last + shift) % 12)

    @property
    def is_stepwise(self) -> bool:
        return bool((self.first == self.last).all())

    def locate(self, times: Any) -> tuple[Array, Array]:
        """The piece of each time, and how far through it that is. An edge, give or take round-off, opens its piece."""
        times = np.asarray(times, float)
        nudge = ROUND_OFF * (1 + np.abs(times))
        if self.cycle:
            times = self.edges[0] + (times + nudge - self.edges[0]) % self.cycle - nudge
        pieces = (np.searchsorted(self.edges, times + nudge, "right") - 1).clip(0, len(self.first) - 1)
        low, high = self.edges[pieces], self.edges[pieces + 1]
        with np.errstate(invalid="ignore"):
            shares = np.where(self.first[pieces] == self.last[pieces], 0.0, (times - low) / (high - low))
        return pieces, shares.clip(0, 1)

    def piece_at(self, time: float) -> tuple[float, float]:
        """Where the piece with that time opens and closes."""
        piece = int(self.locate(time)[0])
        low, high = self.edges[piece : piece + 2]
        turns = round((time - (low + high) / 2) / self.cycle) * self.cycle if self.cycle else 0.0
        return low + turns, high + turns

    def edges_before(self, end: float) -> Array:
        """In `(0, end)`: where it jumps, or has a kink."""
        edges = self.edges
        if self.cycle:
            low, high = math.floor(-edges[0] / self.cycle), math.ceil((end - edges[0]) / self.cycle)
            if (high - low) * (len(edges) - 1) > MOST_JUMPS:
                raise InputError(f"repeats {high - low:,} times, with too many jumps; check the unit of its times")
            edges = np.add.outer(self.cycle * np.arange(low, high), edges[:-1]).ravel()
        return edges[(edges > 1e-9 * end) & (edges < (1 - 1e-9) * end)]


class _Piece(NamedTuple):
    """Its one frame, or the two that it runs between, on those sites."""

    sites: Sites | None
    opens: float
    closes: float
    frames: Array


class Timed:
    """A datum that follows time, and perhaps place. `name` is that of its file."""

    follows_place = False

    def __init__(self, name: str, axis: TimeAxis, keys: TimeKeys) -> None:
        self.name, self.axis, self.keys = name, axis, keys
        self._piece: _Piece | None = None

    def frame(self, number: int, sites: Sites | None) -> Array:
        """A value for each site, or one for all."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        return []

    def at(self, times: Any, sites: Sites | None) -> Array:
        """It broadcasts against the times, with the sites along the last axis but one."""
        if np.size(times) == 1:
            values = self._at_one_time(float(np.ravel(times)[0]), sites)
            before = (1,) * max(np.ndim(times) - 2, 0)
            return values.reshape((*before, -1, 1) if self.follows_place else np.shape(times))
        pieces, shares = self.axis.locate(times)
        ends = np.array([self.axis.first[pieces], self.axis.last[pieces]])
        needed, rows = np.unique(ends, return_inverse=True)
        table, rows = self._frames(needed, sites), rows.reshape(ends.shape)

        def taken(rows: Array) -> Array:
            if not self.follows_place:
                return table[rows, 0]
            rows = np.atleast_2d(rows)
            # Whole frames are many times quicker to take than a value for each site.
            is_whole = rows.shape[-2] == 1
            return (
                table[rows[..., 0, :]].swapaxes(-1, -2) if is_whole else table[rows, np.arange(len(table.T))[:, None]]
            )

        return np.asarray((1 - shares) * taken(rows[0]) + shares * taken(rows[1]) if shares.any() else taken(rows[0]))

    def _at_one_time(self, time: float, sites: Sites | None) -> Array:
        """A run asks many times within one piece, so the last is kept."""
        kept, nudged = self._piece, time + ROUND_OFF * (1 + abs(time))
        if kept is None or kept.sites is not sites or not kept.opens <= nudged < kept.closes:
            piece = int(self.axis.locate(time)[0])
            frames = self._frames(np.unique([self.axis.first[piece], self.axis.last[piece]]), sites)
            frames = frames[::-1] if self.axis.first[piece] > self.axis.last[piece] else frames
            frames.flags.writeable = False
            kept = self._piece = _Piece(sites, *self.axis.piece_at(time), frames)
        if len(kept.frames) == 1:
            return np.asarray(kept.frames[0])
        share = min(max((time - kept.opens) / (kept.closes - kept.opens), 0.0), 1.0)
        return np.asarray((1 - share) * kept.frames[0] + share * kept.frames[1])

    def require_known(self, end: float | None) -> None:
        """From 0 to the `end` of a run, or else at all times."""
        low, high = self.axis.covered
        if low <= 1e-9 * (end or 1) and high >= (end or math.inf) * (1 - 1e-9):
            return
        calendar = self.keys.calendar
        times = [low, high, 0.0, end or 0.0]
        first, last, start, stop = calendar.texts(times) if calendar else (f"t = {each:.10g}" for each in times)
        if end is None:
            raise InputError(
                f"{self.name} covers only {first} to {last}, and this task needs all times; give "
                f'outside = "{REPEAT}" for a season that recurs, or use task = "evolve"'
            )
        raise InputError(
            f"{self.name} covers {first} to {last}, but the run goes from {start} to {stop}; say what holds outside "
            f'the data, with outside = "{NEAREST}", "{REPEAT}" or a number'
        )

    def fingerprint(self, sites: Sites | None, end: float | None) -> str:
        """Of its values up to the `end` of a run, so that a run can go on when its data have grown."""
        end = end or self.axis.cycle or float(np.abs(self.axis.edges[1:-1]).max(initial=0)) + 1
        edges = np.array([0, *self.axis.edges_before(end), end])
        pieces = self.axis.locate((edges[:-1] + edges[1:]) / 2)[0]
        ends = np.array([self.axis.first[pieces], self.axis.last[pieces]])
        needed, rows = np.unique(ends, return_inverse=True)
        frames = [int(digest(self._frames(each[None], sites))[:12], 16) for each in needed]
        return digest(edges, np.array(frames)[rows])

    def _frames(self, numbers: Array, sites: Sites | None) -> Array:
        """(frames, sites)."""
        size = len(sites) if sites is not None and self.follows_place else 1
        return np.array(
            [np.full(size, self.keys.outside) if k == OUTSIDE else self.frame(int(k), sites) for k in numbers]
        )
