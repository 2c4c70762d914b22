"""Reads users' text files and numbers however they were saved, and makes their names safe to write."""

import codecs
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fem_epi.core.checks import described
from fem_epi.core.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows-1252 text all but never has these pairs, though it has others that pass for UTF-8, such as ß before a quote.
UTF8_ACCENT = re.compile(rb"[\xc2\xc3][\x80-\xbf]")
OTHER_MARK = {".": ",", ",": "."}
# Thousands, or three decimals.
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


# Byte by byte, so that one stray byte does not garble the rest of a UTF-8 file.
codecs.register_error("fem_epi.cp1252", _as_cp1252)


def read_bytes(path: str | Path) -> bytes:
    """The contents of an input file, which must exist and hold something."""
    try:
        raw = Path(path).read_bytes()
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"cannot read {path}: {getattr(error, 'strerror', error)}; check the path", file=path
        ) from None
    if not raw.strip():
        raise InputError(f"{path} is empty; save it again", file=path)
    return raw


def require_encoding(encoding: object) -> None:
    try:
        "".encode(encoding)  # type: ignore[arg-type]
    except (LookupError, TypeError, ValueError):
        raise InputError(f"unknown encoding {described(encoding)}; use a name such as 'cp1250'") from None


def decode(raw: bytes, encoding: str | None = None) -> str:
    """Text by its byte-order mark; else UTF-16 or UTF-8 if it is that; else Windows-1252, or the given encoding."""
    marked = next((name for mark, name in MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if marked is None and head.count(0) > len(head) // 5:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding:
        require_encoding(encoding)
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise InputError(
                f"the file is not whole {marked or encoding} text ({error.reason}); save it as UTF-8"
            ) from None
        text = raw.decode(errors="fem_epi.cp1252") if UTF8_ACCENT.search(raw) else raw.decode("cp1252", "replace")
    # Old Windows programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_guessed(raw: bytes) -> bool:
    """Whether `decode` had to assume Windows-1252."""
    return b"\0" not in raw and raw.decode(errors="ignore").encode() != raw


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """The text of an input file, with plain line ends."""
    return decode(read_bytes(path), encoding)


def printable(name: str) -> str:
    """The name without the characters that XML cannot hold."""
    return re.sub("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]", " ", name)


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
