"""Dispersal kernels: functions of distance with mass 1, on a line or in the plane."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.core.quadrature import Panels, merged, resolving_edges
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import choice, positive
from fem_epi.operators.coupling.coupling import Coupling, Identity, Reach

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

# Of the distance in widths.
SHAPES = {"gaussian": "exp(-(r/{0!r})**2/2)", "laplace": "exp(-r/{0!r})", "uniform": "r <= {0!r}"}
# The distances at which a kernel is looked at.
SHORTEST, LONGEST = 1e-9, 1e12
# An exponential tail underflows within 700 decay lengths. One that lasts this many times the bulk's distance is fat.
FATTEST = 1e4


class Dispersal(Reach):
    """`{ shape, width }`, or an expression or function of the distance `r`, which is scaled to mass 1.

    The width is the Gaussian's standard deviation along an axis, the Laplace kernel's decay length, or the uniform
    kernel's radius.
    """

    def __init__(self, given: Any, key: str, data: Data) -> None:
        self.shape: str | None = None
        if isinstance(given, Mapping):
            refuse_unknown(given, ("shape", "width"), key)
            with blame(f"{key}.shape"):
                self.shape = choice(*SHAPES)(given.get("shape"), key, data)
            with blame(f"{key}.width"):
                self._width = positive(given.get("width"), key, data)
            if not 10 * SHORTEST <= self._width <= LONGEST / FATTEST:
                limits = f"between {10 * SHORTEST:g} and {LONGEST / FATTEST:g}"
                raise InputError(
                    f"is {self._width:g}, but must be {limits}; use another unit of length", f"{key}.width"
                )
            given = SHAPES[self.shape].format(self._width)
        self._function = Coefficient(given, key, "r", data)
        if not self._function.depends_on("r"):
            cure = 'give { shape = "gaussian", width = 1 }, or an expression in r such as "exp(-r/2)"'
            raise InputError(f"does not fall with the distance r; {cure}", key)
        distances = np.geomspace(SHORTEST, LONGEST, 2101)
        values = np.nan_to_num(np.broadcast_to(self._function.unchecked(r=distances[None, :])[0], distances.shape))
        bulk, present = distances[np.argmax(values * distances)], np.flatnonzero(values > 1e-280 * values.max())
        if not len(present) or distances[present[-1]] > FATTEST * bulk:
            cure = '{ shape = "gaussian", width = 1 }, or a function of r that falls at least exponentially'
            raise InputError(f"has no mass, or so fat a tail that fronts have no finite speed; give {cure}", key)
        if present[-1] + 1 == len(distances):
            raise InputError(f"reaches beyond a distance of {LONGEST:g}; use a larger unit of length", key)
        self._bulk, self._farthest = float(bulk), float(distances[present[-1] + 1])

    def __call__(self, distance: Array) -> Array:
        """Not scaled."""
        return np.broadcast_to(self._function(r=distance.reshape(1, -1))[0], distance.size).reshape(distance.shape)

    def on(self, space: "Space") -> Coupling:
        # A model is declared without loading the compiler.
        from fem_epi.operators.coupling.convolution import Convolution

        return Identity(space) if space.is_one_place else Convolution(self, space)

    def fingerprint(self, space: "Space") -> float:
        return self.variance(space.mesh.dimension)

    @cached_property
    def _panels(self) -> Panels:
        start = merged(np.linspace(0, self._farthest, 400), np.linspace(0, min(8 * self._bulk, self._farthest), 40))
        return Panels(resolving_edges(lambda distance: self(distance)[None], start))

    def _shares(self, dimension: int) -> tuple[Array, Array]:
        """Distances, and the share of the mass at each."""
        distances = self._panels.nodes
        shares = self(distances) * self._panels.weights * distances ** (dimension - 1)
        return distances[shares > 0], shares[shares > 0] / shares.sum()

    def variance(self, dimension: int) -> float:
        """Along one axis."""
        distances, shares = self._shares(dimension)
        return float(shares @ distances**2) / dimension

    def reach(self, dimension: int, left_out: float) -> float:
        """The distance beyond which no more than that share lies."""
        distances, shares = self._shares(dimension)
        return float(distances[np.cumsum(shares[::-1])[::-1] > left_out][-1]) * 1.01

    def moment(self, rate: float, dimension: int) -> float:
        """`∫ exp(−rate y₁) K(y) dy`, which may be infinite."""
        from scipy.special import i0e

        if self.shape == "gaussian":
            return math.exp(min((self._width * rate) ** 2 / 2, 700))
        if self.shape == "laplace":
            return (1 - (self._width * rate) ** 2) ** (-(dimension + 1) / 2) if self._width * rate < 1 else math.inf
        distances, shares = self._shares(dimension)
        mean = (1 + np.exp(-2 * rate * distances)) / 2 if dimension == 1 else i0e(rate * distances)
        return float(np.exp(np.minimum(np.log(shares) + rate * distances, 600)) @ mean)

    def transform(self, frequencies: Array, dimension: int) -> Array:
        """The Fourier transform along one axis."""
        from scipy.special import j0

        if self.shape == "gaussian":
            return np.exp(-((self._width * frequencies) ** 2) / 2)
        if self.shape == "laplace":
            return (1 + (self._width * frequencies) ** 2) ** (-(dimension + 1) / 2)
        distances, shares = self._shares(dimension)
        distances, shares, wave = distances[shares > 1e-20], shares[shares > 1e-20], np.cos if dimension == 1 else j0
        return np.concatenate([wave(part[:, None] * distances) @ shares for part in np.array_split(frequencies, 32)])
