"""The type of a table of whole numbers, for `factors`."""

from fem_epi.kernels.compiler import Whole

__all__ = ["Whole"]
