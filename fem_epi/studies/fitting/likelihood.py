"""The likelihood of the observations, and the uncertainty that it leaves in the estimates."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, gammaln, stdtrit, xlogy

from fem_epi.core.arrays import Array
from fem_epi.studies.fitting.noise import Noise
from fem_epi.studies.fitting.sources import NORMAL, POISSON
from fem_epi.studies.fitting.table import Observation

# The normal quantile of a 95 % interval.
QUANTILE = 1.959964
# A predicted share is held this far from 0 and 1, where its likelihood would vanish.
LEAST_SHARE = 1e-12
# Directions whose singular value is below this share of the largest are lost in the differences' own error.
FLAT = 3e-5
# A key takes part in a flat direction from this share of it on.
INVOLVED = 0.05
# A count is near enough to normal from this variance on. Smaller surveys are pooled, into so many groups at most.
LEAST_VARIANCE, MOST_POOLS = 4.0, 20
# The logarithms of the dispersions that are tried, and of the sds as shares of the residuals' own.
DISPERSIONS, DEVIATIONS = np.arange(-18.0, 8, 2), np.arange(-3.0, 4)
# Residuals run in streaks if their correlation with the next is above this, and so many times its standard error.
STREAKS, SIGNIFICANT = 0.3, 3.1


class Likelihood:
    """`noises` has that of each table of counts, by its key. Their scales start as guesses; see `estimated`."""

    def __init__(self, observations: Sequence[Observation]) -> None:
        self.values = np.array([each.value for each in observations])
        self._tested = np.array([each.tested or 0.0 for each in observations])
        self._sd = np.array([each.sd or 1.0 for each in observations])
        self._observations = observations
        self.noises = {each.key: Noise(each.error, float(each.error == NORMAL)) for each in observations if each.error}
        tables = np.array([each.key if each.error else "" for each in observations])
        self._rows = {key: np.flatnonzero(tables == key) for key in self.noises}
        self._low, self._high = np.array([each.censored or (each.value, each.value) for each in observations]).T
        self._is_censored = self._low < self._high
        self._is_estimated = np.isin(tables, [key for key, noise in self.noises.items() if noise.scale_name])
        self._is_whole = (self._tested > 0) | np.isin(tables, [k for k, n in self.noises.items() if n.error != NORMAL])

    def residuals(self, predicted: Array) -> Array:
        """Deviance residuals, of the sign of observed less predicted. Their squares add up to −2 log likelihood, less
        that of a perfect fit. That of a censored count is negative if it has no lower bound, and else positive.
        """
        gap = self.values - predicted
        found = gap / self._sd
        if self._tested.any():
            deviance = _binomial_deviance(np.where(self._tested > 0, self.values, 0.5), predicted, self._tested)
            found = np.where(self._tested > 0, np.sign(gap) * np.sqrt(deviance), found)
        for key, rows in self._rows.items():
            noise, vague = self.noises[key], rows[self._is_censored[rows]]
            found[rows] = np.sign(gap[rows]) * np.sqrt(noise.deviance(self.values[rows], predicted[rows]))
            if len(vague):
                chance = noise.log_chance(self._low[vague], self._high[vague], predicted[vague])
                found[vague] = np.where(self._low[vague] > 0, 1, -1) * np.sqrt(-2 * chance)
        return found

    def logarithm(self, predicted: Array) -> float:
        """Of the likelihood, with all its constants."""
        positive, negative = self.values * self._tested, (1 - self.values) * self._tested
        ways = gammaln(self._tested + 1) - gammaln(positive + 1) - gammaln(negative + 1)
        perfect = ways + xlogy(positive, self.values) + xlogy(negative, 1 - self.values)
        terms = np.where(self._tested > 0, perfect, -np.log(self._sd * math.sqrt(2 * math.pi)))
        terms -= self.residuals(predicted) ** 2 / 2
        for key, rows in self._rows.items():
            terms[rows] = self._log_terms(self.noises[key], rows, predicted)
        return float(terms.sum())

    def _log_terms(self, noise: Noise, rows: Array, predicted: Array) -> Array:
        terms, is_vague = noise.log_density(self.values[rows], predicted[rows]), self._is_censored[rows]
        if is_vague.any():
            vague = rows[is_vague]
            terms[is_vague] = noise.log_chance(self._low[vague], self._high[vague], predicted[vague])
        return terms

    def estimated(self, predicted: Array, slopes: Array | None = None) -> "Likelihood":
        """A copy with the likeliest dispersion or sd of each table, if these are the true means.

        With the predictions' `slopes` by the keys, it allows for their having been fitted, by Cox and Reid's
        adjustment. For a normal error that divides the sum of squares by the degrees of freedom.
        """
        found = copy.copy(self)
        found.noises = dict(self.noises)
        for key in [key for key, noise in self.noises.items() if noise.scale_name]:
            found.noises[key] = found._likeliest(key, predicted, slopes)
        return found

    def _likeliest(self, key: str, predicted: Array, slopes: Array | None) -> Noise:
        from scipy.optimize import minimize_scalar

        noise, rows, grid = self.noises[key], self._rows[key], DISPERSIONS
        if noise.error == NORMAL:
            gaps = np.clip(predicted, self._low, self._high)[rows] - predicted[rows]
            size = max(np.sqrt(np.mean(gaps**2)), 1e-9 * np.abs(self.values[rows]).max(), 1e-100)
            grid = DEVIATIONS + math.log(size)
        if slopes is not None:
            deviations = self.deviations(predicted)
            weighted = slopes / deviations[:, None]
            basis, singular, _ = np.linalg.svd(weighted / (np.linalg.norm(weighted, axis=0) + 1e-300), False)
            own = basis[rows][:, singular > FLAT]

        def misfit(logarithm: float) -> float:
            other = replace(noise, scale=math.exp(logarithm))
            total = -2 * self._log_terms(other, rows, predicted).sum()
            if slopes is not None:
                change = noise.variance(predicted[rows]) / other.variance(predicted[rows]) - 1
                total += np.linalg.slogdet(np.eye(own.shape[1]) + own.T @ (change[:, None] * own))[1]
            return float(total)

        best = int(np.argmin(misfits := [misfit(each) for each in grid]))
        if noise.error != NORMAL and misfits[0] < misfits[best] + 1e-4:
            return replace(noise, scale=0.0)
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        return replace(noise, scale=math.exp(minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-6}).x))

    def change_from(self, other: "Likelihood", predicted: Array) -> float:
        """By what share at most the rows' weights differ, relative to each other."""
        variances = [each.deviations(predicted) ** 2 for each in (self, other)]
        return float(np.ptp(np.log(variances[0] / variances[1])))

    def freedom(self, keys: int) -> int | None:
        """The degrees of freedom on which dispersions and sds are estimated, if any are."""
        return max(len(self.values) - keys, 1) if self._is_estimated.any() else None

    def quantile(self, keys: int) -> float:
        """The standard errors in half a 95 % interval: Student's, if the size of the errors was estimated."""
        return QUANTILE if (freedom := self.freedom(keys)) is None else float(stdtrit(freedom, 0.975))

    def threshold(self, keys: int) -> float:
        """The rise in −2 log likelihood at the ends of a 95 % interval, which is exact for a linear normal model."""
        if (freedom := self.freedom(keys)) is None:
            return QUANTILE**2
        return len(self.values) * math.log1p(self.quantile(keys) ** 2 / freedom)

    def deviations(self, predicted: Array) -> Array:
        """Each observation's standard deviation, if these are the true values."""
        share = np.clip(predicted, LEAST_SHARE, 1 - LEAST_SHARE)
        found = np.where(self._tested > 0, np.sqrt(share * (1 - share) / np.maximum(self._tested, 1e-300)), self._sd)
        for key, rows in self._rows.items():
            found[rows] = np.sqrt(self.noises[key].variance(predicted[rows]))
        return found

    def information(self, predicted: Array) -> Array:
        """What each observation says of its own mean: Fisher's information, or for a censored one the observed."""
        found = self.deviations(predicted) ** -2.0
        if self._is_censored.any():
            step = np.minimum(0.05 / np.sqrt(found), np.where(self._is_whole, np.abs(predicted) / 2 + 1e-12, np.inf))
            low, middle, high = (self.residuals(predicted + side * step) ** 2 for side in (-1, 0, 1))
            found = np.where(self._is_censored, np.clip((low + high - 2 * middle) / (2 * step**2), 0, found), found)
        return found

    def allows_none(self, predicted: Array) -> bool:
        """Whether predictions of 0 throughout would be nearly as likely as these."""
        excess = np.sum(self.residuals(0 * predicted) ** 2) - np.sum(self.residuals(predicted) ** 2)
        return bool(excess < QUANTILE**2)

    def weights(self, predicted: Array) -> Array:
        """About the inverse of each standard deviation, but moderate where a share is 0 or 1, or a count 0."""
        larger = np.maximum(self.values, predicted).clip(0)
        found = np.where(self._tested > 0, np.sqrt(self._tested / (larger + 1 / (self._tested + 1))), 1 / self._sd)
        for key, rows in self._rows.items():
            found[rows] = self.noises[key].variance(larger[rows] + 1) ** -0.5
        return found

    def misfit(self, predicted: Array, keys: int) -> tuple[float, int]:
        """The chance of a fit this poor by Pearson's test, and the observation that adds most to it.

        Rows whose error was estimated from the misfit cannot show one, and are passed over, as are censored ones.
        """
        if not (groups := self._groups(predicted, ~self._is_estimated & ~self._is_censored)):
            return 1.0, 0
        squares = self._standardised(self.values - predicted, predicted, groups) ** 2
        variances = self._variances(predicted)
        for k, group in enumerate(groups):
            if self._is_whole[group[0]] and variances[group].sum() < LEAST_VARIANCE:
                # One rare positive would weigh far too much in Pearson's statistic.
                if (tested := self._tested[group]).any():
                    seen, expected = (np.average(each[group], weights=tested) for each in (self.values, predicted))
                    squares[k] = _binomial_deviance(seen, expected, tested.sum())
                else:
                    squares[k] = Noise(POISSON).deviance(self.values[group].sum(), predicted[group].sum())
        # The estimates were not fitted to the pools, so they take less than a degree each from those.
        freedom = len(groups) - keys * (len(groups) == len(predicted))
        worst = groups[int(squares.argmax())]
        chance = float(chdtrc(freedom, squares.sum())) if len(predicted) > keys else 1.0
        return chance, worst[int(np.abs(self.residuals(predicted)[worst]).argmax())]

    def streaks(self, predicted: Array) -> float | None:
        """The correlation of each residual with the next in time, if it is too large for independent errors."""
        series: dict[object, list[tuple[object, int]]] = defaultdict(list)
        for when, k in sorted((each.extent, k) for k, each in enumerate(self._observations) if each.extent):
            series[self._observations[k].series] += [(when, k)] * (not self._is_censored[k])
        pairs = [(a[1], b[1]) for each in series.values() for a, b in zip(each, each[1:], strict=False) if a[0] != b[0]]
        first, second = ((self.values - predicted) / self.deviations(predicted)).clip(-4, 4)[
            np.array(pairs, int).reshape(-1, 2).T
        ]
        # Residuals far below their errors are those of made-up data, and show only the solver's error.
        correlation = float(first @ second / max(math.sqrt((first @ first) * (second @ second)), 0.1 * len(first), 1))
        return correlation if correlation > max(STREAKS, SIGNIFICANT / math.sqrt(len(first) or 1)) else None

    def largest_error(self, errors: Array, predicted: Array) -> tuple[float, int]:
        """The largest of these errors of the predictions in standard deviations, and an observation that has it."""
        groups = self._groups(predicted, np.ones(len(errors), bool))
        sizes = self._standardised(errors, predicted, groups)
        return float(sizes.max()), groups[int(sizes.argmax())][0]

    def _variances(self, predicted: Array) -> Array:
        """Of the number of positives, or of the value."""
        return (self.deviations(predicted) * np.where(self._tested > 0, self._tested, 1.0)) ** 2

    def _standardised(self, gaps: Array, predicted: Array, groups: list[list[int]]) -> Array:
        counts, variances = gaps * np.where(self._tested > 0, self._tested, 1.0), self._variances(predicted)
        return np.array([counts[group].sum() / np.sqrt(variances[group].sum()) for group in groups])

    def _groups(self, predicted: Array, among: Array) -> list[list[int]]:
        """Each observation alone, but for surveys and counts too small to be judged so, such as of one animal each.

        They are pooled if they are of the same thing, and else in the order of their predictions, after Hosmer and
        Lemeshow.
        """
        variances = self._variances(predicted)
        alike: dict[object, list[int]] = {}
        for k in np.flatnonzero(among).tolist():
            each, is_small = self._observations[k], self._is_whole[k] and variances[k] < LEAST_VARIANCE
            alike.setdefault((each.series, each.extent) if is_small else k, []).append(k)
        groups: list[list[int]] = []
        small: dict[object, list[list[int]]] = {}
        for group in sorted(alike.values(), key=lambda group: predicted[group[0]]):
            first = self._observations[group[0]]
            is_small = self._is_whole[group[0]] and variances[group].sum() < LEAST_VARIANCE
            (small.setdefault((first.quantity, first.is_count), []) if is_small else groups).append(group)
        for parts in small.values():
            enough = max(LEAST_VARIANCE, sum(variances[part].sum() for part in parts) / MOST_POOLS)
            pools, filled = list[list[int]](), math.inf
            for part in parts:
                if filled >= enough:
                    pools, filled = [*pools, []], 0.0
                pools[-1] += part
                filled += variances[part].sum()
            groups += pools
        return groups


