"""`fit`: the values of some keys that agree best with observations."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any, Unpack, overload

import numpy as np

from fem_epi.cases.case import Case
from fem_epi.cases.identity import hashed
from fem_epi.cases.recording import settings_of
from fem_epi.cases.result import Result
from fem_epi.cases.tasks import Handling, HandlingKeywords, Initial, TaskKeywords
from fem_epi.core.errors import InputError, ResultWarning, blame
from fem_epi.core.solution import DONE, INTERRUPTED, NOT_CONVERGED, RUNNING, NoEvenHabitat
from fem_epi.data.settings import count
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.results.folder import Folder
from fem_epi.results.progress import Progress
from fem_epi.studies.fitting.forward import Forward
from fem_epi.studies.fitting.free_keys import Free, free_keys
from fem_epi.studies.fitting.likelihood import Likelihood, Uncertainty
from fem_epi.studies.fitting.observations import read_observations
from fem_epi.studies.fitting.outcome import RESERVED, Fit, earlier_fit, save_rest, save_summary
from fem_epi.studies.fitting.search import LikelihoodSearch
from fem_epi.studies.subject import as_case

Observations = str | Path | Mapping[str, Any]
MAX_ITERATIONS = 100


@overload
def fit(
    subject: Callable[..., Result],
    model: Model,
    space: Space | Mesh | None = None,
    *,
    observations: Observations,
    free: Free,
    max_iterations: int = MAX_ITERATIONS,
    initial: Initial | None = None,
    **options: Unpack[TaskKeywords],
) -> Fit: ...


@overload
def fit(
    subject: str | Path, *, observations: Observations, free: Free, max_iterations: int = MAX_ITERATIONS, **options: Any
) -> Fit: ...


def fit(
    subject: Any,
    model: Any = None,
    space: Any = None,
    *,
    observations: Observations,
    free: Free,
    max_iterations: int = MAX_ITERATIONS,
    **options: Any,
) -> Fit:
    """The values of the `free` keys under which the observations are most likely, with their uncertainty.

    Args:
        subject: A case file, or one of `fem_epi.steady`, `periodic` and `evolve`.
        model: With a task, its model. The search starts from its values.
        space: And its space.
        observations: A table's path, or its columns by name. A row has a `quantity`; `value` and `sd`, or `positive`
            and `tested`; and may have a `region`, `x` and `y`, or `lon` and `lat`, an `age` band, and a `time`.
        free: Keys such as `"data.beta"`, or with bounds `"data.gamma=0.1:10"`; or a mapping from keys to bounds or
            None. Without bounds, a key that starts at 0 or above stays there.
        max_iterations: The most steps of the search.
        **options: `out`, `resume`, `overwrite` and `progress`; and the task's, or for a case file changes by key.

    Example:
        >>> sis = fe.Compartments(compartments=["S", "I"], infected=["I"], diffusion=1, data={"beta": 3},
        ...                       flows={"S -> I": "beta*I/hosts", "I -> S": 1})
        >>> survey = {"quantity": ["prevalence"], "positive": [500], "tested": [1000]}
        >>> found = fe.fit(fe.steady, sis, fe.mesh.interval(1, size=0.5), observations=survey, free=["beta"])
        >>> round(found.estimates["beta"], 3), round(found.standard_errors["beta"], 3)
        (2.0, 0.063)
    """
    handling: Any = {name: options.pop(name) for name in Handling.declared if name in options}
    found = run_fit(as_case(subject, model, space, options), observations, free, max_iterations, **handling)
    for text in found.warnings:
        warnings.warn(text, ResultWarning, stacklevel=2)
    return found


def run_fit(
    case: Case, observations: Observations, free: Free, max_iterations: int, **handling: Unpack[HandlingKeywords]
) -> Fit:
    out, resume, overwrite = handling.get("out"), handling.get("resume", False), handling.get("overwrite", False)
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need a folder; give `out`")
    with blame("max_iterations"):
        max_iterations = count(max_iterations, "max_iterations", {})
    study = _Study(case, observations, free)
    inputs = [*case.inputs(), *([Path(observations)] if isinstance(observations, str | Path) else [])]
    with (
        nullcontext()
        if out is None
        else Folder(out, RESERVED, resume=resume, overwrite=overwrite, inputs=inputs) as folder,
        closing(Progress(handling.get("progress"))) as bar,
    ):
        return study.run(folder, resume, bar, max_iterations)


class _Study:
    def __init__(self, case: Case, observations: Observations, free: Free) -> None:
        self._case, self._problem = case, case.problem()
        self._observations, self._notes = read_observations(observations, self._problem.task)
        self._keys = free_keys(free, case, self._problem)
        self._forward = Forward(case, self._problem, self._observations, [each.key for each in self._keys])
        self._likelihood = Likelihood(self._observations)

    def run(self, folder: Folder | None, resume: bool, bar: Progress, max_iterations: int) -> Fit:
        def report(is_best: bool) -> None:
            bar(f"fit, deviance {search.deviance:.5g}", forward.solves)
            if is_best and folder:
                save_summary(folder, self._so_far(search, RUNNING), forward.steps, settings)

        forward, settings = self._forward, self._settings() if folder else {}
        earlier = earlier_fit(folder, settings) if folder and resume else None
        search, start = LikelihoodSearch(forward, self._keys, self._likelihood, report), np.zeros(len(self._keys))
        if earlier:
            start = np.array([key.variable(earlier["estimates"].get(key.name, key.start)) for key in self._keys])
            forward.solves = earlier["solves"]
        forward.fix_steps(search.values(start), earlier and earlier["steps"])
        try:
            converged = search.run(start, max_iterations)
            if converged and (vanished := search.vanished()):
                # The logarithm of such a key has no pull on the search, and gives no interval.
                values = search.values(search.best)
                self._keys = [replace(key, start=0.0) if key in vanished else key for key in self._keys]
                search = LikelihoodSearch(forward, self._keys, self._likelihood, report)
                converged = search.run(np.array([key.variable(values[key.key]) for key in self._keys]), max_iterations)
            found = self._judged(search, converged)
        except KeyboardInterrupt:
            if folder and np.isfinite(search.deviance):
                save_summary(folder, self._so_far(search, INTERRUPTED), forward.steps, settings)
            raise
        if folder:
            values = {key.key: found.estimates[key.name] for key in self._keys}
            save_rest(folder, found, self._case.changed(values).problem())
            save_summary(folder, found, forward.steps, settings)
        return found

    def _settings(self) -> dict[str, Any]:
        """All that a resumed fit must share with the stopped one."""
        own = {
            "free": sorted(key.name for key in self._keys),
            "observations": hashed(repr([astuple(each)[1:] for each in self._observations])),
        }
        return settings_of(self._problem, self._problem.numerics.end_time) | own

    def _so_far(self, search: LikelihoodSearch, status: str) -> Fit:
        estimates = {key.name: key.value(each) for key, each in zip(self._keys, search.best.tolist(), strict=True)}
        return Fit(estimates, search.deviance, len(self._observations) - len(self._keys), status, self._forward.solves)

    def _judged(self, search: LikelihoodSearch, converged: bool) -> Fit:
        found, point = self._so_far(search, DONE if converged else NOT_CONVERGED), search.best
        differences = search.differences(point)
        trial = search.trial(point)
        assert trial is not None
        found.warnings += [
            *self._notes,
            *self._forward.notes,
            *self._problem.model.notes(),
            *(text for text in trial.warnings if not isinstance(text, NoEvenHabitat)),
        ]
        if not converged:
            found.warnings.append("the search had not settled; go on with --resume, or raise max_iterations")
        if search.failures:
            found.warnings.append(
                f"the model had no answer at {len(search.failures)} trial points, as in: {search.failures[-1]}"
            )
        if trial.extinct_at is not None:
            found.warnings.append(
                "the disease dies out at the best point that was found; try a start where it persists"
            )
        elif self._problem.task != "evolve" and self._likelihood.allows_none(trial.predicted):
            found.warnings.append(
                "the observations do not rule out that the disease dies out, so the intervals have no end on that side"
            )
        end = self._problem.numerics.end_time
        if late := [
            each.row
            for each, time in zip(self._observations, trial.predicted, strict=True)
            if each.is_arrival and time > end
        ]:
            found.warnings.append(f"the front does not reach the place of row {late[0]} by the end; raise end_time")
        sds, errors = self._likelihood.deviations(trial.predicted), None
        uncertainty = Uncertainty.of(np.column_stack([each.slopes / sds for each in differences]))
        found.add_uncertainty(self._keys, point, uncertainty, differences)
        if self._problem.numerics.estimate_error:
            errors = self._forward.numerical_errors(search.values(point), trial.predicted)
            found.warnings += ["the numerical error of the predictions could not be estimated"] * (errors is None)
        found.add_residuals(self._observations, self._likelihood, trial.predicted, errors)
        found.solves = self._forward.solves
        return found
