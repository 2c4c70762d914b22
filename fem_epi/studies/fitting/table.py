"""A table of observations: which column has which role, its cells by row and role, and what one row says."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fem_epi.core.errors import InputError, suggest
from fem_epi.core.text import OTHER_MARK, decimal_marks
from fem_epi.data.tables.dates import looks_like_date
from fem_epi.data.tables.numerals import NO_VALUE, is_numeral
from fem_epi.data.tables.sheet import plain
from fem_epi.studies.fitting.ages import Span
from fem_epi.studies.fitting.sources import COORDINATES, MEASURES, ROLES, SECTION, WIDE, Observations, sheet_of

TEXTS, NUMBERS = ("quantity", "region", "age"), ("value", "sd", "positive", "tested", *COORDINATES)
OTHER_HEADINGS = {"longitude": "lon", "long": "lon", "lng": "lon", "latitude": "lat"}
# Cells that stand for nothing given, and those that say in a word what an empty one means.
EMPTY = {"", "na", "n/a", "#n/a", "nan", "none", "null", "-"}
WHOLE = {"all", "all ages", "total", "totals", "grand total", "total general", "total général", "total geral"}
WHOLE |= {"totale", "totaal", "gesamt", "insgesamt", "gesamtergebnis", "summe", "ensemble"}
NO_NUMBER = EMPTY | {*NO_VALUE, "*", "x", "n.a.", "n.d.", "nd", "\u2013", "\u2014"}
# Ways to say one thing, each with its roles. Where `columns` names one, no other is taken from the headings.
ALTERNATIVES = (
    (("time",), ("from", "to")),
    (("region",), ("x", "y"), ("lon", "lat")),
    (("age",), ("age_from", "age_to")),
    (("count",), ("value", "sd"), ("positive", "tested")),
)


@dataclass(frozen=True)
class Observation:
    """`value` has the error `sd`, or is the share of `tested` that were positive, or has the `error` that is named.

    `place` holds coordinates by name. With `spans` of time it is the mean over them, or the total if it `is_flow`. A
    count that is `censored` is only known to lie between two numbers. `key` names its table, whose regions are `by`
    that property of the outline.
    """

    row: int
    quantity: str
    value: float
    sd: float | None
    tested: float | None
    region: str | None
    place: dict[str, float]
    ages: Span | None
    time: float | None
    spans: tuple[Span, ...] = ()
    is_count: bool = False
    is_flow: bool = False
    error: str | None = None
    censored: Span | None = None
    by: str | None = None
    key: str = SECTION

    @property
    def is_arrival(self) -> bool:
        return plain(self.quantity) == "arrival time"

    @property
    def is_empty(self) -> bool:
        return math.isnan(self.value)

    @property
    def where(self) -> tuple[Any, ...]:
        """Equal for observations of one place, and empty for the whole mesh."""
        return (self.by, self.region) if self.region and plain(self.region) not in WHOLE else tuple(self.place.items())

    @property
    def series(self) -> tuple[Any, ...]:
        """Equal for observations that differ only in time."""
        return self.key, self.quantity, self.is_count, self.is_flow, self.tested is None, self.where, self.ages

    @property
    def extent(self) -> Span | None:
        """Its first and its last time."""
        if self.spans:
            return self.spans[0][0], self.spans[-1][1]
        return None if self.time is None else (self.time, self.time)

    @property
    def named(self) -> str:
        """As a message about a fit refers to it."""
        table = "" if self.key == SECTION else f" of {self.key}"
        return f"row {self.row}{table}" + (f" ({self.region})" if self.is_count and self.region else "")

    def refusal(self, message: str) -> InputError:
        return InputError(f"row {self.row}: {message}", self.key)


class RawObservation(NamedTuple):
    """An observation as it stands in the table, before its time is read.

    Of those that are added up into one, each has another `origin`. `when` is its row, or the column of a wide table
    whose headings are times.
    """

    observation: Observation
    origin: tuple[str, ...]
    when: int


class ObservationTable:
    """The sheet's `rows` of observations by their numbers, and the columns of each of the `roles`.

    The others are `ignored`, or hold the counts of a `wide` table, or are `unused`.
    """

    def __init__(self, keys: Observations, has_mesh: bool = True) -> None:
        self.keys, self.sheet = keys, (sheet := sheet_of(keys))
        named = keys.columns or {}
        self.is_wide = named.get("count") == [WIDE]
        self.roles = {role: list(map(sheet.column, headings)) for role, headings in named.items() if headings != [WIDE]}
        self.ignored = [column for heading in keys.ignore or () for column in self._columns(heading)]
        self._add_plain_headings(has_mesh)
        taken = {*self.ignored, *(column for columns in self.roles.values() for column in columns)}
        taken |= {sheet.column(heading) for heading in keys.where or ()}
        others = [k for k, heading in enumerate(sheet.header.cells) if heading and k not in taken]
        self.wide = [k for k in others if self.is_wide and not self._is_text(k)]
        self.unused = [k for k in others if k not in self.wide]
        self._require_roles()
        # A line of text alone is a title or a footnote, but a time or a place alone has an empty count.
        last = max((k for k, row in enumerate(sheet.rows) if row.filled > 1), default=-1)
        rows = [row for k, row in enumerate(sheet.rows) if row.width > 1 or self._is_bare(row.cells, k < last)]
        for row in rows:
            sheet.check_width(row)
        self.rows = {row.number: row for row in rows}
        if last < 0:
            raise InputError("has no rows under its headings; add one for each observation")

    def _columns(self, heading: str) -> list[int]:
        return self.sheet.columns(heading) or [self.sheet.column(heading)]

    def _is_text(self, column: int) -> bool:
        """Whether most of its cells are words or dates, as those of remarks are."""
        cells = [cell for cell in self.sheet.cells(column) if cell.casefold() not in NO_NUMBER]
        return 2 * sum(looks_like_date(cell) or any(map(str.isalpha, cell.replace("to", ""))) for cell in cells) > len(
            cells
        )

    def _is_bare(self, cells: list[str], is_inside: bool) -> bool:
        is_place = is_inside and self.roles.get("region") == [0] and len(cells) > 1 and "time" not in self.roles
        return is_place or is_numeral(cells[0]) or looks_like_date(cells[0])

    def _add_plain_headings(self, has_mesh: bool) -> None:
        """A column that is headed by a role has it, unless `columns` gives another way to say the same."""
        sheet, named = self.sheet, set(self.keys.columns or ())
        taken = {*self.ignored, *(column for columns in self.roles.values() for column in columns)}
        headings = [OTHER_HEADINGS.get(plain(cell), plain(cell)).replace(" ", "_") for cell in sheet.header.cells]
        found = {role: [k for k, each in enumerate(headings) if each == role and k not in taken] for role in ROLES}
        found = {role: columns for role, columns in found.items() if columns and role not in named}
        barred: set[str] = set()
        for ways in ALTERNATIVES:
            if any(named & set(way) for way in ways):
                barred |= {role for way in ways if not named & set(way) for role in way}
        barred |= {"from", "to"} if "time" in found or not {"from", "to"} <= {*found, *named} else set()
        barred |= {"age_from", "age_to"} if "age" in found or not {"age_from", "age_to"} <= {*found, *named} else set()
        measures = [found[role][0] for role in ("value", "positive") if role in found]
        if "count" in found and any(row.cell(found["count"][0]) and any(map(row.cell, measures)) for row in sheet.rows):
            barred.add("count")
        # Counts are of an area, and coordinates beside them only say where that lies.
        barred |= set(COORDINATES) if "count" in {*found, *named} - barred and not measures else set()
        if not has_mesh and "region" in found and len(set(sheet.cells(found["region"][0]))) == 1 and named:
            barred.add("region")
        for role in [role for role in found if role not in barred]:
            if len(found[role]) > 1:
                raise InputError(f"row {sheet.header.number}: two columns are headed {role!r}; name one in `columns`")
            self.roles[role] = found[role]

    def _require_roles(self) -> None:
        headings = list(filter(None, self.sheet.header.cells))
        if "quantity" not in self.roles and not self.keys.quantity:
            raise InputError(
                f"no column is headed 'quantity'; {suggest('quantity', headings)}. Say what all rows are of, as in "
                f'quantity = "cases" under [{SECTION}]'
            )
        if not self.is_wide and not set(MEASURES) & set(self.roles):
            raise InputError(
                f'no column has the numbers; name it, as in columns = {{ count = "{headings[-1]}" }} (the headings '
                f"are {', '.join(headings[:40])})"
            )
        if self.is_wide and not self.wide:
            raise InputError(f'count is "{WIDE}", but no column is left for the counts; check `columns` and `ignore`')
        for first, second in (("from", "to"), ("to", "from"), ("age_from", "age_to"), ("age_to", "age_from")):
            if first in self.roles and second not in self.roles:
                raise InputError(f"`columns` has {first} but no {second}; name both")
        if self.is_wide and "region" in self.roles and {"time", "from"} & set(self.roles):
            raise InputError(f'with count = "{WIDE}" the headings are the regions; leave region out of `columns`')

    @property
    def has_times_across(self) -> bool:
        """Whether it is wide with a row for each region, and a column for each time."""
        return self.is_wide and "region" in self.roles

    def heading(self, role: str) -> str:
        return self.sheet.header.cell(self.roles[role][0])

    def cell(self, row: int, role: str) -> str:
        return self.rows[row].cell(self.roles[role][-1]) if role in self.roles else ""

    def is_filled(self, row: int, role: str) -> bool:
        """A region may well be called NA."""
        blank = EMPTY - {"na"} if role == "region" else NO_NUMBER if role in MEASURES else EMPTY
        return self.cell(row, role).casefold() not in blank

    def column(self, role: str) -> dict[int, Any]:
        """The cells that hold something, by row."""
        cells = (
            {row: self.cell(row, role) for row in self.rows if self.is_filled(row, role)} if role in self.roles else {}
        )
        if role == "age" and "age_from" in self.roles:
            return {row: self._band(row) for row in self.rows if self.is_filled(row, "age_from")}
        if role in TEXTS or not cells:
            return cells
        places = [self.sheet.place(self.rows[row], self.roles[role][0]) for row in cells]
        return dict(zip(cells, self.numbers(role, list(cells.values()), places), strict=True))

    def _band(self, row: int) -> str:
        low, high = self.cell(row, "age_from"), self.cell(row, "age_to")
        is_open = high.casefold() in {*NO_NUMBER, "+", "inf"} or high.endswith("+") or low.endswith("+")
        return low if plain(low) in WHOLE else f"{low.rstrip('+')}+" if is_open else f"{low}-{high}"

    def numbers(self, role: str, texts: list[str], places: list[str]) -> list[float]:
        mark = self.keys.thousands or (None if decimal_marks(texts) else self._thousands(role, texts))
        return replace(self.sheet, thousands=mark).parse(texts, places, None)

    def _thousands(self, role: str, texts: list[str]) -> str | None:
        """The mark for a column that does not show it, from the other numbers. A count has no decimal comma."""
        others = [other for other in (*NUMBERS, "time") if other in self.roles]
        marks = decimal_marks(self.cell(row, other) for row in self.rows for other in others)
        is_count = role in ("positive", "tested", "count")
        if not marks and is_count and self.sheet.separator == "," and "," in "".join(texts):
            return ","
        return OTHER_MARK[marks.pop()] if len(marks) == 1 else None


def listed(rows: Sequence[int]) -> str:
    rows = list(dict.fromkeys(rows))
    more = f" and {len(rows) - 5} more" * (len(rows) > 5)
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"


def counted(observations: Sequence[Observation], words: str) -> list[str]:
    """A note on some rows, if there are any, as in `2 rows are left out: rows 4, 9`. `words` follow the verb."""
    rows = sorted({each.row for each in observations})
    cells = f"{len(observations)} cells in " * (len(observations) > len(rows))
    # In a wide table, the rest of such a row is used.
    regions = {each.region for each in observations}
    whose = f", for {regions.pop()}" if len(regions) == 1 and all(regions) else ""
    verb = "is" if len(observations) == 1 else "are"
    return [f"{cells}{len(rows)} row{'s' * (len(rows) > 1)} {verb} {words}: {listed(rows)}{whose}"] if rows else []
