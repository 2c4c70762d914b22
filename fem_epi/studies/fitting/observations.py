"""Reads a table of observations. What would surely be misread is refused, and what may be gets a note."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fem_epi.core.checks import as_path
from fem_epi.core.errors import InputError, blame
from fem_epi.core.text import decimal_marks, is_ambiguous
from fem_epi.data.tables.sheet import plain, read_sheet
from fem_epi.studies.fitting import times
from fem_epi.studies.fitting.ages import Span, read_ages
from fem_epi.studies.fitting.table import (
    COORDINATES,
    EMPTY,
    NUMBERS,
    TEXTS,
    WHOLE,
    Observation,
    ObservationTable,
    sheet_of,
)

# The cells that hold something, by heading and row.
Columns = dict[str, dict[int, Any]]


def read_observations(
    source: str | Path | Mapping[str, Any], task: str = "steady"
) -> tuple[list[Observation], list[str]]:
    """From a file, or from columns by name; and notes on what was passed over or might mean something else."""
    with blame("observations"):
        is_file = not hasattr(source, "keys")
        table = ObservationTable(
            read_sheet(as_path(source, "observations"), ["quantity"]) if is_file else sheet_of(source)
        )
        columns = {name: table.column(name) for name in (*TEXTS, *NUMBERS)}
        ages, notes = read_ages({row: label for row, label in columns["age"].items() if plain(label) not in WHOLE})
        untested = [row for row, count in columns["tested"].items() if not count and not columns["positive"].get(row)]
        untested = [row for row in untested if row not in columns["value"]]
        found = [_observation(row, columns, ages) for row in table.rows if row not in untested]
        if not found:
            raise InputError("has no row in which anyone was tested; add one")
        if untested:
            notes.append(f"the rows in which nobody was tested are left out: {listed(untested)}")
        notes += screen(table, found, columns["positive"], task)
        notes += doubtful_points(table) if is_file else []
    return found, notes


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


def screen(
    table: ObservationTable, observations: Sequence[Observation], positives: Mapping[int, float], task: str
) -> list[str]:
    """`positives` are the counts by row."""
    notes = _check_counts(table, observations, positives) + _totals(observations, positives)
    if task != "steady":
        notes += _check_times(table, [each for each in observations if each.time is None and not each.is_arrival], task)
    notes += _blank_cells(table, observations, task)
    if unused := ", ".join(table.sheet.header.cells[k] for k in table.unused):
        notes.append(f"the observations' columns {unused} are not used; those read are {', '.join(TEXTS + NUMBERS)}")
    return notes


def _totals(observations: Sequence[Observation], positives: Mapping[int, float]) -> list[str]:
    """A row that adds up other rows, over places or over ages, would count their hosts twice."""
    subjects, parts = {}, defaultdict(list)
    for each in observations:
        if each.tested:
            place = None if plain(each.region or "") in WHOLE else each.region or tuple(each.place.values()) or None
            subjects[each.row] = each.quantity, each.time, (place, each.ages)
            for wider in {(None, each.ages), (place, None), (None, None)} - {(place, each.ages)}:
                parts[each.quantity, each.time, wider].append(each)
    for total in observations:
        own = parts.get(subjects[total.row], []) if total.tested else []
        if 1 < len(own) <= (total.tested or 0) == sum(each.tested or 0 for each in own):
            rows = [each.row for each in own]
            if positives[total.row] == sum(positives[row] for row in rows):
                cause = f"row {total.row} is the sum of {listed(rows)}"
                return [f"{cause}, so their hosts count twice and the intervals are too narrow; remove it"]
    return []


def _check_counts(
    table: ObservationTable, observations: Sequence[Observation], positives: Mapping[int, float]
) -> list[str]:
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


def _check_times(table: ObservationTable, untimed: Sequence[Observation], task: str) -> list[str]:
    """A row without a time meets the mean over all times, which is wrong if its time is only unknown or unread."""
    mean = "the mean over the run" if task == "evolve" else "the mean over the period"
    for each in untimed:
        if (cell := table.cell(each.row, "time")) and plain(cell) not in WHOLE:
            raise each.refusal(f"the time is {cell!r}; give it, or remove the row, or write 'all' for {mean}")
    notes = []
    first_timed = next((row for row in table.rows if table.is_filled(row, "time")), 0)
    if early := [each.row for each in untimed if each.row < first_timed and not table.cell(each.row, "time")]:
        notes.append(f"an empty time means {mean}, in {listed(early)}; if that is meant, write 'all' under time")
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


def _blank_cells(table: ObservationTable, observations: Sequence[Observation], task: str) -> list[str]:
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
                f"an empty {what} means {meaning}, in {listed(list(blank))}; is the {what} above meant, "
                f"{', '.join(first.values())}, as in merged cells? If so, repeat it in each row, and if not, write "
                f"'all' under {names[0]}"
            )
    return notes


def doubtful_points(table: ObservationTable) -> list[str]:
    """A value such as 1.240 may have a point for thousands, if no other number in the table shows what a point is."""
    cells = (table.cell(row, name) for row in table.rows for name in ("value", "sd"))
    doubtful = next((cell for cell in cells if is_ambiguous(cell) and cell[-4] == "."), None)
    if doubtful is None or decimal_marks(cell for row in table.rows.values() for cell in row.cells):
        return []
    return [f"the observations' {doubtful} was read with a decimal point; if the point marks thousands, remove it"]


def listed(rows: Sequence[int]) -> str:
    more = f" and {len(rows) - 5} more" * (len(rows) > 5)
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"
