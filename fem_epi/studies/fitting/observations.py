"""Reads a table of observations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_epi.core.checks import as_path
from fem_epi.core.decimal_marks import decimal_marks, is_ambiguous
from fem_epi.core.errors import InputError, blame, suggest
from fem_epi.data.cells import Row
from fem_epi.data.sheet import Sheet, plain, read_sheet
from fem_epi.studies.fitting import times
from fem_epi.studies.fitting.ages import Span, read_ages

COORDINATES = ("x", "y", "lon", "lat")
TEXTS, NUMBERS = ("quantity", "region", "age"), ("value", "sd", "positive", "tested", *COORDINATES, "time")
OTHER_HEADINGS = {"longitude": "lon", "long": "lon", "lng": "lon", "latitude": "lat"}
# Cells that stand for nothing given, and those that say in a word what an empty one means.
EMPTY, WHOLE = {"", "na", "n/a", "#n/a", "nan", "none", "null", "-"}, {"all", "all ages", "total"}

# The cells that hold something, by heading and row.
Columns = dict[str, dict[int, Any]]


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


def read_observations(
    source: str | Path | Mapping[str, Any], task: str = "steady"
) -> tuple[list[Observation], list[str]]:
    """From a file, or from columns by name; and notes on what was passed over or might mean something else."""
    with blame("observations"):
        sheet = (
            _sheet_of(source) if hasattr(source, "keys") else read_sheet(as_path(source, "observations"), ["quantity"])
        )
        table = _Table(sheet)
        columns = {name: table.column(name) for name in (*TEXTS, *NUMBERS)}
        ages, notes = read_ages({row: label for row, label in columns["age"].items() if plain(label) not in WHOLE})
        untested = [row for row, count in columns["tested"].items() if not count and not columns["positive"].get(row)]
        untested = [row for row in untested if row not in columns["value"]]
        found = [_observation(row, columns, ages) for row in table.rows if row not in untested]
        if not found:
            raise InputError("has no row in which anyone was tested; add one")
        if untested:
            notes.append(f"the rows in which nobody was tested are left out: {_listed(untested)}")
        notes += _check_counts(table, found, columns["positive"])
        if task != "steady":
            notes += _check_times(table, [each for each in found if each.time is None and not each.is_arrival], task)
        notes += _blank_cells(table, found, task) + ([] if hasattr(source, "keys") else _doubtful_points(table))
    if table.unused:
        unused = ", ".join(sheet.header.cells[k] for k in table.unused)
        notes.append(f"the observations' columns {unused} are not used; those read are {', '.join(TEXTS + NUMBERS)}")
    return found, notes


class _Table:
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
        return dict(zip(cells, self.sheet.parse(list(cells.values()), places, None), strict=True))


def _sheet_of(columns: Any) -> Sheet:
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


def _observation(row: int, columns: Columns, ages: Mapping[str, Span]) -> Observation:
    def refuse(message: str) -> InputError:
        return InputError(f"row {row}: {message}")

    cells = {name: column[row] for name, column in columns.items() if row in column}
    if "quantity" not in cells:
        raise refuse("the quantity is empty; name one, such as prevalence")
    given = {name for name in ("value", "sd", "positive", "tested") if name in cells}
    if given not in ({"value", "sd"}, {"positive", "tested"}):
        raise refuse(f"has {' and '.join(sorted(given)) or 'no number'}; give value and sd, or positive and tested")
    if "sd" in given and not 0 < cells["sd"] < math.inf:
        raise refuse(f"sd is {cells['sd']:g}; it must be positive")
    if "tested" in given and not 0 <= cells["positive"] <= cells["tested"]:
        counts = f"positive is {cells['positive']:g} and tested is {cells['tested']:g}"
        raise refuse(f"{counts}; positive must lie from 0 to tested")
    place: dict[str, float] = {name: cells[name] for name in COORDINATES if name in cells}
    if place and "region" in cells:
        raise refuse("has both a region and a point; leave one of them empty")
    value = cells["value"] if "value" in given else cells["positive"] / cells["tested"]
    return Observation(
        row,
        cells["quantity"],
        value,
        cells.get("sd"),
        cells.get("tested"),
        cells.get("region"),
        place,
        ages.get(cells.get("age", "")),
        cells.get("time"),
    )


def _check_counts(table: _Table, observations: Sequence[Observation], positives: Mapping[int, float]) -> list[str]:
    """Refuses shares where numbers of hosts belong. Counts with a fraction may come from a weighted survey."""
    surveys = [each for each in observations if each.tested]
    cure = "give the number of hosts that were positive, or else the share under value, with its sd"
    for each in surveys:
        for name in [name for name in ("positive", "tested") if "%" in table.cell(each.row, name)]:
            raise each.refusal(f"{name} is {table.cell(each.row, name)}, which is a share and no count; {cure}")
    broken = [each for each in surveys if positives[each.row] % 1 or (each.tested or 0) % 1]
    for quantity in dict.fromkeys(each.quantity for each in broken):
        counts = [positives[each.row] for each in surveys if each.quantity == quantity]
        for each in broken if max(counts) <= 1 else ():
            if each.quantity == quantity and positives[each.row] % 1:
                cause = f"positive is {positives[each.row]:g} and no row has more than 1, so these look like shares"
                raise each.refusal(f"{cause}; {cure}")
    if not broken:
        return []
    given = " of ".join(table.cell(broken[0].row, name) for name in ("positive", "tested"))
    return [
        f"positive and tested are numbers of hosts, but row {broken[0].row} has {given}, which was read as "
        f"{positives[broken[0].row]:g} of {broken[0].tested:g}; check that it is no percentage, and that no point in "
        "it marks thousands"
    ]


def _check_times(table: _Table, untimed: Sequence[Observation], task: str) -> list[str]:
    """A row without a time meets the mean over all times, which is wrong if its time is only unknown or unread."""
    mean = "the mean over the run" if task == "evolve" else "the mean over the period"
    for each in untimed:
        if (cell := table.cell(each.row, "time")) and plain(cell) not in WHOLE:
            raise each.refusal(f"the time is {cell!r}; give it, or remove the row, or write 'all' for {mean}")
    notes = []
    for column in table.unused:
        heading = table.sheet.header.cells[column]
        cells = {each.row: table.rows[each.row].cell(column) for each in untimed if not table.cell(each.row, "time")}
        cells = {row: cell for row, cell in cells.items() if cell.casefold() not in EMPTY}
        if cells and times.looks_like_a_time(heading, list(cells.values())):
            cause = f"the column {heading!r} looks like a time but is not read, so its rows are compared with {mean}"
            if task == "evolve":
                raise InputError(f"row {min(cells)}: has no time; {cause}; {times.CURE}")
            notes.append(f"{cause}; {times.CURE}")
    return notes


def _blank_cells(table: _Table, observations: Sequence[Observation], task: str) -> list[str]:
    """A spreadsheet saves merged cells as their first row alone, and an empty cell has a meaning of its own here."""
    used = {each.row: each for each in observations}
    kinds = [(("region", *COORDINATES), "the whole mesh"), (("age",), "all ages")]
    kinds += [(("time",), "the mean over time")] * (task != "steady")
    notes = []
    for names, meaning in kinds:
        above: dict[str, str] = {}
        blank: dict[int, dict[str, str]] = {}
        for row in table.rows:
            if filled := {name: table.cell(row, name) for name in names if table.is_filled(row, name)}:
                above = {} if plain(next(iter(filled.values()))) in WHOLE else filled
            elif above and row in used and ("region" in names or not used[row].is_arrival):
                blank[row] = above
        if blank:
            first = blank[min(blank)]
            what = " and ".join(first)
            notes.append(
                f"an empty {what} means {meaning}, in {_listed(list(blank))}; is the {what} above meant, "
                f"{', '.join(first.values())}, as in merged cells? If so, repeat it in each row, and if not, write "
                f"'all' under {names[0]}"
            )
    return notes


def _doubtful_points(table: _Table) -> list[str]:
    """A value such as 1.240 may have a point for thousands, if no other number in the table shows what a point is."""
    cells = (table.cell(row, name) for row in table.rows for name in ("value", "sd"))
    doubtful = next((cell for cell in cells if is_ambiguous(cell) and cell[-4] == "."), None)
    if doubtful is None or decimal_marks(cell for row in table.rows.values() for cell in row.cells):
        return []
    return [f"the observations' {doubtful} was read with a decimal point; if the point marks thousands, remove it"]


def _listed(rows: Sequence[int]) -> str:
    more = f" and {len(rows) - 5} more" * (len(rows) > 5)
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"
