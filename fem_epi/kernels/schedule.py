"""Calls of routines, listed beforehand, which one compiled loop then makes without Python.

A compiled routine is `f(table, cells, count, first, last)`, of two addresses and three whole numbers. It works on
`count` cells, which are rows of three indices, and on the nodes from `first` to `last`. Its table starts with its own
address, and goes on with whatever it needs.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.extending import intrinsic

from fem_epi.kernels.emitter import Value

_ROUTINE = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 6)


@cache
def from_python(address: int) -> Callable[[int, int, int, int, int], int]:
    """The routine at that address. Other threads may run while it does."""
    return _ROUTINE(address)


@intrinsic
def from_numba(typing: Any, table: Any, cells: Any, count: Any, first: Any, last: Any) -> Any:
    """Calls the routine with that table."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = [Value(builder, each) for each in arguments]
        values[0].load().call(*values)

    return types.void(*[types.int64] * 5), build
