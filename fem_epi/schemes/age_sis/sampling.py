"""A few of the nodes or times, for looking at a rate before the work."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.sites import Sites
from fem_epi.fem.space import Space

SAMPLED_NODES = 200


def some(values: Array, count: int) -> Array:
    """At most `count` of them, evenly spread, with the first and last."""
    return values[np.unique(np.linspace(0, len(values) - 1, count).astype(int))]


def some_sites(space: Space) -> Sites:
    return Sites(space.mesh, some(np.flatnonzero(~space.fixed), SAMPLED_NODES))
