"""The array type, and small helpers on it."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and 0 where there is nothing to divide by."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom != 0)


def row_sums(weights: Array, values: Array) -> Array:
    """Of `weights * values`. One row of weights may serve all rows."""
    return values @ weights[0] if len(weights) == 1 else np.einsum("nk,nk->n", weights, values)


def digest(*arrays: Any) -> str:
    """A short fingerprint of the arrays' contents."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(np.ascontiguousarray(array, dtype=float).tobytes())
    return hashed.hexdigest()[:16]
