"""How counts scatter about their mean: as Poisson's, as the negative binomial, or as the normal distribution."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from fem_epi.core.arrays import Array
from fem_epi.studies.fitting.sources import NEGATIVE_BINOMIAL, NORMAL

# Is added to a mean count, so that a case where the model has none is very unlikely, but not impossible.
LEAST_COUNT = 1e-9


@dataclass(frozen=True)
class Noise:
    """`scale` is the sd of a normal error. For others the variance is `mean + scale * mean**2`, and Poisson's has 0."""

    error: str
    scale: float = 0.0

    @property
    def scale_name(self) -> str | None:
        """None if there is nothing to estimate."""
        return {NORMAL: "sd", NEGATIVE_BINOMIAL: "dispersion"}.get(self.error)

    def variance(self, mean: Array) -> Array:
        if self.error == NORMAL:
            return np.full(np.shape(mean), self.scale**2)
        return _positive(mean) * (1 + self.scale * _positive(mean))

    def deviance(self, seen: Array, mean: Array) -> Array:
        """−2 log likelihood, less that of a perfect fit."""
        if self.error == NORMAL:
            return ((seen - mean) / self.scale) ** 2
        mean = _positive(mean)
        gap = rest = seen - mean
        if self.scale:
            rest = (seen + 1 / self.scale) * np.log1p(np.maximum(gap / (mean + 1 / self.scale), 1e-16 - 1))
        return 2 * np.abs(special.xlog1py(seen, np.maximum(gap / mean, 1e-16 - 1)) - rest)

    def log_density(self, seen: Array, mean: Array) -> Array:
        if self.error == NORMAL:
            return -self.deviance(seen, mean) / 2 - math.log(self.scale * math.sqrt(2 * math.pi))
        mean = _positive(mean)
        if not self.scale:
            return special.xlogy(seen, mean) - mean - special.gammaln(seen + 1)
        size, some = 1 / self.scale, np.maximum(seen, 1)
        ways = np.where(seen > 0, -np.log(some) - special.betaln(some, size), 0.0)
        return ways - seen * np.log1p(size / mean) - size * np.log1p(mean / size)

    def log_chance(self, low: Array, high: Array, mean: Array) -> Array:
        """Of a count from `low` to `high`. It is worked out in the nearer tail, where nothing cancels."""
        is_above, below = low > mean, low - (self.error != NORMAL)
        tail = partial(self._tail, mean=mean, is_upper=is_above)
        with np.errstate(divide="ignore"):
            chance = np.log(np.abs(tail(high) - tail(below)))
        # So far out that this underflows, the nearest count has nearly all of the chance.
        nearest = self.log_density(np.clip(mean.round(), low, high), mean)
        return np.minimum(np.where(chance > -650, chance, np.minimum(nearest, -650)), 0)

    def _tail(self, count: Array, mean: Array, is_upper: Array) -> Array:
        """The chance of more than that count where it `is_upper`, and else of that count at most."""
        if self.error == NORMAL:
            return special.ndtr(np.where(is_upper, -1, 1) * (count - mean) / self.scale)
        mean, safe = _positive(mean), count.clip(0, 1e15) + 1
        if self.scale:
            size = 1 / self.scale
            lower, upper = (
                special.betainc(size, safe, size / (size + mean)),
                special.betainc(safe, size, mean / (size + mean)),
            )
        else:
            lower, upper = special.gammaincc(safe, mean), special.gammainc(safe, mean)
        return np.where(count < 0, is_upper, np.where(is_upper, upper, lower))

    def drawn(self, mean: Array, generator: np.random.Generator, parts: Array | float = 1.0) -> Array:
        """Counts with those means, each the sum of so many `parts` that scatter independently."""
        if self.error == NORMAL:
            return generator.normal(mean, self.scale * np.sqrt(parts))
        rates = np.maximum(mean, 0)
        return generator.poisson(
            generator.gamma(parts / self.scale, rates * self.scale / parts) if self.scale else rates
        )


def _positive(mean: Array) -> Array:
    return np.maximum(mean, 0) + LEAST_COUNT
