"""The bands of age by which fields are given."""

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError

MOST_BANDS = 200


def output_bands(bands: int | list[float], oldest: float) -> tuple[Array, list[str]]:
    """From `[output] age_bands`: their edges, and the ending of each one's fields."""
    if (bands if isinstance(bands, int) else len(bands)) > MOST_BANDS:
        raise InputError(f"asks for more than {MOST_BANDS} bands; use age_grid = true instead", "output.age_bands")
    if isinstance(bands, int):
        edges = np.linspace(0, oldest, bands + 1)
    else:
        edges = np.array([0, *(edge for edge in bands if 0 < edge < oldest * (1 - 1e-9)), oldest])
    return edges, [f"_age_{low:g}_to_{high:g}" for low, high in zip(edges, edges[1:], strict=False)]
