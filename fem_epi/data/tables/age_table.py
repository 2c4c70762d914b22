"""Tables by age band: one column of a life table, or a square table of contacts."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, file_prefix, refuse_unknown
from fem_epi.data.tables.bands import Bands, Uncovered, age_scale
from fem_epi.data.tables.contact_pairs import long_form, pair_columns
from fem_epi.data.tables.contact_tables import is_matrix, matrix
from fem_epi.data.tables.life_tables import Reading, along_row, band_columns, down_column, rows_named
from fem_epi.data.tables.sheet import read_sheet
from fem_epi.data.tables.table_keys import TableKeys, parse_keys

TABLE_KEYS = ("table", "column", "where", "ages", "outside", "bands", "encoding", "thousands", "sheet", "age_unit")
# Multiples of a table's mean value: one below all its values, one among them and one above.
STAND_INS = (1e-30, 0.7310586, 1e6)
_stand_in: ContextVar[float | None] = ContextVar("stand_in", default=None)


@dataclass(frozen=True, eq=False)
class AgeTable:
    """Call it with an age `a`, or with `a` and `b` if it is square. `notes` are warnings about its reading or use."""

    path: Path
    axes: tuple[Bands, ...]
    values: Array
    keys: TableKeys
    notes: set[str] = field(default_factory=set)

    @property
    def column(self) -> str | None:
        return self.keys.column

    @property
    def encoding(self) -> str | None:
        return self.keys.encoding

    @property
    def entry(self) -> dict[str, Any]:
        """The entry of `[data]` that reads it again."""
        return {"table": self.path, **{name: value for name, value in vars(self.keys).items() if value is not None}}

    def __call__(self, *ages: Any) -> Array:
        if len(ages) != len(self.axes):
            raise InputError(f"{self.path.name} is called with {' and '.join('ab'[: len(self.axes)])}; give just that")
        indices = [bands.index(age) for bands, age in zip(self.axes, ages, strict=True)]
        values = self.values[tuple(np.clip(index, 0, len(self.values) - 1) for index in indices)]
        lacking = np.isnan(values)
        for index in indices:
            lacking = lacking | (index < 0) | (index >= len(self.values))
        if lacking.any():
            if (factor := _stand_in.get()) is None:
                raise Uncovered(f"{self.path}: {self._lack(indices)}")
            values = np.where(lacking, factor * (np.nanmean(np.abs(self.values)) or 1), values)
        if np.max(ages[0], initial=0) > self.axes[0].doubtful_from:
            last = f"{self.axes[0].lowers[-1]:g}"
            self.notes.add(f"the last row of {self.path.name} serves all ages from {last}; write {last}+ to confirm it")
        return values

    def _lack(self, indices: list[Array]) -> str:
        for bands, index in zip(self.axes, indices, strict=True):
            if cause := bands.uncovered(index):
                return cause
        asked = np.unique(indices[0])
        age = self.axes[0].lowers[asked[np.isnan(self.values[asked])][0]]
        return f"the value at age {age:g} is marked as missing; fill it in, or stop short of that age"


def where_covered(evaluate: Callable[[], Array]) -> Array:
    """The result of `evaluate`, which may ask a table for ages that it lacks so long as the answer makes no difference.

    That serves `f if 15 <= a < 50 else 0` and every other way to write it, in an expression or in a function.
    """
    try:
        return evaluate()
    except Uncovered:
        results = []
        for factor in STAND_INS:
            token = _stand_in.set(factor)
            try:
                results.append(evaluate())
            finally:
                _stand_in.reset(token)
        if all(np.array_equal(results[0], other, equal_nan=True) for other in results[1:]):
            return results[0]
        raise


def read_table(
    path: str | Path,
    column: str | int | None = None,
    *,
    where: Mapping[str, str | float] | None = None,
    ages: str | Sequence[str] | None = None,
    outside: float | None = None,
    bands: float | Sequence[float] | Array | None = None,
    encoding: str | None = None,
    thousands: str | None = None,
    sheet: str | int | None = None,
) -> AgeTable:
    """A rate by age band from a file as published: a life table, or a square table of contacts.

    The result can be called with ages, given as a rate, or named in `data`. Values are not converted: ages are in the
    model's unit of time T, and a rate is in 1/T.

    Args:
        path: A CSV file, or one with aligned columns, which may be gzipped; or a workbook.
        column: The heading of the values. Leave it out for a matrix, whose rows are `a` and whose columns are `b`, and
            where ages head the columns of one row.
        where: Only the rows with these values, as in `{"Location": "Chad", "Time": 2019}`.
        ages: The heading of the ages, where that is not plain; or those of `a` and `b`, for contacts in long form.
        outside: The value at ages that no band covers. Without it such ages are refused.
        bands: For a matrix without labels, the width of its bands or their lower ends, in T. The last is open.
        encoding: Needed only for text that is not UTF-8, UTF-16 or Windows-1252.
        thousands: The mark that parts thousands, "." or ",", where the numbers do not show it. The other is decimal.
        sheet: The name of a workbook's sheet, or its number from 1. Needed only if several hold tables.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("births.csv").write_text("year,age,rate\\n2030,15-49,0.06\\n2031,15-49,0.05\\n")
        >>> births = fe.read_table("births.csv", "rate", where={"year": 2031}, outside=0)
        >>> births([10, 15, 49.9, 50]).tolist()
        [0.0, 0.05, 0.05, 0.0]
    """
    keys, notes = parse_keys(path, column, where, ages, outside, bands, encoding, thousands, sheet), set[str]()
    try:
        axes, values = _read(path, keys, notes)
    except InputError as error:
        raise InputError(file_prefix(error, path) + error.message, file=path) from None
    return AgeTable(Path(path).absolute(), axes, values, keys, {f"{Path(path).name}: {note}" for note in notes})


def table_from(given: Mapping[str, Any], key: str) -> AgeTable:
    """From its entry in `[data]`, which has the model's calendar."""
    refuse_unknown(given, TABLE_KEYS, key)
    table = read_table(given["table"], **{name: given[name] for name in given if name not in ("table", "age_unit")})
    if (unit := given.get("age_unit")) is None:
        return table
    scale = age_scale(unit, getattr(given, "calendar", None))
    axes = tuple(
        replace(each, lowers=scale * each.lowers, end=scale * each.end, doubtful_from=scale * each.doubtful_from)
        for each in table.axes
    )
    return replace(table, axes=axes, keys=replace(table.keys, age_unit=unit))


