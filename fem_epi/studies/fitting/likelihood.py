"""Normal and binomial errors, and the uncertainty that they leave in the estimates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from fem_epi.core.arrays import Array
from fem_epi.studies.fitting.observations import Observation

# A predicted share is held this far from 0 and 1, where its likelihood would vanish.
LEAST_SHARE = 1e-12
# Directions whose singular value is below this share of the largest are lost in the differences' own error.
FLAT = 3e-5
# A key takes part in a flat direction from this share of it on.
INVOLVED = 0.05


class Likelihood:
    def __init__(self, observations: Sequence[Observation]) -> None:
        self.values = np.array([each.value for each in observations])
        self._tested = np.array([each.tested or 0.0 for each in observations])
        self._sd = np.array([each.sd or 1.0 for each in observations])

    def residuals(self, predicted: Array) -> Array:
        """Deviance residuals, of the sign of observed less predicted. Their squares add up to −2 log likelihood, less
        that of a perfect fit.
        """
        seen, share = np.where(self._tested > 0, self.values, 0.5), np.clip(predicted, LEAST_SHARE, 1 - LEAST_SHARE)
        deviance = 2 * self._tested * np.abs(xlogy(seen, seen / share) + xlogy(1 - seen, (1 - seen) / (1 - share)))
        gap = self.values - predicted
        return np.where(self._tested > 0, np.sign(gap) * np.sqrt(deviance), gap / self._sd)

    def deviations(self, predicted: Array) -> Array:
        """Each observation's standard deviation, if these are the true values."""
        share = np.clip(predicted, LEAST_SHARE, 1 - LEAST_SHARE)
        return np.where(self._tested > 0, np.sqrt(share * (1 - share) / np.maximum(self._tested, 1e-300)), self._sd)


@dataclass(frozen=True)
class Uncertainty:
    """The inverse of Fisher's information. It is NaN for the keys of a `flat` direction: the data leave those free."""

    covariance: Array
    flat: list[list[int]]

    @classmethod
    def of(cls, slopes: Array) -> "Uncertainty":
        """`slopes` are those of the predictions by the keys, in standard deviations."""
        count, sizes = slopes.shape[1], np.linalg.norm(slopes, axis=0)
        idle = sizes <= FLAT * min(sizes.max(), 1.0)
        scaled = np.vstack([np.where(idle, 0, slopes / np.where(idle, 1, sizes)), np.zeros((count, count))])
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
