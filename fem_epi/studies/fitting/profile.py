"""Intervals by the profile likelihood: how far a key can go, while the others make up for it as well as they can."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.studies.fitting.free_keys import FreeKey
from fem_epi.studies.fitting.likelihood import Likelihood, Uncertainty
from fem_epi.studies.fitting.search import LikelihoodSearch, Predict

# An end is found to this share of its distance from the estimate.
PRECISION = 0.005
MOST_POINTS, MOST_GROWTH = 14, 3.0
# A logarithmic key that can change by this power of e has no end on that side.
FARTHEST = 12.0
# The gain in −2 log likelihood at which a search over the other keys stops, and one that shows a better fit.
SMALL_GAIN, BETTER = 2e-3, 0.1


class LikelihoodProfile:
    """`search` has ended at the estimates. `better` is a point of higher likelihood, if one turns up."""

    def __init__(
        self, search: LikelihoodSearch, predict: Predict, uncertainty: Uncertainty, report: Callable[[], None]
    ) -> None:
        self._search, self._predict, self._report, self._covariance = search, predict, report, uncertainty.covariance
        self._keys: Sequence[FreeKey] = search.keys
        self._centre, self._scales, self._sides = search.best, search.scales(search.best), search.sides(search.best)
        trial = search.trial(search.best)
        assert trial is not None
        self._least = self._misfit(search.likelihood, trial.predicted)
        self._target = math.sqrt(search.likelihood.threshold(len(self._keys)))
        self.better: dict[str, float] | None = None

    def end(self, number: int, side: int) -> tuple[float, bool]:
        """The key's value at that end of its interval, and whether the likelihood closes it there.

        The root of the rise in −2 log likelihood is nearly linear in the key, so secants find it in a few points.
        """
        key, centre, variance = self._keys[number], self._centre[number], self._covariance[number, number]
        bound = key.high if side > 0 else key.low
        room = min(abs(key.variable(bound) - centre), FARTHEST if key.is_logarithmic else math.inf)
        slopes = np.nan_to_num(self._covariance[number] / variance) * side
        guess = self._target * math.sqrt(variance) if variance > 0 else self._scales[number]
        inner, outer, start = (0.0, 0.0), None, self._centre
        distance = min(guess, room, 1.0 if key.is_logarithmic else math.inf)
        for _ in range(MOST_POINTS if room > 0 else 0):
            point = start + slopes * (distance - inner[0])
            point[number] = centre + side * distance
            height, point = self._height(number, point)
            if abs(height - self._target) < PRECISION * self._target:
                return key.value(centre + side * distance * self._target / height), True
            if height > self._target:
                outer = distance, height
            elif distance >= room:
                break
            else:
                slopes = (point - start) / (distance - inner[0])
                rise, inner, start = (height - inner[1]) / (distance - inner[0]), (distance, height), point
            if outer is None:
                distance = min(distance + (self._target - height) / max(rise, 1e-300), MOST_GROWTH * distance, room)
                continue
            share = (self._target - inner[1]) / (outer[1] - inner[1]) if outer[1] < math.inf else 0.5
            distance = inner[0] + (outer[0] - inner[0]) * float(np.clip(share, 0.1, 0.99))
            if outer[0] - inner[0] < PRECISION * distance:
                break
        if outer is None:
            return bound, False
        return key.value(centre + side * distance), outer[1] < math.inf

    def _height(self, number: int, point: Array) -> tuple[float, Array]:
        """With that key held: the root of the rise in −2 log likelihood, and where the others then are."""
        keys, others = self._keys, np.arange(len(point)) != number
        held = {keys[number].key: keys[number].value(point[number])}
        search = LikelihoodSearch(
            lambda values: self._predict({**values, **held}),
            [key for key, is_free in zip(keys, others, strict=True) if is_free],
            self._search.likelihood,
            lambda is_best: self._report(),
        )
        start = next(
            (each for each in (search.inside(point[others]), self._centre[others]) if search.trial(each)), None
        )
        if start is None:
            return math.inf, point
        if others.any():
            search.refine(start, self._scales[others], self._sides[others], SMALL_GAIN)
        trial, point[others] = search.trial(search.best), search.best
        assert trial is not None
        rise = self._misfit(search.likelihood, trial.predicted) - self._least
        if rise < -BETTER:
            self.better = {key.name: key.value(each) for key, each in zip(keys, point.tolist(), strict=True)}
        return math.sqrt(max(rise, 0)), point

    @staticmethod
    def _misfit(likelihood: Likelihood, predicted: Array) -> float:
        return -2 * likelihood.estimated(predicted).logarithm(predicted)
