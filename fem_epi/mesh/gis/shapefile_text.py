"""The text in a Shapefile's table, which often names no encoding, and whose fields are cut to a number of bytes."""

import codecs
import re
from collections.abc import Iterable

from fem_epi.core.errors import InputError

# Read in this, each character is one byte of the file.
AS_BYTES = "ISO-8859-1"
# Western names all but never have three accented letters running, or a sign such as ³ within a word.
GARBLED = re.compile(r"[\x80-\xff]{3}|[A-Za-z][\xa1-\xa6\xb1\xb3\xb6\xb9\xbc-\xbf][A-Za-z]")


def as_meant(texts: Iterable[str], encoding: str | None, says_utf8: bool, notes: list[str]) -> dict[str, str]:
    """What each text stands for, where it came a byte to a character. Unless `encoding` says, it is guessed."""
    raw = {text: text.encode(AS_BYTES) for text in texts if max(text, default="") <= "\xff"}
    if encoding is not None:
        return {text: _in_encoding(each, encoding) for text, each in raw.items()}
    raw = {text: each for text, each in raw.items() if not each.isascii()}
    whole = {text: _whole_characters(each, "utf-8") for text, each in raw.items()}
    # A last byte such as the é of Windows-1252 passes for the start of a UTF-8 character, so the other texts must tell.
    if None not in whole.values() and (says_utf8 or not all(str(each).isascii() for each in whole.values())):
        return {text: str(each) for text, each in whole.items()}
    meant = {text: _utf8_or_western(each) for text, each in raw.items()}
    if odd := next((meant[text] for text in raw if whole[text] is None and GARBLED.search(text)), None):
        notes.append(
            f"the Shapefile's text was read as Windows-1252, which gives {odd[:40]!r}; if that is garbled, name its "
            'encoding, as in encoding = "cp1251"'
        )
    return meant


def _whole_characters(raw: bytes, encoding: str) -> str | None:
    """Without a character that the field's end cut in two. None if the bytes are not in this encoding."""
    try:
        return codecs.getincrementaldecoder(encoding)().decode(raw, final=False)
    except UnicodeError:
        return None


def _in_encoding(raw: bytes, encoding: str) -> str:
    if (text := _whole_characters(raw, encoding)) is None:
        raise InputError(f"the Shapefile's text {raw[:40]!r} is not in {encoding}; give another `encoding`")
    return text


def _utf8_or_western(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")