def _binomial_deviance(seen: Array, predicted: Array, tested: Array) -> Array:
    share = np.clip(predicted, LEAST_SHARE, 1 - LEAST_SHARE)
    return np.asarray(2 * tested * np.abs(xlogy(seen, seen / share) + xlogy(1 - seen, (1 - seen) / (1 - share))))


@dataclass(frozen=True)
class Uncertainty:
    """The inverse of Fisher's information. It is NaN for the keys of a `flat` direction: the data leave those free."""

    covariance: Array
    flat: list[list[int]]

    @classmethod
    def of(cls, jacobian: Array) -> "Uncertainty":
        """`jacobian` is that of the predictions by the keys, in standard deviations."""
        count, sizes = jacobian.shape[1], np.linalg.norm(jacobian, axis=0)
        idle = sizes == 0
        scaled = np.vstack([np.where(idle, 0, jacobian / np.where(idle, 1, sizes)), np.zeros((count, count))])
        _, singular, directions = np.linalg.svd(scaled, full_matrices=False)
        firm = singular > FLAT
        inverse = directions[firm].T / singular[firm] / np.where(idle, 1, sizes)[:, None]
        covariance = inverse @ inverse.T
        free = np.flatnonzero(np.linalg.norm(directions[~firm], axis=0) > INVOLVED)
        covariance[free], covariance[:, free] = np.nan, np.nan
        groups = [[int(k)] for k in np.flatnonzero(idle)] + [[int(k) for k in free if not idle[k]]]
        return cls(covariance, [group for group in groups if group])

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def correlations(self) -> Array:
        return self.covariance / np.outer(self.standard_errors, self.standard_errors)
