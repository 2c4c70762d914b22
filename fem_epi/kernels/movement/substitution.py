"""Triangular solves on lanes, with the factor `(1 − E) / pivots (1 − F)ᵀ`, and E and F in the same compressed columns.

Most entries lie in runs of columns that share their rows. Taking such a panel at once reads each of those rows once
and not four times, and it is the reading that takes the time.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import register_jitable

from fem_epi.core.arrays import Array
from fem_epi.kernels.compiling.compiler import Like, Values
from fem_epi.kernels.compiling.lanes import load, store


class Factor(NamedTuple):
    """`entries` are those of E and `upper` those of F. For a symmetric matrix they are one array."""

    panels: Array
    starts: Array
    rows: Array
    entries: Array
    upper: Array
    pivots: Array


FACTOR_TYPE = types.NamedTuple([types.uint32[::1]] * 3 + [types.float64[::1]] * 3, Factor)
Triangular = Annotated[Factor, FACTOR_TYPE]
NO_FACTOR = Factor(*(np.zeros(0, kind) for kind in [np.uint32] * 3 + [float] * 3))


def panelled(solver: Any, like: Factor | None = None) -> tuple[Factor, Array]:
    """A QDLDL solver's factor, and the order of its nodes. It shares the pattern of one that it is `like`."""
    lower, pivots, order = solver.factors()
    entries = -lower.data
    if like:
        return like._replace(entries=entries, upper=entries, pivots=1 / pivots), order
    return as_factor(lower.indptr, lower.indices, entries, entries, 1 / pivots), order


def as_factor(starts: Array, rows: Array, entries: Array, upper: Array, pivots: Array) -> Factor:
    panels, starts, rows = (part.astype(np.uint32) for part in (find_panels(starts, rows), starts, rows))
    return Factor(panels, starts, rows, entries, upper, pivots)


def find_panels(starts: Array, rows: Array) -> Array:
    """The first column of each panel of 4, 2 or 1, and then the number of columns."""
    counts, columns = np.diff(starts), np.arange(len(starts) - 1)
    first_rows = np.append(rows, 0)[starts[:-1]]
    joins = (counts[:-1] == counts[1:] + 1) & (first_rows[:-1] == columns[1:])
    heads = np.flatnonzero(np.append(True, ~joins))
    lengths = np.diff(heads, append=len(columns))
    place, length = columns - np.repeat(heads, lengths), np.repeat(lengths, lengths)
    opens = (place % 4 == 0) | ((place % 4 == 2) & (place == length - 1))
    return np.append(columns[opens], len(columns))


@register_jitable
def substitute(like: Like, factor: Factor, x: Values) -> None:
    """Solves in place."""
    panels, starts, rows, entries, upper, pivots = factor
    one, two, three = np.uint32(1), np.uint32(2), np.uint32(3)
    for panel in range(len(panels) - 1):
        j, size = panels[panel], panels[panel + 1] - panels[panel]
        # Where each column's share of the common rows starts, and how many they are.
        last = starts[j + size - one]
        count, u = starts[j + size] - last, load(like, x, j)
        if size == 1:
            for k in range(last, last + count):
                store(x, rows[k], load(like, x, rows[k]) + entries[k] * u)
            continue
        a = starts[j] + size - one
        v = load(like, x, j + one) + entries[starts[j]] * u
        store(x, j + one, v)
        if size == 2:
            for k in range(count):
                row = rows[last + k]
                store(x, row, load(like, x, row) + entries[a + k] * u + entries[last + k] * v)
            continue
        b, c = starts[j + one] + two, starts[j + two] + one
        w = load(like, x, j + two) + entries[a - two] * u + entries[b - two] * v
        z = load(like, x, j + three) + entries[a - one] * u + entries[b - one] * v + entries[c - one] * w
        store(x, j + two, w)
        store(x, j + three, z)
        for k in range(count):
            row = rows[last + k]
            gain = entries[a + k] * u + entries[b + k] * v + entries[c + k] * w + entries[last + k] * z
            store(x, row, load(like, x, row) + gain)

    entries = upper
    for panel in range(len(panels) - 2, -1, -1):
        j, size = panels[panel], panels[panel + 1] - panels[panel]
        last = starts[j + size - one]
        count, u = starts[j + size] - last, load(like, x, j) * pivots[j]
        if size == 1:
            for k in range(last, last + count):
                u = u + entries[k] * load(like, x, rows[k])
            store(x, j, u)
            continue
        a, v = starts[j] + size - one, load(like, x, j + one) * pivots[j + one]
        if size == 2:
            for k in range(count):
                known = load(like, x, rows[last + k])
                u, v = u + entries[a + k] * known, v + entries[last + k] * known
        else:
            b, c = starts[j + one] + two, starts[j + two] + one
            w, z = load(like, x, j + two) * pivots[j + two], load(like, x, j + three) * pivots[j + three]
            for k in range(count):
                known = load(like, x, rows[last + k])
                u, v = u + entries[a + k] * known, v + entries[b + k] * known
                w, z = w + entries[c + k] * known, z + entries[last + k] * known
            w = w + entries[c - one] * z
            v = v + entries[b - one] * z + entries[b - two] * w
            u = u + entries[a - one] * z + entries[a - two] * w
            store(x, j + two, w)
            store(x, j + three, z)
        store(x, j + one, v)
        store(x, j, u + entries[starts[j]] * v)
