"""Knows a Python function by its values on the problem, since its code does not show the data that it reads."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.models.model import Model
from fem_epi.operators.space import Space

# Enough points that a change over a thousandth of the ages is met dozens of times.
POINTS = 40_000
# A variable without a bound, such as a density, is tried up to each of these, since a function may fail beyond one.
SCALES = np.geomspace(1e-3, 1e6, 40)
# Multiples of these, modulo 1, fill a cube evenly (Kronecker's sequence), and are the same on every machine.
STRIDES = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53]) % 1


class Probe:
    """`end_time` is that of a run in time. A function is tried at all nodes, at ages up to `max_age` and up to then."""

    def __init__(self, model: Model, space: Space | None, end_time: float | None) -> None:
        self.model, self.space, self.end_time = model, space, end_time
        oldest = getattr(model, "max_age", None) or math.inf
        self._ends = {"a": oldest, "b": oldest, "t": end_time or getattr(model, "period", None) or math.inf}

    def __call__(self, function: Callable[..., Any]) -> list[float] | None:
        """A few averages, of which a change in any value moves each. None if it cannot be evaluated."""
        rates = [each for each in _rates_in(self.model, set()) if each.given is function]
        try:
            variables = "ax" if hasattr(self.model, "max_age") else "x"
            rate = rates[0] if rates else Coefficient(function, "initial", variables, self.model.data)
            values = self._values(rate)
        except Exception:  # A user's function may fail in any way, which the solver reports if it matters.
            return None
        return _averages(values) if np.isfinite(values).any() else None

    def _values(self, rate: Coefficient) -> Array:
        names = sorted(rate.variables - {"x"})
        sites = self.space._pointwise.sites if self.space and rate.depends_on("x") else None
        ends = [self._ends.get(name, math.inf) for name in names]
        scales = SCALES if math.inf in ends else np.ones(1)
        rows = len(sites) if sites else 1
        shape = (rows, math.ceil(POINTS / len(scales) / rows) if names else 1)
        found = []
        for number, scale in enumerate(scales):
            shares = [_spread(math.prod(shape), k, number).reshape(shape) for k in range(len(names))]
            at = {
                n: share * (scale if end == math.inf else end)
                for n, share, end in zip(names, shares, ends, strict=True)
            }
            found.append(np.broadcast_to(_tried(rate, sites, at), shape))
        return np.ravel(found)


def _tried(rate: Coefficient, sites: Sites | None, at: Mapping[str, Array]) -> Any:
    try:
        return rate.unchecked(sites, **at)
    except ValueError:
        return np.nan


def _spread(count: int, axis: int, batch: int = 0) -> Array:
    stride = STRIDES[axis % len(STRIDES)] / (1 + axis // len(STRIDES))
    return (np.arange(1, count + 1) + batch * count) * stride % 1


def _averages(values: Array) -> list[float]:
    """The typical size, and weighted means of the values once they are squeezed into (1, 3), so that all count."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    typical = float(np.median(sizes)) if len(sizes) else 1.0
    with np.errstate(all="ignore"):
        squeezed = np.nan_to_num(2 + values / (np.abs(values) + typical))
    return [typical, *(float(np.mean(squeezed * _spread(len(values), axis))) for axis in (13, 14, 15))]


def _rates_in(value: Any, seen: set[int]) -> Iterator[Coefficient]:
    """Wherever a model keeps them."""
    if isinstance(value, Coefficient):
        yield value
    elif id(value) not in seen:
        ours = isinstance(value, Model) or type(value).__module__.startswith("fem_epi.")
        parts = getattr(value, "__dict__", {}) if ours else value
        if isinstance(parts, dict | list | tuple):
            seen.add(id(value))
            for each in parts.values() if isinstance(parts, dict) else parts:
                yield from _rates_in(each, seen)
