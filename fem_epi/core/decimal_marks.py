"""Tells a decimal mark from a thousands mark, in numbers that were written as text."""

import math
import re
from collections.abc import Iterable

OTHER_MARK = {".": ",", ",": "."}
# Thousands, or three decimals.
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def without_spacing(text: str) -> str:
    """Spaces and apostrophes can only part thousands."""
    return re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))|\s(?=%)", "", text.strip().replace("\u2212", "-"))


def is_ambiguous(text: str) -> bool:
    return EITHER.fullmatch(without_spacing(text).removesuffix("%")) is not None


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some number shows to be for decimals: `0.5` and `1,234,567` both show that of the point."""
    marks: set[str] = set()
    for text in texts:
        if is_ambiguous(text):
            continue
        possible = [mark for mark in OTHER_MARK if to_number(text, mark) is not None]
        marks.update(possible if len(possible) == 1 else ())
    return marks


def to_number(text: str, decimal: str) -> float | None:
    """With this mark for decimals and the other for thousands. None if it is no such number."""
    text, thousands = without_spacing(text), OTHER_MARK[decimal]
    digits = text.removesuffix("%")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+(?:[{decimal}]\d*)?", digits):
        digits = digits.replace(thousands, "")
    if not re.fullmatch(rf"[+-]?(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", digits):
        return None
    number = float(digits.replace(decimal, "."))
    return None if math.isinf(number) else number / (100 if text.endswith("%") else 1)


def dots_warning(what: str, example: str) -> str:
    return (
        f"{what} was read with decimal points, though numbers such as {example} may have dots for thousands; if they "
        'have, give thousands = ".", and if not, thousands = ","'
    )
