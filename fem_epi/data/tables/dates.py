"""The times of a table's rows: numbers, or dates, weeks and months in the ways that offices write them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Literal, NamedTuple

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.calendar import NO_CALENDAR, Calendar, months_later
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError
from fem_epi.data.tables.sheet import Sheet, plain

Kind = Literal["number", "instant", "day", "week", "month", "year"]
ORDERS = ("day-first", "month-first")
# In English, French, German, Spanish, Italian, Portuguese and Dutch, without accents. Any clear beginning serves.
MONTH_NAMES = (
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz mrz maerz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
WEEK_HEADING = re.compile(
    r"\b(?:(?:epi|iso|mmwr)?(?:weeks?|wk)|(?:kalender|melde)?woche|kw|semaine|semana|settimana)\b"
)
# The weeks of the CDC's Morbidity and Mortality Weekly Report, which begin on Sunday.
MMWR = "mmwr"
MONTH_HEADING = re.compile(r"\b(?:months?|mon|mo|mm?|(?:melde)?monat|mois|m[eê]s|mese|maand)\b")
YEAR_HEADING = re.compile(r"\b(?:years?|yr|(?:melde)?jahr|ann[eé]e|a[ñn]n?o|jaar)\b")
DATE_HEADING = re.compile(r"\b(?:dates?|data|(?:melde)?datum|fecha)\b")
# A spreadsheet counts days from this one, and writes their number if a cell has lost its format.
SERIAL, SERIAL_ZERO = re.compile(r"[2-6]\d{4}(?:[.,]\d+)?"), datetime(1899, 12, 30)

CLOCK = re.compile(r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$")
WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thur?s?|fri|sat(?:ur)?|sun)(?:day)?\.?,? ")
WEEK = r"(?:w|wk|week|kw|cw|s|se)[ .]*"
YEAR_FIRST_WEEK = re.compile(rf"(\d{{4}})[-/ ,]*{WEEK}(\d\d?)(?:-?([1-7]))?")
YEAR_LAST_WEEK = re.compile(rf"{WEEK}(\d\d?)[-/ ,.]+(\d{{4}})")
YEAR_FIRST = re.compile(r"(\d{4})([-/. ]) ?(\d\d?)\2 ?(\d\d?)\.?")
PACKED = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)?")
YEAR_LAST = re.compile(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
YEAR_AND_NUMBER = re.compile(r"(\d{4})([-/_]|-?m)(\d\d?)")
NUMBER_AND_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
POINTED_MONTH = re.compile(r"(?P<year>(?:19|20)\d\d)\.(?P<n>\d\d)|(?P<m>\d\d)\.(?P<y>(?:19|20)\d\d)")
SHAPES = (YEAR_FIRST_WEEK, YEAR_LAST_WEEK, YEAR_FIRST, YEAR_LAST, YEAR_AND_NUMBER, NUMBER_AND_YEAR)


@dataclass(frozen=True)
class Times:
    """In the model's time, where each row's day, week, month or year opens and closes. Others have no length."""

    start: Array
    end: Array
    kind: Kind


class DateSpan(NamedTuple):
    start: datetime
    kind: Kind

    @property
    def end(self) -> datetime:
        if self.kind in ("month", "year"):
            return months_later(self.start, 1 if self.kind == "month" else 12)
        return self.start + timedelta({"day": 1, "week": 7}.get(self.kind, 0))


def looks_like_date(cell: str) -> bool:
    text = CLOCK.sub("", _simplified(cell))
    return any(shape.fullmatch(text) for shape in SHAPES) or _named_parts(text) is not None


def read_times(sheet: Sheet, headings: str | Sequence[str], calendar: Calendar | None, dates: Any = None) -> Times:
    """From one column, or from those of a year and a week, of a year and a month, or of a year, a month and a day."""
    if dates is not None and dates not in ORDERS:
        raise InputError(f'dates must be "day-first" or "month-first", not {described(dates)}')
    columns = [sheet.column(name) for name in ([headings] if isinstance(headings, str) else headings)]
    if not 1 <= len(columns) <= 3:
        raise InputError('a time has one heading, or those of its parts, as in ["year", "week"]')
    for row in sheet.rows:
        sheet.check_width(row)
        for column in columns:
            if not row.cell(column):
                raise InputError(f"{sheet.place(row, column)} is empty; give the row its time, or remove it")
    if len(columns) > 1:
        cells, read = _joined(sheet, columns)
    else:
        cells, heading = sheet.cells(columns[0]), _words(sheet.header.cell(columns[0]))
        if not _holds_dates(cells, heading, calendar):
            _refuse_numbered(sheet, columns[0], heading, calendar)
            numbers = np.array(sheet.numbers(columns[0]))
            return Times(numbers, numbers, "number")
    places = {cell: sheet.place(row, columns[-1]) for row, cell in zip(sheet.rows[::-1], cells[::-1], strict=True)}
    places = {cell: places[cell] for cell in cells}
    if calendar is None:
        raise InputError(f"{places[cells[0]]}: {cells[0][:40]!r} is a date, and there is no calendar; {NO_CALENDAR}")
    spans = _spans(places, read if len(columns) > 1 else _Notation(places, heading, dates, calendar).span)
    kinds = {each.kind for each in spans.values()}
    if kinds == {"day", "instant"}:
        spans, kinds = {cell: DateSpan(each.start, "instant") for cell, each in spans.items()}, {"instant"}
    ends = {cell: (calendar.time(each.start), calendar.time(each.end)) for cell, each in spans.items()}
    start, end = np.array([ends[cell] for cell in cells]).reshape(-1, 2).T
    return Times(start, end, kinds.pop() if kinds else "day")


def _spans(places: dict[str, str], read: Callable[[str], DateSpan]) -> dict[str, DateSpan]:
    """Of each distinct cell. They must all be of one kind, but that midnight may be left out of some."""
    spans: dict[str, DateSpan] = {}
    first = next(iter(places), "")
    for cell, place in places.items():
        try:
            spans[cell] = read(cell)
        except (ValueError, OverflowError):
            raise InputError(
                f"{place}: {cell[:40]!r} is not a date, a week or a month that exists; write it as in 2030-03-09, "
                "2030-W11 or 2030-03, or remove the row"
            ) from None
        if len(kinds := {spans[cell].kind, spans[first].kind}) > 1 and kinds != {"day", "instant"}:
            raise InputError(
                f"{place}: {cell!r} and {first!r} above it name spans of different lengths; write all alike"
            )
    return spans


def _simplified(cell: str) -> str:
    letters = unicodedata.normalize("NFKD", cell.casefold().replace("\u2013", "-").replace("\u2212", "-"))
    return WEEKDAY.sub("", "".join(each for each in letters if not unicodedata.combining(each)).strip(" '"))


def _words(heading: str) -> str:
    return plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))


def _holds_dates(cells: list[str], heading: str, calendar: Calendar | None) -> bool:
    """Numbers such as 20300309 or 2030 are dates only by a calendar, and the shorter ones only under such a heading."""
    if any(map(looks_like_date, dict.fromkeys(cells))):
        return True
    if calendar is None or not cells:
        return False
    if all(re.fullmatch(r"(?:19|20)\d\d", cell) for cell in cells):
        return bool(YEAR_HEADING.search(heading))
    if DATE_HEADING.search(heading) and all(map(SERIAL.fullmatch, cells)):
        return True
    is_titled = WEEK_HEADING.search(heading) or MONTH_HEADING.search(heading)
    return all(PACKED.fullmatch(cell) or (is_titled and POINTED_MONTH.fullmatch(cell)) for cell in cells)


def _refuse_numbered(sheet: Sheet, column: int, heading: str, calendar: Calendar | None) -> None:
    """The number of a week or of a month is no time in days."""
    for unit, pattern in (("week", WEEK_HEADING), ("month", MONTH_HEADING)):
        if calendar and calendar.unit != unit and sheet.rows and pattern.search(heading):
            raise InputError(
                f"{sheet.place(sheet.rows[0], column)}: {sheet.rows[0].cell(column)!r} seems to be a {unit} without "
                f'its year, and time is in {calendar.unit}s; name both columns, as in time = ["year", "{unit}"]'
            )


def _week(year: int, number: int, heading: str) -> DateSpan:
    """The first week of a year is the one with 4 January in it, whichever day it begins on."""
    if MMWR not in heading:
        return DateSpan(datetime.fromisocalendar(year, number, 1), "week")
    fourth = datetime(year, 1, 4)
    sunday = fourth + timedelta(7 * (number - 1) - fourth.isoweekday() % 7)
    if (sunday + timedelta(3)).year != year:
        raise ValueError(number)
    return DateSpan(sunday, "week")


def month_called(word: str) -> int | None:
    found = [k for k, names in enumerate(MONTH_NAMES, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(found) == 1 and len(word) >= 3 else None


def _named_parts(text: str) -> tuple[int, list[str]] | None:
    """The month that is written in letters, and the numbers beside it."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b", "", text)
    words, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    month = month_called(words[0]) if len(words) == 1 and len(numbers) in (1, 2) else None
    return (month, numbers) if month else None


