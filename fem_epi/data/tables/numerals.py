"""Numbers as people and spreadsheets write them: decimal commas, thousands marks and per cent."""

import re
from collections.abc import Iterable

from fem_epi.core.errors import InputError
from fem_epi.core.text import OTHER_MARK, decimal_marks, dots_warning, is_ambiguous, to_number

NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019 ]*(?:[eE][-+\u2212]?\d+)? ?%?")
# Footnotes such as 1,2, sections such as 3.1, and days such as 31.12.
CODE = re.compile(r"[1-9]\d?[.,]\d\d?")
# How statistical offices mark a value that they cannot give, as at ages that nobody reached.
NO_VALUE = (".", "..", "...", "\u2026", ":", "NA", "NaN")


def is_numeral(cell: str) -> bool:
    return NUMERAL.fullmatch(cell) is not None


def counts_rows(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2, ... as pandas writes them, or 1, 2, 3, ... as R does."""
    return any(cells == [str(first + k) for k in range(len(cells))] for first in (0, 1))


def _shown_elsewhere(others: list[str], doubtful: str) -> set[str]:
    """The one decimal mark of the other cells, if any. A cell that may be a code does not multiply by a thousand."""
    marks = decimal_marks(others)
    if len(marks) != 1:
        return set()
    as_decimals = any(mark in doubtful for mark in marks)
    return marks if as_decimals else decimal_marks(cell for cell in others if not CODE.fullmatch(cell))


def parse_numbers(
    cells: list[str],
    places: list[str],
    separator: str,
    thousands: str | None = None,
    others: Iterable[str] = (),
    notes: set[str] | None = None,
) -> list[float]:
    """Whether `1,234` has decimals or thousands is told by `thousands`, else by the cells, else by the `others`.

    Where nothing tells, a comma is refused, and a point is a decimal point, with a warning in `notes`.
    """
    marks = {OTHER_MARK[thousands]} if thousands else decimal_marks(cells)
    doubtful = next((cell for cell in cells if is_ambiguous(cell)), None)
    if doubtful and not marks:
        marks = _shown_elsewhere(list(others), doubtful)
    if not marks and separator == ";" and any("," in cell for cell in cells):
        marks = {","}
    numbers = []
    for cell, place in zip(cells, places, strict=True):
        if not cell:
            raise InputError(f"{place} is empty; fill it in, with 0 if that is meant")
        if is_ambiguous(cell) and (len(marks) == 2 or (not marks and "," in cell)):
            raise InputError(
                f"{place}: {cell[:40]!r} may have decimals or thousands; use one decimal mark, and no other"
                + (', or give thousands = "," or thousands = "."' if notes is not None and not marks else "")
            )
        mark = next(iter(marks if thousands else decimal_marks([cell]) or marks or "."))
        if (number := to_number(cell, mark)) is None:
            cure = f' with thousands = "{thousands}"; check both' if thousands else "; replace it with one"
            raise InputError(f"{place}: {cell[:40]!r} is not a number{cure}")
        numbers.append(number)
    if doubtful and not marks and notes is not None and not doubtful.endswith("%"):
        notes.add(dots_warning("the table", doubtful))
    return numbers
