"""Which names of `[data]` a problem uses."""

import contextlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fem_epi.data.expressions.spelling import named_in

# In an entry that reads a file, these name its parts.
HEADINGS = ("column", "time", "region", "by", "variable", "raster", "table")


def names_used(values: Any, data: Mapping[str, Any]) -> set[str]:
    """The names in `data` that the expressions and functions among `values` read, at any depth and through each other.

    Both are as the user gave them.
    """
    used: set[str] = set()
    waiting = [values]
    while waiting:
        found = named_in(" ".join(_texts(waiting.pop())), data) - used
        used |= found
        waiting += [data[name] for name in found]
    return used


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for name, each in value.items():
            if name not in HEADINGS or not {"table", "raster"} & set(value):
                yield from _texts(each)
    elif isinstance(value, np.ndarray):
        yield from _texts(value.tolist() if value.dtype.kind in "OU" else None)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _texts(each)
    elif callable(value):
        with contextlib.suppress(TypeError, ValueError):
            yield from inspect.signature(value).parameters