def _joined(sheet: Sheet, columns: list[int]) -> tuple[list[str], Callable[[str], DateSpan]]:
    """The parts of each row as one text. The second is a week, unless its heading or its cells say month."""
    headings = {column: _words(sheet.header.cell(column)) for column in columns}
    years = [k for k in columns if all(re.fullmatch(r"\d{4}(?:[.,]0*)?", cell) for cell in sheet.cells(k))]
    year = years[0] if years else columns[0]
    others = sorted((k for k in columns if k != year), key=lambda k: not MONTH_HEADING.search(headings[k]))
    is_month = len(others) == 2 or bool(MONTH_HEADING.search(headings[others[0]]))

    def read(cell: str) -> DateSpan:
        parts = [re.sub(r"[.,]0*$", "", each) for each in _simplified(cell).split(" / ")]
        if len(parts[0]) != 4:
            raise ValueError(cell)
        if (month := month_called(parts[1])) or is_month:
            first = datetime(int(parts[0]), month or int(parts[1].removeprefix("m")), int([*parts, "1"][2]))
            return DateSpan(first, "day" if len(parts) == 3 else "month")
        return _week(int(parts[0]), int(re.sub(f"^{WEEK}", "", parts[1])), " ".join(headings.values()))

    return [" / ".join(row.cell(column) for column in (year, *others)) for row in sheet.rows], read


