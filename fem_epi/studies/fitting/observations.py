"""Reads a table of observations."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fem_epi.core.checks import as_path
from fem_epi.core.errors import InputError, blame
from fem_epi.data.tables.sheet import plain, read_sheet
from fem_epi.studies.fitting.ages import Span, read_ages
from fem_epi.studies.fitting.screening import doubtful_points, listed, screen
from fem_epi.studies.fitting.table import COORDINATES, NUMBERS, TEXTS, WHOLE, Observation, ObservationTable, sheet_of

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
