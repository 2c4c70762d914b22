"""Refuses values that no setting could take, before anything walks or prints them."""

import os
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fem_epi.core.errors import InputError

# A GeoJSON outline given inline is the deepest value that a case has, at about 10.
DEEPEST = 32
# The bits of the largest float.
LONGEST_INTEGER = 1024


def require_plain(value: Any, key: str = "") -> None:
    """Refuses tables and lists that are nested without end, integers that no float can hold, and bytes."""
    waiting = [(value, key, 0)]
    while waiting:
        value, where, depth = waiting.pop()
        if depth > DEEPEST:
            raise InputError(f"is nested more than {DEEPEST} deep; check its dots and brackets", shortened(where))
        if isinstance(value, int) and value.bit_length() > LONGEST_INTEGER:
            raise InputError("the number is too large; check it", where or None)
        if isinstance(value, bytes):
            raise InputError("is bytes; give text or a number", where or None)
        if isinstance(value, Mapping):
            waiting += [(each, f"{where}.{name}" if where else str(name), depth + 1) for name, each in value.items()]
        elif isinstance(value, list | tuple):
            waiting += [(each, where, depth + 1) for each in value if not isinstance(each, float)]


def shortened(key: str) -> str:
    return key if len(key) <= 60 else key[:57] + "..."


def described(value: Any) -> str:
    """A short form for a message."""
    try:
        return " ".join(reprlib.repr(value).split())
    except ValueError:
        return "so large a number"


def as_path(value: Any, key: str) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise InputError(f"must be a path, not {described(value)}", key)
    return Path(value)
