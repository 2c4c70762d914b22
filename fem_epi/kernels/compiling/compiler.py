"""Compiles a function on lanes when it is first needed at each width, and keeps the code on disk."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, get_type_hints

import numpy as np
from numba import types

from fem_epi.core.arrays import Array
from fem_epi.core.threads import over_rows
from fem_epi.kernels.compiling.cache import compiled

WIDEST = 16
# The doubles in a cache line.
LINE = 8
# A little above the subnormal numbers, which are slow and have lost their digits.
SMALLEST = 1e-290

Like = tuple[float, ...]
Block = Annotated[Array, types.Array(types.float64, 2, "A", readonly=True)]
Target = Annotated[Array, types.Array(types.float64, 2, "A")]
Values = Annotated[Array, types.float64[::1]]
Indices = Annotated[Array, types.uint32[::1]]
Whole = Annotated[Array, types.int64[:, ::1]]

_PLAIN = {float: types.float64, int: types.int64, bool: types.boolean}
_private = threading.local()


class CompiledLoop:
    """`loop[width](...)` calls the function, whose annotations are its signature, without its first argument."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: dict[int, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __getitem__(self, width: int) -> Callable[..., Any]:
        with self._lock:
            if width not in self._compiled:
                self._compiled[width] = partial(self._compile(width), (0.0,) * width)
        return self._compiled[width]

    def on_rows(self, shape: tuple[int, ...], *arguments: Any) -> None:
        """For blocks of that shape, with threads sharing the rows. The function's last arguments bound its share."""
        over_rows(partial(self[width_for(shape[1])], *arguments), *shape)

    def _compile(self, width: int) -> Any:
        hints = get_type_hints(self._function, include_extras=True)
        others = [
            _PLAIN.get(hint) or hint.__metadata__[0] for name, hint in hints.items() if name not in ("like", "return")
        ]
        signature = (types.UniTuple(types.float64, width), *others)
        return compiled(self._function, signature, f"w{width}", nogil=True, error_model="numpy")


def width_for(lanes: int, widths: tuple[int, ...] = (1, 8, WIDEST)) -> int:
    return next((width for width in widths if width >= lanes), WIDEST)


def aligned(*shape: int, by_rows: bool = False) -> Array:
    """Zeros that start on a cache line, or each of whose rows does. A vector across two lines is slow to store."""
    whole = (*shape[:-1], LINE * -(-shape[-1] // LINE)) if by_rows else shape
    raw = np.zeros(math.prod(whole) + LINE)
    return raw[-raw.ctypes.data // 8 % LINE :][: math.prod(whole)].reshape(whole)[..., : shape[-1]]


def workspace(size: int) -> Array:
    """This thread's scratch array, on a cache line. Fresh memory for each call would cost more than a solve."""
    if len(getattr(_private, "scratch", ())) < size:
        _private.scratch = aligned(size)
    return _private.scratch


def as_block(values: Any) -> Array:
    """Two axes, with adjacent columns, as `take` needs."""
    block = np.atleast_2d(np.asarray(values, float))
    return block if block.strides[1] == 8 or block.shape[1] == 1 else np.ascontiguousarray(block)


def columns(block: Array, lanes: slice) -> Array:
    """Some lanes of a block, which may hold one value for all."""
    return block if block.shape[1] == 1 else block[:, lanes]
