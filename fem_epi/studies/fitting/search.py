"""Maximises the likelihood, by SciPy's trust-region least squares on the deviance residuals."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.studies.fitting.differences import USUAL_STEP, Parabola, differentiate
from fem_epi.studies.fitting.forward import Trial
from fem_epi.studies.fitting.free_keys import FreeKey
from fem_epi.studies.fitting.likelihood import Likelihood

# Of a variable's scale: far above the solver's tolerance, and far below any curvature.
FORWARD_CHANGE = 1e-4
TOLERANCE = 1e-7
# Within this share of the scales, the predictions' slopes are not worked out again.
NEAR = 2e-3
# Counts are fitted until a step lowers their deviance by less than this, and so moves by a hundredth of an error.
LEAST_GAIN = 1e-4
# The longest step of a difference: in a logarithm, and in any other variable.
LONGEST_IN_LOGARITHM, LONGEST = 0.2, 1e9
# The search is run again if a scale at its end differs by this factor from the one that it used.
OTHER_SCALE, MOST_SEARCHES = 8.0, 4
SMALL_KEY = 1e-3
# Factors on the start that are tried in turn if the solver fails there.
OTHER_STARTS = (0.3, -0.3, 1.0, -1.0)
# Keys and dispersions are estimated in turn, the keys only roughly until the rows' weights change by less than a share.
ROUGH, SAME_WEIGHTS, MOST_TURNS = 1e-3, 0.01, 12

Predict = Callable[[Mapping[str, float]], Trial]


class LikelihoodSearch:
    """`best` is the point with the least `deviance` so far. `report` is told of each solve, and whether it is that."""

    def __init__(
        self, predict: Predict, keys: Sequence[FreeKey], likelihood: Likelihood, report: Callable[[bool], None]
    ) -> None:
        self._predict, self.keys, self.likelihood, self._report = predict, keys, likelihood, report
        self._low, self._high = (np.array([key.variable(getattr(key, end)) for key in keys]) for end in ("low", "high"))
        self._trials: dict[bytes, Trial | None] = {}
        self.best, self.deviance = np.zeros(len(keys)), math.inf
        self.failures: list[str] = []
        self._differences: tuple[bytes, list[Parabola]] | None = None
        self._slopes: tuple[Array, Array] | None = None

    def values(self, point: Array) -> dict[str, float]:
        return {key.key: key.value(float(each)) for key, each in zip(self.keys, point, strict=True)}

    def run(self, start: Array, max_iterations: int) -> bool:
        """Whether it converged."""
        starts = (self.inside(start + shift) for shift in (0.0, *OTHER_STARTS))
        origin = next((each for each in starts if self.trial(each, strict=not self._trials)), None)
        if origin is None:
            raise InputError(f"the solver fails at the start and near it ({self.failures[0]}); start elsewhere", "free")
        self._estimate_noise()
        scales = self.scales(origin)
        for _ in range(MOST_SEARCHES):
            converged, iterations = self._in_turns(origin, scales, max_iterations)
            origin, used, max_iterations = self.best, scales, max_iterations - iterations
            scales = self.scales(origin) if converged else used
            if np.abs(np.log(scales / used)).max() < math.log(OTHER_SCALE):
                return converged
            if max_iterations < 1:
                return False
        return converged

    def forget(self) -> None:
        """The model's answers have changed a little, but their slopes still serve."""
        self._trials, self.deviance = {}, math.inf

    def refine(self, origin: Array, scales: Array, sides: Array, gain: float) -> None:
        """From a point near the best, until a step lowers the deviance by less than `gain`."""
        self._estimate_noise()
        self._descend(origin, scales, sides, 30, gain / max(self.deviance, 1), gain)

    def inside(self, point: Array) -> Array:
        return np.clip(point, self._low, self._high)

    def sides(self, point: Array) -> Array:
        """On which side of each variable its differences are best taken."""
        return np.array([each.side or 1 for each in self.differences(point)])

    def _estimate_noise(self) -> float:
        """At the best point, whose deviance changes with it. Returns how much the rows' weights have changed."""
        trial, before = self.trial(self.best), self.likelihood
        assert trial is not None
        self.likelihood = before.estimated(trial.predicted)
        self.deviance = float(np.sum(self._of(trial) ** 2))
        return self.likelihood.change_from(before, trial.predicted)

    def _in_turns(self, origin: Array, scales: Array, limit: int) -> tuple[bool, int]:
        """Whether it converged, and in how many iterations."""
        sides, used, is_rough = self.sides(origin), 0, self.likelihood.freedom(len(origin)) is not None
        for _ in range(MOST_TURNS):
            fine = max(TOLERANCE, LEAST_GAIN / max(self.deviance, 1)) if self.likelihood.noises else TOLERANCE
            converged, iterations = self._descend(origin, scales, sides, limit - used, ROUGH if is_rough else fine)
            origin, used, change = self.best, used + max(iterations - 1, 1), self._estimate_noise()
            if not converged or (change < SAME_WEIGHTS and not is_rough) or used >= limit:
                return converged and change < SAME_WEIGHTS and not is_rough, used
            is_rough = change > 10 * SAME_WEIGHTS
        return False, used

    def _descend(
        self, origin: Array, scales: Array, sides: Array, limit: int, tolerance: float, least_slope: float = TOLERANCE
    ) -> tuple[bool, int]:
        """Likewise, with the dispersions as they are."""
        from scipy.optimize import least_squares

        # The search sizes its first step by the start's distance from 0, so the variables are shifted.
        def point(shifted: Array) -> Array:
            return self.inside(origin + (shifted - 1) * scales)

        found = least_squares(
            lambda shifted: self._residuals(point(shifted)),
            np.ones(len(origin)),
            lambda shifted: self._jacobian(point(shifted), scales, sides),
            (1 + (self._low - origin) / scales, 1 + (self._high - origin) / scales),
            xtol=TOLERANCE,
            ftol=tolerance,
            gtol=least_slope,
            max_nfev=limit,
        )
        return bool(found.status > 0), int(found.nfev)

    def vanished(self) -> list[FreeKey]:
        """The positive keys that are as good as 0 at the best point: doubling them would change next to nothing."""
        point = self.best
        return [
            key
            for key, at, each in zip(self.keys, point, self.differences(point), strict=True)
            if key.is_logarithmic and key.low == 0 and key.value(at) < SMALL_KEY and each.is_faint
        ]

    def scales(self, point: Array) -> Array:
        """A factor of e is a large change in a positive key, however little it matters."""
        pairs = zip(self.keys, self.differences(point), strict=True)
        return np.array([min(each.scale, 1.0) if key.is_logarithmic else each.scale for key, each in pairs])

    def trial(self, point: Array, strict: bool = False) -> Trial | None:
        """None where the model has no answer. If `strict`, a refusal is the user's to mend, and is raised."""
        name = (point + 0.0).tobytes()
        if name not in self._trials:
            try:
                self._trials[name] = trial = self._predict(self.values(point))
                deviance = float(np.sum(self._of(trial) ** 2))
            except (ArithmeticError, InputError) as error:
                if strict and isinstance(error, InputError):
                    raise
                self._trials[name], deviance = None, math.inf
                self.failures.append(str(error))
            if is_best := deviance < self.deviance:
                self.best, self.deviance = point.copy(), deviance
            self._report(is_best)
        return self._trials[name]

    def differences(self, point: Array) -> list[Parabola]:
        """Of the predictions, by each variable."""
        if self._differences and self._differences[0] == point.tobytes():
            return self._differences[1]
        centre = self.trial(point)
        assert centre is not None
        weights = self.likelihood.weights(centre.predicted)
        size = float(np.linalg.norm(weights * np.maximum(np.abs(centre.predicted), np.abs(self.likelihood.values))))

        def values_at(direction: Array, distance: float) -> Array | None:
            """Without the disease, only the reproduction number shows how much a key matters."""
            if (trial := self._within(point + distance * direction)) is None:
                return None
            extinct_at = 0.0 if centre.extinct_at is None else (trial.extinct_at or 1.0)
            return np.append(weights * trial.predicted, size * extinct_at)

        found = []
        earlier = [each.step for each in self._differences[1]] if self._differences else [USUAL_STEP] * len(point)
        for key, direction, first, room in zip(
            self.keys, np.eye(len(point)), earlier, self._high - self._low, strict=True
        ):
            longest = min(LONGEST_IN_LOGARITHM if key.is_logarithmic else LONGEST, room / 4)
            each = differentiate(partial(values_at, direction), size or 1.0, first, longest)
            found.append(replace(each, slopes=each.slopes[:-1] / weights))
        self._differences = point.tobytes(), found
        if not any(each.is_rough or each.is_faint for each in found):
            self._slopes = point.copy(), np.array([each.slopes for each in found])
        return found

    def _within(self, point: Array) -> Trial | None:
        return self.trial(point) if ((self._low <= point) & (point <= self._high)).all() else None

    def _of(self, trial: Trial) -> Array:
        """Without the disease all points predict alike. The misfit is then made to grow with the distance from the
        threshold, which leads the search back across it.
        """
        residuals = self.likelihood.residuals(trial.predicted)
        is_missed = ((trial.predicted == 0) & (self.likelihood.values > 0)).any()
        if trial.extinct_at is None or not is_missed:
            return residuals
        return residuals * (1 + abs(math.log(max(trial.extinct_at, 1e-30))))

    def _residuals(self, point: Array) -> Array:
        """Not finite where there is no answer, which makes the search take a shorter step."""
        trial = self.trial(point)
        return np.full(len(self.likelihood.values), np.inf) if trial is None else self._of(trial)

    def _jacobian(self, point: Array, scales: Array, first_sides: Array) -> Array:
        centre, here, steps = self.trial(point), self._residuals(point), FORWARD_CHANGE * scales
        is_smooth = centre is not None and centre.extinct_at is None
        if centre and is_smooth and self._slopes and (np.abs(point - self._slopes[0]) <= NEAR * scales).all():
            moved = (self.likelihood.residuals(each) for each in centre.predicted + steps[:, None] * self._slopes[1])
            return np.column_stack([(each - here) / FORWARD_CHANGE for each in moved])
        columns, slopes = [], []
        for change, step, first in zip(np.diag(steps), steps, first_sides, strict=True):
            trials = ((side, self._within(point + side * change)) for side in (first, -first))
            side, trial = next((pair for pair in trials if pair[1]), (1, centre))
            assert trial and centre
            columns.append((self._of(trial) - here) / (side * FORWARD_CHANGE))
            slopes.append((trial.predicted - centre.predicted) / (side * step))
        self._slopes = (point.copy(), np.array(slopes)) if is_smooth else None
        return np.column_stack(columns)
