"""Calls of routines, listed beforehand, which one compiled loop then makes without Python.

A compiled routine is `f(table, cells, count, first, last)`, of two addresses and three whole numbers. It works on
`count` cells, which are rows of three indices, and on the nodes from `first` to `last`. Its table starts with its own
address, and goes on with whatever it needs. In Python a routine is a callable that takes the cells, and has that
`table` if it is compiled. A compiled one that mixes the nodes has `is_local` false.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from fem_epi.core.arrays import Array
from fem_epi.core.threads import over_rows
from fem_epi.kernels.compiling.cache import machine_code
from fem_epi.kernels.compiling.emitter import Function, Value

# A routine's work on one node of one cell, in the entries that `over_rows` counts.
ENTRIES = 4
_ROUTINE = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 6)


class Calls(NamedTuple):
    """Of one routine. Cells that follow each other at one time, a whole number, are one call."""

    routine: Callable[[Array], Any]
    times: Array
    cells: Array

    def in_order(self) -> "Calls":
        """By their times, so that each time has one call."""
        if (self.times[:-1] <= self.times[1:]).all():
            return self
        order = np.argsort(self.times, kind="stable")
        return Calls(self.routine, self.times[order], self.cells[order])


class Schedule:
    """Makes the calls by their times, and at one time in the order of the `parts`; or all in reverse.

    Threads share the nodes if all the routines are local. One that `is_one_call` has neither threads nor Python in it.
    """

    def __init__(self, parts: Sequence[Calls], nodes: int, backwards: bool = False) -> None:
        self._parts = [each._replace(cells=np.ascontiguousarray(each.cells, np.int64)) for each in parts]
        found = [np.zeros((0, 6), np.int64)]
        for number, (routine, times, cells) in enumerate(self._parts):
            table, firsts = getattr(routine, "table", np.zeros(1)), np.diff(times, prepend=times[:1] - 1).nonzero()[0]
            call = (
                table.ctypes.data * bool(table[0]),
                cells.ctypes.data + 24 * firsts,
                np.diff(firsts, append=len(times)),
            )
            found.append(np.column_stack(np.broadcast_arrays(*call, times[firsts], number, firsts)).astype(np.int64))
        lines = np.concatenate(found)
        lines = lines[np.argsort(lines[:, 3], kind="stable")[:: -1 if backwards else 1]]
        self._lines, self._actions = np.ascontiguousarray(lines[:, :3]), list[Callable[[], Any]]()
        are_local = all(getattr(each.routine, "is_local", True) for each in parts)
        done, start = np.append(0, np.cumsum(lines[:, 2])), 0
        loop, address = from_python(machine_code(_write_loop, 5)), self._lines.ctypes.data
        for pause in [*np.flatnonzero(lines[:, 0] == 0).tolist(), len(lines)]:
            if pause > start:
                run, count = partial(loop, 0, address + 24 * start, pause - start), int(done[pause] - done[start])
                self._actions.append(partial(over_rows, run, nodes, ENTRIES * count * are_local))
            if pause < len(lines):
                _, _, count, _, number, first = lines[pause].tolist()
                routine, _, cells = self._parts[number]
                self._actions.append(partial(routine, cells[first : first + count]))
            start = pause + 1
        self.is_one_call = bool(lines[:, 0].all()) and not are_local

    def __call__(self) -> None:
        for action in self._actions:
            action()


def as_cells(*indices: Any) -> Array:
    """From up to three indices, which broadcast. The others are 0."""
    cells = np.zeros((*np.broadcast(*indices, 0).shape, 3), np.int64)
    for axis, each in enumerate(indices):
        cells[..., axis] = each
    return cells.reshape(-1, 3)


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


def _write_loop(function: Function) -> None:
    """A routine itself, whose cells are calls: a table, its cells and their count."""
    _, lines, count, first, last = function.arguments
    with function.loop(0, count) as line:
        table, cells, size = ((lines + 24 * line + 8 * k).load() for k in range(3))
        table.load().call(table, cells, size, first, last)
    function.give(count)
