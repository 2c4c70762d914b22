"""A rate's mean over intervals of age, so that a band narrower than a step still counts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.jumps import band_edges
from fem_epi.data.sites import Sites


def with_jumps(edges: Array, jumps: Sequence[float] | Array, apart: float) -> Array:
    """Leaves out the jumps that lie outside the edges, or no further than `apart` from one."""
    inner = np.unique([each for each in jumps if edges[0] < each < edges[-1]])
    above = np.searchsorted(edges, inner)
    return np.union1d(edges, inner[np.minimum(edges[above] - inner, inner - edges[above - 1]) > apart])


def pieces_between(edges: Array, breaks: Sequence[float] | Array) -> tuple[Array, Array, Array]:
    """Cuts intervals at the breaks. Gives each piece's middle and share, and each interval's first piece."""
    cuts = with_jumps(edges, breaks, 1e-9 * np.diff(edges).min())
    middles = (cuts[:-1] + cuts[1:]) / 2
    shares = np.diff(cuts) / np.diff(edges)[np.searchsorted(edges, middles) - 1]
    return middles, shares, np.searchsorted(cuts, edges[:-1])


def age_means(rate: Coefficient, edges: Array, sites: Sites | None, jumps: Sequence[float] = (), **at: Any) -> Array:
    """As (intervals, sites, the last axis of `at`), in which an axis that the rate does not vary along has length 1.

    It is the midpoint rule on each piece between the bands of the rate's tables and any other `jumps`.
    """
    middles, shares, firsts = pieces_between(edges, [*band_edges(rate), *jumps])
    values = rate(sites, a=middles[:, None, None], **at)
    values = values.reshape((1,) * (3 - values.ndim) + values.shape)
    if len(values) == 1 or len(middles) == len(firsts):
        return values
    return np.add.reduceat(values * shares[:, None, None], firsts)
