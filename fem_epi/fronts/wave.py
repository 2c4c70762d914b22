"""A wave problem in the moving frame `z = x − ct`, and its differences on a uniform grid. Ahead is to the right."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array

# Of order 5 and 6, on the offsets −3 to 3. The first leans upwind, so a species that does not diffuse needs no more.
FIRST = np.array([0, 3, -30, -20, 60, -15, 2]) / 60
SECOND = np.array([2, -27, 270, -490, 270, -27, 2]) / 180
# A cubic spline all but forgets the points that are this many away.
SPLINE_REACH = 20


@dataclass(frozen=True)
class Integral:
    """A convolution of one species, by its Fourier symbol.

    `1 / (1 − drift ∂ − spread ∂²)`, times the symbol at 0, is near enough to precondition it.
    """

    source: int
    symbol: Callable[[Array], Array]
    drift: float
    spread: float


@dataclass(frozen=True)
class WaveProblem:
    """`diffusion u'' + advection u' + react(fields) = 0` for each species; fields are the species, then the integrals.

    Each species nears its value `ahead` at its own rate in `decays`, and the `infected` ones at `decay_rate`. The first
    of those pins the wave, by its size in the tail. `guess` gives the species at any z, with the front near 0.
    `reach` bounds the distance that the integrals see, and `pace` is a typical rate of each species' reaction.

    A bistable wave has its state `behind` given, and its speed is an unknown. Then `advection` and the rates of decay
    are only guesses, and the first infected species pins the wave by its value at z = 0.
    """

    diffusion: Array
    advection: Array
    pace: Array
    react: Callable[[Array], Array]
    integrals: Sequence[Integral]
    ahead: Array
    decays: Array
    infected: Sequence[int]
    decay_rate: float
    guess: Callable[[Array], Array]
    reach: float
    behind: Array | None = None


class Line:
    """Beyond the left end a field stays as it is. Beyond the right it decays to its value ahead."""

    def __init__(self, left: float, right: float, spacing: float, reach: float) -> None:
        from scipy.fft import next_fast_len
        from scipy.special import erfc

        self.spacing = spacing
        self.z = right - spacing * np.arange(math.ceil((right - left) / spacing), -1, -1)
        pad = math.ceil(reach / spacing)
        self._length = next_fast_len(len(self.z) + 2 * pad + 120, real=True)
        self.frequencies = 2 * np.pi * np.fft.rfftfreq(self._length, spacing)
        # Round the back of the FFT's circle, the right end's values blend smoothly into the left end's.
        self._beyond = spacing * np.arange(1, self._length - len(self.z) + 1)
        self._blend = erfc((self._beyond.mean() - self._beyond) / (10 * spacing)) / 2

    def differences(self, diffusion: float, advection: float, decay: float) -> tuple[sparse.csr_array, Array]:
        """The matrix on the grid, and the column that multiplies the last value from which the right side decays."""
        count, stencil = len(self.z), self._stencil(diffusion, advection)
        rows, columns = np.repeat(np.arange(count), 7), (np.arange(count)[:, None] + np.arange(-3, 4)).ravel()
        entries, beyond = np.tile(stencil, count), columns - (count - 1)
        inner = beyond <= 0
        matrix = sparse.csr_array((entries[inner], (rows[inner], np.maximum(columns[inner], 0))), shape=(count, count))
        return matrix, np.bincount(
            rows[~inner], entries[~inner] * np.exp(-decay * self.spacing * beyond[~inner]), count
        )

    def held_left(self, diffusion: float, advection: float) -> Array:
        """The part of the matrix's first column that stands for the values beyond the left end."""
        column = np.zeros(len(self.z))
        column[:3] = np.cumsum(self._stencil(diffusion, advection)[:3])[::-1]
        return column

    def _stencil(self, diffusion: float, advection: float) -> Array:
        first = FIRST if advection >= 0 else -FIRST[::-1]
        return diffusion * SECOND / self.spacing**2 + advection * first / self.spacing

    def convolve(self, symbol: Array, values: Array, last: float, decay: float) -> Array:
        """`values` are counted from the value ahead, and go on to the right as `last exp(−decay z)`."""
        outside = (1 - self._blend) * last * np.exp(-decay * self._beyond) + self._blend * values[0]
        return np.fft.irfft(symbol * np.fft.rfft(np.concatenate([values, outside])), self._length)[: len(values)]


def crossing(z: Array, values: Array, level: float) -> float:
    """The rightmost place where the values pass the level."""
    from scipy.interpolate import CubicSpline
    from scipy.optimize import brentq

    passes = np.flatnonzero(np.diff(values > level))
    if not len(passes):
        return math.nan
    near = slice(max(passes[-1] - SPLINE_REACH, 0), passes[-1] + SPLINE_REACH + 2)
    spline = CubicSpline(z[near], values[near] - level)
    return float(brentq(spline, z[passes[-1]], z[passes[-1] + 1], xtol=1e-12 * (z[1] - z[0])))


def peak(values: Array) -> float:
    """The greatest value, between the grid points too."""
    from scipy.interpolate import CubicSpline

    top = int(values.argmax())
    near = np.arange(max(top - SPLINE_REACH, 0), min(top + SPLINE_REACH + 1, len(values)))
    around = np.linspace(max(top - 1, 0), min(top + 1, len(values) - 1), 201)
    return float(CubicSpline(near, values[near])(around).max())


def approach_rate(diffusion: float, speed: float, slope: float, decay_rate: float) -> float:
    """At which an uninfected species, whose reaction has that slope, nears its value ahead: its own or the tail's."""
    if diffusion == 0:
        return decay_rate
    return min(decay_rate, (speed + math.sqrt(max(speed**2 - 4 * diffusion * slope, 0))) / (2 * diffusion))
