"""Tables by age band: one column of a life table, or a square table of contacts."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown, suggest
from fem_epi.data.bands import Band, Bands, join_bands, parse_band
from fem_epi.data.sheet import Row, parse_numbers, plain, read_rows

TABLE_KEYS = ("table", "column", "encoding")
AGE_HEADING = re.compile(r"\b([aâ]ges?|alter\w*|edad|età|band|agegroup)\b")
UPPER_HEADING = re.compile(r"(age )?(to|upper|end|max|until)( age)?")
TOTAL = re.compile(r"total|sum\b|all\b|overall|mean|average")


@dataclass(frozen=True, eq=False)
class AgeTable:
    """Call it with an age `a`, or with `a` and `b` if it is square."""

    path: Path
    axes: tuple[Bands, ...]
    values: Array
    column: str | None
    encoding: str | None
    notes: set[str] = field(default_factory=set)

    @property
    def entry(self) -> dict[str, Any]:
        """The entry of `[data]` that reads it again."""
        return {"table": self.path, "column": self.column, "encoding": self.encoding}

    def __call__(self, *ages: Any) -> Array:
        try:
            indices = tuple(bands.index(age) for bands, age in zip(self.axes, ages, strict=True))
        except InputError as error:
            raise InputError(f"{self.path}: {error.message}") from None
        if np.max(ages[0]) > self.axes[0].doubtful_from:
            last = f"{self.axes[0].lowers[-1]:g}"
            self.notes.add(f"the last row of {self.path.name} serves all ages from {last}; write {last}+ to confirm it")
        return self.values[indices]


def read_table(path: str | Path, column: str | None = None, *, encoding: str | None = None) -> AgeTable:
    """A rate from a CSV file: `column` by age band, or a square table whose rows are `a` and whose columns are `b`."""
    try:
        rows, separator = read_rows(path, encoding)
        axes, values = _square(rows, separator) if column is None else _column(rows, str(column), separator)
    except InputError as error:
        raise InputError(error.message if str(path) in error.message else f"{path}: {error.message}") from None
    return AgeTable(Path(path).absolute(), axes, values, column, encoding)


def table_from(given: Mapping[str, Any], key: str) -> AgeTable:
    """From its entry in `[data]`."""
    refuse_unknown(given, TABLE_KEYS, key)
    return read_table(given["table"], given.get("column"), encoding=given.get("encoding"))


def _column(rows: list[Row], name: str, separator: str) -> tuple[tuple[Bands, ...], Array]:
    # A title may be the column's name too, but it stands alone in its row.
    wide = [row for row in rows if sum(map(bool, row.cells)) > 1]
    header = next((row for row in wide if plain(name) in map(plain, row.cells)), None)
    if header is None:
        above = [row for row in wide if not any(map(parse_band, row.cells))] or wide
        headings = max(above, key=lambda row: sum(map(bool, row.cells))).cells if above else []
        raise InputError(f"no column is headed {name!r}; {suggest(name, filter(None, headings))}")
    headings = [plain(cell) for cell in header.cells]
    if headings.count(plain(name)) > 1:
        raise InputError(f"row {header.number}: two columns are headed {name!r}; rename one")
    target = headings.index(plain(name))
    below = rows[rows.index(header) + 1 :]
    others = [k for k in range(len(headings)) if k != target and any(parse_band(row.cell(k)) for row in below)]
    if not others:
        raise InputError(f"no column under row {header.number} holds ages; label the rows as in 0-4, 5-9, 10+")
    ages = next((k for k in others if AGE_HEADING.search(headings[k])), others[0])
    labels = [row.cell(ages) for row in below]
    if ages + 1 in others and UPPER_HEADING.fullmatch(headings[ages + 1]):
        labels = [f"{label}-{row.cell(ages + 1)}" for label, row in zip(labels, below, strict=True)]
    body, bands = _body(below, labels, target, _width(header))
    places = [f"row {row.number}, column {header.cells[target]!r}" for row in body]
    numbers = parse_numbers([row.cell(target) for row in body], places, separator)
    return (bands,), np.array(numbers)[bands.order]


def _square(rows: list[Row], separator: str) -> tuple[tuple[Bands, ...], Array]:
    def heads_columns(row: Row) -> bool:
        return _width(row) > (1 if parse_band(row.cells[0]) else 2) and all(map(parse_band, row.cells[1 : _width(row)]))

    header = next(filter(heads_columns, rows), None)
    if header is None or (parse_band(header.cells[0]) and _width(header) >= max(map(_width, rows))):
        raise InputError(
            'no row of age bands heads the columns; add one for a square table, or name a column = "..." to read'
        )
    # R leaves out the corner cell.
    labels = header.cells[0 if parse_band(header.cells[0]) else 1 : _width(header)]
    across = join_bands(
        [band for band in map(parse_band, labels) if band], [f"row {header.number}, column {k!r}" for k in labels]
    )
    below = rows[rows.index(header) + 1 :]
    body, down = _body(below, [row.cell(0) for row in below], 1, len(labels) + 1)
    if not np.array_equal(down.lowers, across.lowers):
        raise InputError(f"the bands across row {header.number} are not those down the side; make the table square")
    cells = [row.cell(k + 1) for row in body for k in range(len(labels))]
    places = [f"row {row.number}, column {label!r}" for row in body for label in labels]
    values = np.reshape(parse_numbers(cells, places, separator), (len(body), -1))
    return (down, across), values[down.order][:, across.order]


def _width(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row.cells) if cell), default=0)


def _body(rows: list[Row], labels: list[str], target: int, width: int) -> tuple[list[Row], Bands]:
    """The rows with a band. Units above them and totals or notes below them are passed over, and nothing else."""
    parsed = [parse_band(label) for label in labels]
    found = [k for k, band in enumerate(parsed) if band]
    body: list[Row] = []
    bands: list[Band] = []
    for k, (row, label, band) in enumerate(zip(rows, labels, parsed, strict=True)):
        if band is None:
            inside = bool(found) and found[0] < k < found[-1]
            numeric = re.fullmatch(r"[-+\d.,eE% ]+", row.cell(target)) and not TOTAL.match(plain(label))
            if row.cell(target) == "%":
                raise InputError(f"row {row.number} gives the unit %; remove it, and write % after each number")
            if inside or numeric:
                cause = f"{label!r} is not an age band" if label else "the age is empty"
                raise InputError(f"row {row.number}: {cause}; write it as in 0-4 or 85+ (as text, not as a date)")
            continue
        if _width(row) > width and re.fullmatch(r"[\d.eE+-]+", row.cell(width)):
            raise InputError(f"row {row.number} has more numbers than headings; put decimal commas in quotes")
        body.append(row)
        bands.append(band)
    if not body:
        raise InputError("no row starts with an age band; label the rows as in 0-4, 5-9, 10+")
    return body, join_bands(bands, [f"row {row.number}" for row in body])
