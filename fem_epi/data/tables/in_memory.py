"""A data frame, or columns by name, as the rows of a table."""

from typing import Any

import numpy as np

from fem_epi.core.checks import described
from fem_epi.core.errors import InputError
from fem_epi.data.tables.cells import Row
from fem_epi.data.tables.sheet import Sheet
from fem_epi.data.tables.workbook import as_text


def sheet_in_memory(table: Any) -> Sheet:
    """Rows are numbered as in a file, with the headings as row 1. A data frame's index counts if it means something."""
    if hasattr(table, "reset_index") and (any(table.index.names) or table.index.dtype.kind not in "iu"):
        named = table if any(table.index.names) or table.index.dtype.kind != "M" else table.rename_axis("time")
        table = named.reset_index(allow_duplicates=True) if hasattr(table, "columns") else named.reset_index()
    if not hasattr(table, "keys") and not hasattr(table, "columns"):
        raise InputError(f"must be a path, a data frame or columns by name, not {described(table)}")
    pairs = list(table.items()) if hasattr(table, "items") else [(name, table[name]) for name in table.columns]
    cells = [[each] if isinstance(each, str) or not hasattr(each, "__len__") else list(each) for _, each in pairs]
    count = max(map(len, cells), default=0)
    if any(len(each) not in (1, count) for each in cells):
        raise InputError("its columns differ in length; give each one value, or one for every row")
    rows = [Row(k + 2, [_as_cell(each[k % len(each)]) for each in cells]) for k in range(count)]
    return Sheet([], Row(1, [_as_cell(name) for name, _ in pairs]), rows, ",", [0] * len(pairs))


def _as_cell(value: Any) -> str:
    """A data frame has NaN or its like where a cell was empty."""
    if value is None or (not isinstance(value, str) and str(value) in ("nan", "<NA>", "NaT")):
        return ""
    if getattr(value, "freqstr", "") == "W-SUN" and hasattr(value, "start_time"):
        return str(value.start_time.strftime("%G-W%V"))
    return as_text(value.astype("datetime64[s]").item() if isinstance(value, np.datetime64) else value).strip()
