"""Normal and binomial errors, and the uncertainty that they leave in the estimates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, xlogy

from fem_epi.core.arrays import Array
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


class Likelihood:
    def __init__(self, observations: Sequence[Observation]) -> None:
        self.values = np.array([each.value for each in observations])
        self._tested = np.array([each.tested or 0.0 for each in observations])
        self._sd = np.array([each.sd or 1.0 for each in observations])
        self._observations = observations

    def residuals(self, predicted: Array) -> Array:
        """Deviance residuals, of the sign of observed less predicted. Their squares add up to −2 log likelihood, less
        that of a perfect fit.
        """
        deviance = _binomial_deviance(np.where(self._tested > 0, self.values, 0.5), predicted, self._tested)
        gap = self.values - predicted
        return np.where(self._tested > 0, np.sign(gap) * np.sqrt(deviance), gap / self._sd)

    def deviations(self, predicted: Array) -> Array:
        """Each observation's standard deviation, if these are the true values."""
        share = np.clip(predicted, LEAST_SHARE, 1 - LEAST_SHARE)
        return np.where(self._tested > 0, np.sqrt(share * (1 - share) / np.maximum(self._tested, 1e-300)), self._sd)

    def allows_none(self, predicted: Array) -> bool:
        """Whether predictions of 0 throughout would be nearly as likely as these."""
        excess = np.sum(self.residuals(0 * predicted) ** 2) - np.sum(self.residuals(predicted) ** 2)
        return bool(excess < QUANTILE**2)

    def weights(self, predicted: Array) -> Array:
        """About the inverse of each standard deviation, but moderate where a share is 0 or 1."""
        share = np.maximum(self.values, predicted).clip(0) + 1 / (self._tested + 1)
        return np.where(self._tested > 0, np.sqrt(self._tested / share), 1 / self._sd)

    def misfit(self, predicted: Array, keys: int) -> tuple[float, int]:
        """The chance of a fit this poor by Pearson's test, and the observation that adds most to it."""
        groups = self._groups(predicted)
        squares = self._standardised(self.values - predicted, predicted, groups) ** 2
        for k, group in enumerate(groups):
            if (tested := self._tested[group]).any() and self._variances(predicted)[group].sum() < LEAST_VARIANCE:
                # One rare positive would weigh far too much in Pearson's statistic.
                seen, expected = (np.average(each[group], weights=tested) for each in (self.values, predicted))
                squares[k] = _binomial_deviance(seen, expected, tested.sum())
        # The estimates were not fitted to the pools, so they take less than a degree each from those.
        freedom = len(groups) - keys * (len(groups) == len(predicted))
        worst = groups[int(squares.argmax())]
        chance = float(chdtrc(freedom, squares.sum())) if len(predicted) > keys else 1.0
        return chance, worst[int(np.abs(self.residuals(predicted)[worst]).argmax())]

    def largest_error(self, errors: Array, predicted: Array) -> tuple[float, int]:
        """The largest of these errors of the predictions in standard deviations, and an observation that has it."""
        groups = self._groups(predicted)
        sizes = self._standardised(errors, predicted, groups)
        return float(sizes.max()), groups[int(sizes.argmax())][0]

    def _variances(self, predicted: Array) -> Array:
        """Of the number of positives, or of the value."""
        return (self.deviations(predicted) * np.where(self._tested > 0, self._tested, 1.0)) ** 2

    def _standardised(self, gaps: Array, predicted: Array, groups: list[list[int]]) -> Array:
        counts, variances = gaps * np.where(self._tested > 0, self._tested, 1.0), self._variances(predicted)
        return np.array([counts[group].sum() / np.sqrt(variances[group].sum()) for group in groups])

    def _groups(self, predicted: Array) -> list[list[int]]:
        """Each observation alone, but for surveys too small to be judged so, such as those of one animal each.

        They are pooled if they are of the same thing, and else in the order of their predictions, after Hosmer and
        Lemeshow.
        """
        variances = self._variances(predicted)
        alike: dict[object, list[int]] = {}
        for k, each in enumerate(self._observations):
            subject = (each.quantity, each.region, *each.place.values(), each.ages, each.time)
            alike.setdefault(subject if each.tested and variances[k] < LEAST_VARIANCE else k, []).append(k)
        groups: list[list[int]] = []
        small: dict[str, list[list[int]]] = {}
        for group in sorted(alike.values(), key=lambda group: predicted[group[0]]):
            first = self._observations[group[0]]
            is_small = first.tested and variances[group].sum() < LEAST_VARIANCE
            (small.setdefault(first.quantity, []) if is_small else groups).append(group)
        for parts in small.values():
            enough = max(LEAST_VARIANCE, sum(variances[part].sum() for part in parts) / MOST_POOLS)
            pools: list[list[int]] = []
            for part in parts:
                if not pools or variances[pools[-1]].sum() >= enough:
                    pools.append([])
                pools[-1] += part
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