class _Notation:
    """What a column as a whole shows: whether the day comes first, and whether 2030-11 is a month or a week."""

    def __init__(self, places: dict[str, str], heading: str, dates: str | None, calendar: Calendar) -> None:
        self._year, texts = calendar.start.year, {cell: CLOCK.sub("", _simplified(cell)) for cell in places}
        found = {cell: parts for cell, text in texts.items() if (parts := YEAR_LAST.fullmatch(text))}
        self._is_day_first = (dates or _shown_order(found, places)) == "day-first"
        self._heading, self._are_weeks = heading, bool(WEEK_HEADING.search(heading))
        packed = [cell for cell, text in texts.items() if (parts := PACKED.fullmatch(text)) and not parts[3]]
        numbers = [int(parts[3]) for text in texts.values() if (parts := YEAR_AND_NUMBER.fullmatch(text))]
        numbers += [int(texts[cell][4:]) for cell in packed]
        if not MONTH_HEADING.search(heading) and len({each for each in numbers if 12 < each <= 53}) > 1:
            self._are_weeks = True
        if packed and not (self._are_weeks or MONTH_HEADING.search(heading)):
            raise InputError(
                f"{places[packed[0]]}: {packed[0]!r} may be a week or a month; head the column week or month"
            )

    def span(self, cell: str) -> DateSpan:
        """Raises `ValueError` for what is no date."""
        text = _simplified(cell)
        if not (clock := CLOCK.search(text)):
            return self._whole(text)
        day, hour = self._whole(text[: clock.start()]), int(clock[1])
        if day.kind != "day" or hour > (12 if clock[4] else 24) or int(clock[2]) > 59:
            raise ValueError(cell)
        hour = hour % 12 + 12 * (clock[4] == "pm") if clock[4] else hour
        since = timedelta(hours=hour, minutes=int(clock[2]), seconds=float((clock[3] or "0").replace(",", ".")))
        # Many programs write midnight after every date.
        return DateSpan(day.start + since, "instant" if since else "day")

    def _whole(self, text: str) -> DateSpan:
        if parts := YEAR_FIRST_WEEK.fullmatch(text):
            week = _week(int(parts[1]), int(parts[2]), self._heading)
            return DateSpan(week.start + timedelta(int(parts[3]) - 1), "day") if parts[3] else week
        if parts := YEAR_LAST_WEEK.fullmatch(text):
            return _week(int(parts[2]), int(parts[1]), self._heading)
        if parts := YEAR_FIRST.fullmatch(text):
            return DateSpan(datetime(int(parts[1]), int(parts[3]), int(parts[4])), "day")
        if parts := PACKED.fullmatch(text):
            year, number = int(parts[1]), int(parts[2])
            return DateSpan(datetime(year, number, int(parts[3])), "day") if parts[3] else self._numbered(year, number)
        if parts := YEAR_LAST.fullmatch(text):
            day_number, month = (int(parts[k]) for k in ((1, 3) if self._is_day_first else (3, 1)))
            return DateSpan(datetime(self._full_year(parts[4]), month, day_number), "day")
        if parts := YEAR_AND_NUMBER.fullmatch(text):
            return self._numbered(int(parts[1]), int(parts[3]), "m" in parts[2])
        if parts := NUMBER_AND_YEAR.fullmatch(text):
            return self._numbered(int(parts[2]), int(parts[1]))
        if parts := POINTED_MONTH.fullmatch(text):
            return self._numbered(int(parts["year"] or parts["y"]), int(parts["n"] or parts["m"]))
        if named := _named_parts(text):
            return self._named(*named, text)
        if SERIAL.fullmatch(text):
            seconds = round(86400 * float(text.replace(",", ".")))
            return DateSpan(SERIAL_ZERO + timedelta(seconds=seconds), "instant" if seconds % 86400 else "day")
        if re.fullmatch(r"\d{4}", text):
            return DateSpan(datetime(int(text), 1, 1), "year")
        raise ValueError(text)

    def _numbered(self, year: int, number: int, is_month: bool = False) -> DateSpan:
        if self._are_weeks and not is_month:
            return _week(year, number, self._heading)
        return DateSpan(datetime(year, number, 1), "month")

    def _named(self, month: int, numbers: list[str], text: str) -> DateSpan:
        if len(numbers) == 2:
            year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
            return DateSpan(datetime(self._full_year(year), month, int(day)), "day")
        # A spreadsheet shows March 2030 as Mar-30, and a day without its year as 30-Mar.
        if len(numbers[0]) != 4 and not re.fullmatch(r"[a-z]+\.?-\d\d", text):
            raise ValueError(text)
        return DateSpan(datetime(self._full_year(numbers[0]), month, 1), "month")

    def _full_year(self, digits: str) -> int:
        """Two digits are the nearest such year to the calendar's start."""
        if len(digits) not in (2, 4):
            raise ValueError(digits)
        return int(digits) if len(digits) == 4 else self._year + (int(digits) - self._year + 50) % 100 - 50


def _shown_order(found: dict[str, re.Match[str]], places: dict[str, str]) -> str:
    """A number above 12 can only be a day."""
    days = [next((cell for cell, parts in found.items() if int(parts[k]) > 12), None) for k in (1, 3)]
    if days[0] and days[1]:
        raise InputError(
            f"{places[days[1]]}: {days[1]!r} has the month first, and {days[0]!r} the day; write all dates alike"
        )
    doubtful = next((cell for cell, parts in found.items() if int(parts[1]) != int(parts[3])), None)
    if doubtful and not any(days):
        raise InputError(
            f"{places[doubtful]}: {doubtful!r} may have the day or the month first, and no other row shows which; "
            'give dates = "day-first" or dates = "month-first"'
        )
    return ORDERS[bool(days[1])]
