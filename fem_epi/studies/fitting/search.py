"""Maximises the likelihood, by SciPy's trust-region least squares on the deviance residuals."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.studies.fitting.forward import Forward, Trial
from fem_epi.studies.fitting.free_keys import FreeKey
from fem_epi.studies.fitting.likelihood import Likelihood

# Of the variables, which are of order 1: far above the solver's tolerance, and far below any curvature.
FORWARD_CHANGE, CENTRAL_CHANGE = 1e-4, 2e-3
TOLERANCE = 1e-7
# Factors on the start that are tried in turn if the solver fails there.
OTHER_STARTS = (0.3, -0.3, 1.0, -1.0)


class Search:
    """`best` is the point with the least `deviance` so far. `report` is told of each solve, and whether it is that."""

    def __init__(
        self, forward: Forward, keys: Sequence[FreeKey], likelihood: Likelihood, report: Callable[[bool], None]
    ) -> None:
        self._forward, self._keys, self._likelihood, self._report = forward, keys, likelihood, report
        self._low, self._high = (np.array([key.variable(getattr(key, end)) for key in keys]) for end in ("low", "high"))
        self._trials: dict[bytes, Trial | None] = {}
        self.best, self.deviance = np.zeros(len(keys)), math.inf
        self.failures: list[str] = []

    def values(self, point: Array) -> dict[str, float]:
        return {key.key: key.value(float(each)) for key, each in zip(self._keys, point, strict=True)}

    def run(self, start: Array, max_iterations: int) -> bool:
        """Whether it converged."""
        from scipy.optimize import least_squares

        starts = (np.clip(start + shift, self._low, self._high) for shift in (0.0, *OTHER_STARTS))
        origin = next((each for each in starts if self.trial(each, strict=not self._trials)), None)
        if origin is None:
            raise InputError(f"the solver fails at the start and near it ({self.failures[0]}); start elsewhere", "free")
        # The search sizes its first step by the start's distance from 0, so the variables are shifted.
        found = least_squares(
            lambda shifted: self._residuals(shifted - 1 + origin),
            np.ones(len(origin)),
            lambda shifted: self._jacobian(shifted - 1 + origin),
            (self._low + 1 - origin, self._high + 1 - origin),
            xtol=TOLERANCE,
            ftol=TOLERANCE,
            gtol=TOLERANCE,
            max_nfev=max_iterations,
        )
        return bool(found.status > 0)

    def trial(self, point: Array, strict: bool = False) -> Trial | None:
        """None where the model has no answer. If `strict`, a refusal is the user's to mend, and is raised."""
        name = np.round(point, 13).tobytes()
        if name not in self._trials:
            try:
                self._trials[name] = trial = self._forward.at(self.values(point))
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

    def slopes(self, point: Array) -> Array:
        """Of the predictions by the variables, by central differences where both sides have an answer."""
        columns = []
        for change in CENTRAL_CHANGE * np.eye(len(point)):
            sides = [(side, trial) for side in (-1, 0, 1) if (trial := self._within(point + side * change))]
            (first, low), (last, high) = sides[0], sides[-1]
            columns.append((high.predicted - low.predicted) / (max(last - first, 1) * CENTRAL_CHANGE))
        return np.column_stack(columns)

    def _within(self, point: Array) -> Trial | None:
        return self.trial(point) if ((self._low <= point) & (point <= self._high)).all() else None

    def _of(self, trial: Trial) -> Array:
        """Without the disease all points predict alike. The misfit is then made to grow with the distance from the
        threshold, which leads the search back across it.
        """
        residuals = self._likelihood.residuals(trial.predicted)
        is_missed = ((trial.predicted == 0) & (self._likelihood.values > 0)).any()
        if trial.extinct_at is None or not is_missed:
            return residuals
        return residuals * (1 + abs(math.log(max(trial.extinct_at, 1e-30))))

    def _residuals(self, point: Array) -> Array:
        """Not finite where there is no answer, which makes the search take a shorter step."""
        trial = self.trial(point)
        return np.full(len(self._likelihood.values), np.inf) if trial is None else self._of(trial)

    def _jacobian(self, point: Array) -> Array:
        here, columns = self._residuals(point), []
        for change in FORWARD_CHANGE * np.eye(len(point)):
            sides = ((side, self._within(point + side * change)) for side in (1, -1))
            slopes = ((self._of(trial) - here) / (side * FORWARD_CHANGE) for side, trial in sides if trial)
            columns.append(next(slopes, 0 * here))
        return np.column_stack(columns)
