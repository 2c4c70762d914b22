"""When each observation was made, or over which interval; and which columns and numbers look like times."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date, datetime
from typing import Any

import numpy as np

from fem_epi.core.calendar import NO_CALENDAR, Calendar, months_later
from fem_epi.core.errors import InputError
from fem_epi.data.expressions.expression import constant
from fem_epi.data.tables.cells import Row
from fem_epi.data.tables.dates import looks_like_date, read_times
from fem_epi.data.tables.sheet import plain
from fem_epi.studies.fitting.ages import Span
from fem_epi.studies.fitting.table import WHOLE, ObservationTable, listed

CURE = f"give the model's time as a number, or {NO_CALENDAR}"
TIME_WORD = re.compile(
    r"\b(?:t|(?:date ?)?time(?:s|stamp|point)?|dates?|days?|doy|(?:epi|iso)?(?:weeks?|wk|years?|yr)|months?|hours?"
    r"|quarter|period|season|phase|onset|datum|zeit|tag|(?:kalender)?woche|kw|monat|jahr|jour|semaine|mois|année"
    r"|fecha|d[ií]a|semana|m[eê]s|año|ano)\b"
)
NO_TIME_WORD = re.compile(r"\b(?:aged?|person|per|birth|born|ear)\b")
YEAR = r"(?:19|20)\d\d"
# Dates that are written as numbers, by what they look like.
CODES = {
    "years and months": re.compile(rf"{YEAR}(?:0[1-9]|1[0-2])"),
    "years and weeks": re.compile(rf"{YEAR}(?:0[1-9]|[1-4]\d|5[0-3])"),
    "years, months and days": re.compile(rf"{YEAR}(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"),
}
POINTED_MONTH = re.compile(rf"{YEAR}\.(0[1-9]|1[12]?)")
# As a share of the period.
SAME_PHASE = 1e-3
# Intervals whose lengths differ by less than this share are alike, as months are.
ALIKE = 0.15
NEEDS_INTERVAL = (
    'a count is of an interval, and {} does not show which; give interval = "ending" if each time closes its '
    'row\'s interval, or "starting" if it opens it'
)


def looks_like_a_time(heading: str, cells: Sequence[str]) -> bool:
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))
    if NO_TIME_WORD.search(words):
        return False
    return bool(TIME_WORD.search(words)) or 2 * sum(map(looks_like_date, cells)) > len(cells)


def date_code(times: Sequence[float]) -> str | None:
    """What the times look like, if they are all dates written as numbers, such as 202401 or 2024.01."""
    texts = {f"{time:.12g}" for time in times}
    months = [POINTED_MONTH.fullmatch(text) for text in texts]
    if all(months) and len({month[1] for month in months if month}) > 3:
        return "years and months"
    return next((name for name, code in CODES.items() if texts and all(map(code.fullmatch, texts))), None)


def share_one_phase(times: Sequence[float], period: float) -> bool:
    """Whether they lie in several periods, and all at the same point of theirs."""
    turns = (np.array(times) - min(times, default=0)) / period
    return bool(turns.round().any() and np.abs(turns - turns.round()).max() < SAME_PHASE)


def window(during: Sequence[Any], calendar: Calendar | None) -> Span:
    """From the first time to the last, with all of a last day."""
    ends = []
    for given, is_last in zip(during, (False, True), strict=True):
        if not isinstance(given, date) and not (isinstance(given, str) and looks_like_date(given)):
            ends.append(constant(given))
        elif calendar is None:
            raise InputError(f"during has a date, and there is no calendar; {NO_CALENDAR}")
        else:
            is_day = not isinstance(given, datetime) and ":" not in str(given)
            ends.append(calendar.time(given) + 1.01 * calendar.day * (is_last and is_day))
    return ends[0], ends[1]


class RowTimes:
    """The times of a table, by row; or by column, if they head a wide table.

    `stamps` has where the day, week or month that a cell names opens and closes. A number has no length. With `from`
    and `to` they are the intervals themselves, and the `kind` is "interval".
    """

    def __init__(self, table: ObservationTable, calendar: Calendar | None) -> None:
        self._table, self._calendar, self._interval = table, calendar, table.keys.interval
        self.stamps: dict[int, Span] = {}
        self.kind, self.notes = "number", list[str]()
        if table.has_times_across:
            header = table.sheet.header
            cells = [Row(header.number, [header.cells[k]]) for k in table.wide]
            for (cell,) in (each.cells for each in cells if not any(map(str.isdigit, each.cells[0]))):
                raise InputError(f'row {header.number}: the heading {cell!r} is no time; give ignore = ["{cell}"]')
            self.stamps = dict(zip(table.wide, self._read(["headings"], cells), strict=True))
        elif roles := [role for role in ("time", "from", "to") if role in table.roles]:
            rows = [row for row in table.rows if table.is_filled(row, roles[0])]
            rows = [row for row in rows if not {plain(table.rows[row].cell(k)) for k in table.roles[roles[0]]} & WHOLE]
            cells = [Row(row, [table.rows[row].cell(k) for k in table.roles[role]]) for role in roles for row in rows]
            stamps = self._read([table.sheet.header.cell(k) for k in table.roles[roles[0]]], cells)
            if "from" in roles and rows:
                stamps, self.kind = self._between(rows, stamps[: len(rows)], stamps[len(rows) :]), "interval"
            self.stamps = dict(zip(rows, stamps, strict=True))

    def _read(self, headings: list[str], rows: list[Row]) -> list[Span]:
        table, calendar = self._table, self._calendar
        sheet = replace(table.sheet, header=Row(table.sheet.header.number, headings), rows=rows, titles=[])
        cells = sheet.cells(0)
        if not rows or (calendar is None and len(headings) == 1 and not any(map(looks_like_date, set(cells)))):
            return [(each, each) for each in table.numbers("time", cells, [sheet.place(row, 0) for row in rows])]
        sheet = replace(sheet, unchosen=list(table.rows.values()))
        times = read_times(sheet, [f"#{k + 1}" for k in range(len(headings))], calendar, table.keys.dates)
        self.kind = times.kind
        return list(zip(times.start.tolist(), times.end.tolist(), strict=True))

    def _between(self, rows: list[int], firsts: list[Span], lasts: list[Span]) -> list[Span]:
        """A last day belongs to its interval, unless another interval starts on it."""
        pairs, openings = list(zip(firsts, lasts, strict=True)), {start for start, _ in firsts}
        are_shared = any(last[0] in openings and last[0] > first[0] for first, last in pairs)
        spans = [(first[0], last[0] if are_shared else last[1]) for first, last in pairs]
        distinct = np.array(sorted(set(spans)))
        are_whole = self.kind == "number" and len(distinct) > 1 and not (distinct % 1).any()
        if are_whole and (distinct[1:, 0] - distinct[:-1, 1] == 1).all():
            if not self._interval:
                raise InputError(
                    f"row {rows[0]}: each interval starts 1 after the last has ended, so they seem to include both "
                    'ends; give interval = "ending" if day 1 ends at t = 1, or "starting" if it starts then'
                )
            is_ending = self._interval == "ending"
            spans = [(start - is_ending, end + (not is_ending)) for start, end in spans]
        for row, (start, end) in zip(rows, spans, strict=True):
            if end <= start:
                raise InputError(f"row {row}: its interval does not end after it starts; check from and to")
        return spans

    def of_state(self, stamp: Span) -> tuple[float | None, tuple[Span, ...]]:
        """The time at which a state was seen, or else the span that it is the mean over."""
        if self.kind == "interval" or (self.kind in ("week", "month", "year") and not self._interval):
            return None, (stamp,)
        return stamp[self._interval == "ending"], ()

    def closing(self, stamp: Span) -> float:
        """Up to when a running total has counted."""
        return stamp[self._interval != "starting" or self.kind == "interval"]

    def intervals(self, series: Iterable[dict[Span, int]]) -> list[dict[Span, Span]]:
        """For each series of counts, given as the row of each of its stamps: the interval of each stamp."""
        series = list(series)
        every = sorted({stamp for each in series for stamp in each})
        if self.kind in ("interval", "week", "month", "year") or not every:
            return [{stamp: stamp for stamp in each} for each in series]
        if not self._interval:
            days = self._days(every, series)
            return [{stamp: days[stamp] for stamp in each} for each in series]
        # A region may have no row for a time at which it had no cases.
        if any(len(each) == len(every) for each in series):
            spans = self._up_to_neighbours(every, max(series, key=len))
            return [{stamp: spans[stamp] for stamp in each} for each in series]
        return [self._up_to_neighbours(sorted(each), each) for each in series]

    def _days(self, stamps: list[Span], series: list[dict[Span, int]]) -> dict[Span, Span]:
        """Daily dates are each of their own day, whatever their time of day."""
        calendar, first = self._calendar, min(row for each in series for row in each.values())
        if calendar is None or self.kind == "number":
            raise InputError(f"row {first}: {NEEDS_INTERVAL.format('a number')}")
        days = calendar.stamps([start for start, _ in stamps]).astype("datetime64[D]")
        by_stamp = dict(zip(stamps, days, strict=True))
        gaps = np.concatenate([np.diff(sorted(by_stamp[stamp] for stamp in each)).astype(int) for each in series])
        if not len(gaps) or 2 * (gaps == 1).sum() <= len(gaps) or not gaps.all():
            raise InputError(f"row {first}: {NEEDS_INTERVAL.format('a date that is not daily')}")
        if missing := int((np.diff(np.unique(days)).astype(int) - 1).sum()):
            self.notes.append(
                f"{missing} of the days have no row, and each count is taken as that of its own day; if it holds all "
                'since the row before, give interval = "ending"'
            )
        return {stamp: (calendar.time(day), calendar.time(day + 1)) for stamp, day in by_stamp.items()}

    def _up_to_neighbours(self, stamps: list[Span], rows: dict[Span, int]) -> dict[Span, Span]:
        """The row that has no neighbour on that side is as long as most. A date includes its own day."""
        is_ending = self._interval == "ending"
        edges = np.array([stamp[is_ending] for stamp in stamps])
        if len(edges) == 1 and not is_ending:
            raise InputError(f"row {rows[stamps[0]]}: no other row shows where its interval ends; give from and to")
        gaps = np.diff(edges) if len(edges) > 1 else edges
        usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
        if self._calendar and self.kind != "number" and len(edges) > 1:
            moments = [self._calendar.moment(each) for each in edges]
            if all(each.day == 1 for each in moments):
                months = round(usual / self._calendar.day / 30.4) * (-1 if is_ending else 1)
                outer = 0 if is_ending else -1
                usual = abs(self._calendar.time(months_later(moments[outer], months)) - edges[outer])
        # The first report of a run may come after less than a whole interval.
        first = 0.0 if edges[0] > 0 > edges[0] - usual > -ALIKE * usual else edges[0] - usual
        edges = np.append(first, edges) if is_ending else np.append(edges, edges[-1] + usual)
        if long := [rows[each] for each, gap in zip(stamps, np.diff(edges), strict=True) if gap > (2 - ALIKE) * usual]:
            self.notes.append(
                f"most rows cover a time of {usual:.3g}, but {listed(sorted(long))} would cover more, and that is how "
                "they are read; if rows are missing instead, add them with an empty count"
            )
        return {stamp: (float(edges[k]), float(edges[k + 1])) for k, stamp in enumerate(stamps)}
