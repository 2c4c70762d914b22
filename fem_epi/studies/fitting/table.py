"""A table of observations: its cells by row and heading, and what one row says."""

from dataclasses import dataclass, replace
from typing import Any

from fem_epi.core.errors import InputError, suggest
from fem_epi.core.text import OTHER_MARK, decimal_marks
from fem_epi.data.tables.cells import Row
from fem_epi.data.tables.sheet import Sheet, plain
from fem_epi.studies.fitting import times
from fem_epi.studies.fitting.ages import Span

COORDINATES = ("x", "y", "lon", "lat")
TEXTS, NUMBERS = ("quantity", "region", "age"), ("value", "sd", "positive", "tested", *COORDINATES, "time")
OTHER_HEADINGS = {"longitude": "lon", "long": "lon", "lng": "lon", "latitude": "lat"}
# Cells that stand for nothing given, and those that say in a word what an empty one means.
EMPTY, WHOLE = {"", "na", "n/a", "#n/a", "nan", "none", "null", "-"}, {"all", "all ages", "total"}


@dataclass(frozen=True)
class Observation:
    """`value` has the error `sd`, or is the share of `tested` that were positive. `place` holds coordinates by name."""

    row: int
    quantity: str
    value: float
    sd: float | None
    tested: float | None
    region: str | None
    place: dict[str, float]
    ages: Span | None
    time: float | None

    @property
    def is_arrival(self) -> bool:
        return plain(self.quantity) == "arrival time"

    def refusal(self, message: str) -> InputError:
        return InputError(f"row {self.row}: {message}", "observations")


class ObservationTable:
    """The sheet's `rows` of observations, by their numbers, and the columns that are `unused`."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self._headings = headings = [OTHER_HEADINGS.get(plain(cell), plain(cell)) for cell in sheet.header.cells]
        if "quantity" not in headings:
            raise InputError(f"no column is headed 'quantity'; {suggest('quantity', filter(None, sheet.header.cells))}")
        for name in {name for name in (*TEXTS, *NUMBERS) if headings.count(name) > 1}:
            raise InputError(f"row {sheet.header.number}: two columns are headed {name!r}; rename one")
        for row in sheet.rows:
            sheet.check_width(row)
        # Lines of text under the table are footnotes.
        last = max((k + 1 for k, row in enumerate(sheet.rows) if row.filled > 1), default=0)
        self.rows = {row.number: row for row in sheet.rows[:last]}
        if not self.rows:
            raise InputError("has no rows under its headings; add one for each observation")
        self.unused = [k for k, name in enumerate(headings) if name and name not in (*TEXTS, *NUMBERS)]

    def cell(self, row: int, name: str) -> str:
        return self.rows[row].cell(self._headings.index(name)) if name in self._headings else ""

    def is_filled(self, row: int, name: str) -> bool:
        """A region may well be called NA."""
        return self.cell(row, name).casefold() not in (EMPTY - {"na"} if name == "region" else EMPTY)

    def column(self, name: str) -> dict[int, Any]:
        cells = {row: self.cell(row, name) for row in self.rows if self.is_filled(row, name)}
        if name == "time":
            cells = {row: cell for row, cell in cells.items() if plain(cell) not in WHOLE}
            for row in [row for row, cell in cells.items() if times.DATE.fullmatch(cell)][:1]:
                raise InputError(
                    f"row {row}: the time {cells[row]!r} is a date, and a model has no calendar; {times.CURE}"
                )
        if name in TEXTS:
            return cells
        places = [self.sheet.place(self.rows[row], self._headings.index(name)) for row in cells]
        texts = list(cells.values())
        sheet = replace(self.sheet, thousands=None if decimal_marks(texts) else self._thousands(name, texts))
        return dict(zip(cells, sheet.parse(texts, places, None), strict=True))

    def _thousands(self, name: str, texts: list[str]) -> str | None:
        """The mark for a column that does not show it, from the other numbers. A count has no decimal comma."""
        marks = decimal_marks(self.cell(row, other) for row in self.rows for other in NUMBERS)
        if not marks and name in ("positive", "tested") and self.sheet.separator == "," and "," in "".join(texts):
            return ","
        return OTHER_MARK[marks.pop()] if len(marks) == 1 else None


def sheet_of(columns: Any) -> Sheet:
    """Rows are numbered as in a file, with the headings as row 1."""
    names = list(columns.keys())
    cells = [
        [each] if isinstance(each := columns[name], str) or not hasattr(each, "__len__") else list(each)
        for name in names
    ]
    count = max(map(len, cells), default=0)
    if any(len(each) not in (1, count) for each in cells):
        raise InputError("its columns differ in length; give each one value, or one for every row")
    rows = [Row(k + 2, [_as_cell(each[k % len(each)]) for each in cells]) for k in range(count)]
    return Sheet([], Row(1, list(map(str, names))), rows, ",", [0] * len(names))


def _as_cell(value: Any) -> str:
    """A data frame has NaN or its like where a cell was empty."""
    return "" if value is None or (not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT")) else str(value)
