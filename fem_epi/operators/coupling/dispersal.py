"""Dispersal kernels: functions of distance with mass 1, on a line or in the plane."""

import math
from collections.abc import Hashable, Mapping
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_epi.core.arrays import Array, digest
from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.core.quadrature import Panels, merged, resolving_edges
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import choice, flag, positive
from fem_epi.operators.coupling.coupling import Coupling, Identity, Normalised, Reach

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

# Of the distance in widths.
SHAPES = {"gaussian": "exp(-(r/{0!r})**2/2)", "laplace": "exp(-r/{0!r})", "uniform": "r <= {0!r}"}
# The distances at which a kernel is looked at.
SHORTEST, LONGEST = 1e-9, 1e12
# An exponential tail underflows within 700 decay lengths. One that lasts this many times the bulk's distance is fat.
FATTEST = 1e4
# A fat tail may have no variance, so a preconditioner takes that within this many times the bulk's distance.
CORE = 30.0
# A sum is warned of if it loses more than this share beyond the border.
NOTED_LOSS = 0.02


class Dispersal(Reach):
    """`{ shape, width }`, or an expression or function of the distance `r`, which is scaled to mass 1.

    The width is the Gaussian's standard deviation along an axis, the Laplace kernel's decay length, or the uniform
    kernel's radius. The shape may also be an expression. With `normalise`, nothing is lost beyond the border.
    """

    def __init__(self, given: Any, key: str, data: Data) -> None:
        self.shape: str | None = None
        self.key, self.normalises = key, False
        self._density: Coefficient | None = None
        if isinstance(given, Mapping):
            refuse_unknown(given, ("shape", "width", "normalise"), key)
            with blame(f"{key}.normalise"):
                self.normalises = flag(given.get("normalise", False), key, data)
            shape = given.get("shape")
            if callable(shape) or (isinstance(shape, str) and not shape.isalpha()):
                if "width" in given:
                    raise InputError("is for a shape with a name; write the width in the expression", f"{key}.width")
                given = shape
        if isinstance(given, Mapping):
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
        if not len(present):
            raise InputError('has no mass; give { shape = "gaussian", width = 1 }, or a function of r that falls', key)
        if bulk * FATTEST > LONGEST:
            cure = "let it fall faster than 1/r, or use a larger unit of length"
            raise InputError(f"has most of its mass beyond a distance of {LONGEST / FATTEST:g}; {cure}", key)
        self.is_thin = bool(distances[present[-1]] <= FATTEST * bulk)
        if not self.is_thin and present[0] == 0 and values[0] * SHORTEST > 1e-3 * (values * distances).max():
            raise InputError('grows without bound as r goes to 0; give it a core, as in "1/(1 + (r/2)^2.6)"', key)
        self._bulk = float(bulk)
        self._farthest = float(distances[min(present[-1] + 1, len(distances) - 1)]) if self.is_thin else CORE * bulk

    def __call__(self, distance: Array) -> Array:
        """Not scaled."""
        return np.broadcast_to(self._function(r=distance.reshape(1, -1))[0], distance.size).reshape(distance.shape)

    def among(self, density: Coefficient | None) -> "Dispersal":
        """For a share of the hosts with that density, whose normalised mean weighs each place by its hosts."""
        if not self.normalises:
            return self
        weighted = copy(self)
        weighted._density = density
        return weighted

    def on(self, space: "Space") -> Coupling:
        # A model is declared without loading the compiler.
        from fem_epi.operators.coupling.convolution import Convolution, LongConvolution

        if space.is_one_place:
            return Identity(space)
        coupling = Convolution(self, space) if self.is_thin else LongConvolution(self, self._mass(space), space)
        return Normalised(coupling, self._weights(space, self._density)) if self.normalises else coupling

    def fingerprint(self, space: "Space") -> Hashable:
        values = self(np.geomspace(SHORTEST, LONGEST, 211)) if not self.is_thin else ()
        weights = self._weights(space, self._density) if self._density else ()
        return self.variance(space.mesh.dimension), digest(values, weights)

    def losses(self, space: "Space", density: Coefficient | None) -> list[str]:
        """A warning, if it takes much of what hosts with that density send out beyond the border."""
        if self.normalises:
            return []
        hosts = space.mass * self._weights(space, density)
        if (lost := 1 - hosts @ self.on(space)(np.ones(space.nodes)) / hosts.sum()) <= NOTED_LOSS:
            return []
        return [
            f"{self.key} loses {100 * lost:.2g} % of its sum beyond the border of the mesh, as if nobody lived there; "
            "with normalise = true in the kernel it loses nothing"
        ]

    @staticmethod
    def _weights(space: "Space", density: Coefficient | None) -> Array:
        return np.ones(space.nodes) * (density(space.sites)[:, 0] if density else 1.0)

    def _mass(self, space: "Space") -> float:
        """Of a fat tail, which goes on as a power beyond the distances that are looked at."""
        dimension, start = space.mesh.dimension, np.append(0, np.geomspace(SHORTEST, LONGEST, 211))

        def rings(distances: Array) -> Array:
            values = np.broadcast_to(self._function.unchecked(r=distances[None, :])[0], distances.shape)
            return np.nan_to_num(values) * 2 * (np.pi * distances) ** (dimension - 1)

        panels = Panels(resolving_edges(lambda distances: rings(distances)[None], start))
        inside, (before, last) = rings(panels.nodes) @ panels.weights, rings(LONGEST * np.array([1 / math.e, 1]))
        excess = math.log(before / last) - 1 if last > 0 else math.inf
        if excess > 1e-3:
            return float(inside + last * LONGEST / excess)
        if self.normalises:
            return float(
                rings(panels.nodes) @ (panels.weights * (panels.nodes < np.ptp(space.mesh.points) + self._bulk))
            )
        raise InputError(
            f"falls no faster than 1/r{'^2' * (dimension == 2)}, so its mass is infinite and cannot be scaled to 1; "
            'let it fall faster, or scale it to the domain, as in { shape = "1/(1 + r^1.5)", normalise = true }',
            self.key,
        )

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
        """Along one axis. Of a fat tail it is that of the core."""
        distances, shares = self._shares(dimension)
        return float(shares @ distances**2) / dimension

    def reach(self, dimension: int, left_out: float) -> float:
        if not self.is_thin:
            return super().reach(dimension, left_out)
        distances, shares = self._shares(dimension)
        return float(distances[np.cumsum(shares[::-1])[::-1] > left_out][-1]) * 1.01

    def moment(self, rate: float, dimension: int) -> float:
        """`∫ exp(−rate y₁) K(y) dy`, which may be infinite."""
        from scipy.special import i0e

        if not self.is_thin:
            return super().moment(rate, dimension)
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
