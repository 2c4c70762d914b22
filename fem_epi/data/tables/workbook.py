"""The cells of one sheet of a workbook, as the text that a CSV file of it would hold."""

import datetime
import io
from typing import Any

from fem_epi.core.errors import InputError, suggest
from fem_epi.core.text import is_ambiguous

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
Cells = list[list[str]]


def read_workbook(raw: bytes, sheet: str | int | None) -> Cells:
    """From the first row and column on. `sheet` is a name, or a number from 1; without it only one may hold a table."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None:
            return _cells(book.get_sheet_by_name(_named(sheet, book.sheet_names)))
        shown = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
        sheets = {name: _cells(book.get_sheet_by_name(name)) for name in shown}
    except CalamineError as error:
        raise InputError(
            f"this is a zip archive, or a workbook that is damaged or has a password ({error}); unpack it, or save "
            "the sheet again"
        ) from None
    tables = [name for name, cells in sheets.items() if any(map(_is_record, cells))]
    if len(tables) > 1:
        raise InputError(
            f'the sheets {", ".join(tables[:12])} all hold tables; choose one, as in sheet = "{tables[0]}"'
        )
    return sheets[tables[0]] if tables else []


def _named(sheet: str | int, names: list[str]) -> str:
    """A year that names a sheet may be given as a number."""
    for name in sorted(names, key=lambda name: name != sheet):
        if name.casefold().split() == str(sheet).casefold().split():
            return name
    if isinstance(sheet, int) and 1 <= sheet <= len(names):
        return names[sheet - 1]
    raise InputError(f"the workbook has no sheet {sheet!r}; {suggest(sheet, names)}")


def _is_record(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and any(cell.lstrip("-")[:1].isdigit() for cell in filled)


def _cells(sheet: Any) -> Cells:
    """A cell that is merged with those below it serves them all."""
    cells = [list(map(as_text, row)) for row in sheet.to_python(skip_empty_area=False)] if sheet.height else []
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        for row in cells[top + 1 : bottom + 1] if left == right else ():
            row[left : left + 1] = cells[top][left : left + 1]
    return cells


def as_text(value: Any) -> str:
    """Dates are in ISO form, and a number such as 1.234 gets a fourth decimal, so that its point is not in doubt."""
    if isinstance(value, datetime.datetime):
        return value.isoformat(timespec="seconds").removesuffix("T00:00:00")
    if isinstance(value, float):
        text = f"{value:.15g}"
        return text + "0" * is_ambiguous(text)
    return str(value)
