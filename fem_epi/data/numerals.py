"""Numbers as people and spreadsheets write them: decimal commas, thousands marks and per cent."""

import math
import re

from fem_epi.core.errors import InputError

# Thousands, or three decimals.
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019 ]*(?:[eE][-+\u2212]?\d+)? ?%?")
# How statistical offices mark a value that they cannot give, as at ages that nobody reached.
NO_VALUE = (".", "..", "...", "\u2026", ":", "NA", "NaN")


def is_numeral(cell: str) -> bool:
    return NUMERAL.fullmatch(cell) is not None


def counts_rows(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2, ... as pandas writes them, or 1, 2, 3, ... as R does."""
    return any(cells == [str(first + k) for k in range(len(cells))] for first in (0, 1))


def _decimal_marks(cells: list[str]) -> set[str]:
    """The marks that some cell can only be using for decimals."""
    marks = set()
    for cell in cells:
        last = re.search(r"([.,])\d*(?:[eE][+-]?\d+)?%?$", cell)
        if last and cell.count(last[1]) == 1 and not EITHER.fullmatch(cell.rstrip("%")):
            marks.add(last[1])
    return marks


def parse_numbers(cells: list[str], places: list[str], separator: str) -> list[float]:
    """Whether `1,234` has decimals or thousands is told from the other cells, and refused where they do not tell."""
    bare = [re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))| (?=%)", "", cell.replace("\u2212", "-")) for cell in cells]
    marks = _decimal_marks(bare)
    if not marks and separator == ";" and any("," in cell for cell in bare):
        marks = {","}
    numbers = []
    for cell, text, place in zip(cells, bare, places, strict=True):
        if not cell:
            raise InputError(f"{place} is empty; fill it in, with 0 if that is meant")
        digits = text.removesuffix("%")
        if EITHER.fullmatch(digits) and (len(marks) == 2 or (not marks and "," in digits)):
            raise InputError(
                f"{place}: {cell[:40]!r} may have decimals or thousands; use one decimal mark, and no other"
            )
        mark = next(iter(_decimal_marks([digits]) or marks or "."))
        other = "," if mark == "." else "."
        if re.fullmatch(rf"[+-]?\d{{1,3}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?", digits):
            digits = digits.replace(other, "")
        digits = digits.replace(mark, ".")
        if not re.fullmatch(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", digits) or math.isinf(float(digits)):
            raise InputError(f"{place}: {cell[:40]!r} is not a number; replace it with one")
        numbers.append(float(digits) / (100 if text.endswith("%") else 1))
    return numbers