def _read(path: str | Path, keys: TableKeys, notes: set[str]) -> Reading:
    """Tells the layout, and reads it."""
    column, ages = keys.column, [keys.ages] if isinstance(keys.ages, str) else keys.ages or []
    sheet = read_sheet(path, [*ages, *([] if column is None else [column])], keys.where, keys.encoding, keys.sheet)
    sheet = replace(sheet, thousands=keys.thousands)
    if column and keys.bands is None and (on_its_side := rows_named(sheet, column)):
        return along_row(on_its_side, keys.outside, notes)
    target = None if column is None else sheet.column(column)
    pair = (sheet.column(ages[0]), sheet.column(ages[1])) if len(ages) == 2 else None
    if pair := pair or (None if band_columns(sheet.header) and target is None else pair_columns(sheet, target)):
        pair = pair[::-1] if len(ages) == 1 and sheet.column(ages[0]) == pair[1] else pair
        return long_form(sheet, pair, target, keys.bands, keys.outside, notes)
    if target is not None and keys.bands is None:
        return down_column(sheet, target, ages[0] if ages else None, keys.outside, notes)
    if target is not None:
        raise InputError("bands is for a matrix without labels, and column for a list of ages; leave one out")
    if ages:
        raise InputError('ages names the column of ages; name the column = "..." of values too')
    if keys.bands is not None or is_matrix(sheet):
        return matrix(sheet, keys.bands, keys.outside, notes)
    return along_row(sheet, keys.outside, notes)
