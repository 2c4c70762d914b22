"""`fit`: the values of some keys that agree best with observations."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack, overload

import numpy as np

from fem_epi.cases.case import Case
from fem_epi.cases.identity import hashed
from fem_epi.cases.recording import settings_of
from fem_epi.cases.result import Result
from fem_epi.cases.tasks import Handling, HandlingKeywords, Initial, TaskKeywords
from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, ResultWarning, blame
from fem_epi.core.solution import DONE, INTERRUPTED, NOT_CONVERGED, RUNNING
from fem_epi.data.settings import count, flag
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
from fem_epi.studies.fitting.profile import LikelihoodProfile
from fem_epi.studies.fitting.search import LikelihoodSearch
from fem_epi.studies.fitting.sources import Source, path_of, sources_of
from fem_epi.studies.fitting.table import Observation
from fem_epi.studies.subject import as_case

MAX_ITERATIONS = 100
# Chosen steps are halved, so many times at most, until they move no estimate by this share of its standard error.
MOST_HALVINGS, SMALL_SHIFT = 3, 0.1


@overload
def fit(
    subject: Callable[..., Result],
    model: Model,
    space: Space | Mesh | None = None,
    *,
    observations: Source,
    free: Free,
    profile: bool = False,
    max_iterations: int = MAX_ITERATIONS,
    initial: Initial | None = None,
    **options: Unpack[TaskKeywords],
) -> Fit: ...


@overload
def fit(
    subject: str | Path,
    *,
    observations: Source = None,
    free: Free,
    profile: bool = False,
    max_iterations: int = MAX_ITERATIONS,
    **options: Any,
) -> Fit: ...


def fit(
    subject: Any,
    model: Any = None,
    space: Any = None,
    *,
    observations: Source = None,
    free: Free,
    profile: bool = False,
    max_iterations: int = MAX_ITERATIONS,
    **options: Any,
) -> Fit:
    """The values of the `free` keys under which the observations are most likely, with their uncertainty.

    Args:
        subject: A case file, or one of `fem_epi.steady`, `periodic` and `evolve`.
        model: With a task, its model. The search starts from its values.
        space: And its space.
        observations: A `fem_epi.Observations` or a list of them; by default the case's `[observations]`. A table whose
            headings are the roles themselves may be given bare, as a path, a data frame or columns by name.
        free: Keys such as `"data.beta"`, or with bounds `"data.gamma=0.1:10"`; or a mapping from keys to bounds or
            None. Without bounds, a key that starts at 0 or above stays there. `"data.beta.regions"` is a value for
            each region.
        profile: Whether to find the intervals by the profile likelihood, which takes several times as long.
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
    case, said = as_case(subject, model, space, options), list[str]()

    def say(notes: Sequence[str], depth: int = 4) -> None:
        for text in [text for text in notes if text not in said]:
            warnings.warn(text, ResultWarning, stacklevel=depth)
        said.extend(notes)

    found = run_fit(case, observations, free, max_iterations, profile, say, **handling)
    say(found.warnings, 3)
    return found


def run_fit(
    case: Case,
    observations: Source,
    free: Free,
    max_iterations: int,
    profile: bool,
    say: Callable[[Sequence[str]], None],
    **handling: Unpack[HandlingKeywords],
) -> Fit:
    """`say` is given the notes on the observations before any work."""
    out, resume, overwrite = handling.get("out"), handling.get("resume", False), handling.get("overwrite", False)
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need a folder; give `out`")
    with blame("max_iterations"):
        max_iterations = count(max_iterations, "max_iterations", {})
    with blame("profile"):
        profile = flag(profile, "profile", {})
    study = _Study(case, observations, free)
    inputs = [*case.inputs(), *filter(None, map(path_of, study.sources))]
    with (
        nullcontext()
        if out is None
        else Folder(out, RESERVED, resume=resume, overwrite=overwrite, inputs=inputs) as folder,
        closing(Progress(handling.get("progress"))) as bar,
    ):
        say(study.notes)
        return study.run(folder, resume, bar, max_iterations, profile)


class _Study:
    def __init__(self, case: Case, observations: Source, free: Free) -> None:
        self._case, self._problem = case, (problem := case.problem())
        self.sources, passed_over = sources_of(case, observations)
        self._observations, notes = read_observations(self.sources, problem.task, problem.model, bool(problem.space))
        self._keys = free_keys(free, case, problem)
        self._forward = Forward(case, problem, self._observations, [each.key for each in self._keys])
        self._likelihood, self.notes = Likelihood(self._observations), [*passed_over, *notes, *self._forward.notes]
        if self._likelihood.freedom(0) and len(self._observations) <= len(self._keys):
            raise InputError(
                f"{len(self._observations)} rows cannot show the size of their errors as well as {len(self._keys)} "
                'keys; add rows, or give error = "poisson"',
                self._observations[0].key,
            )

    def run(self, folder: Folder | None, resume: bool, bar: Progress, max_iterations: int, profile: bool) -> Fit:
        def report(is_best: bool) -> None:
            bar(f"fit, deviance {self._search.deviance:.5g}", forward.solves)
            if is_best:
                save(self._so_far(RUNNING))

        def save(found: Fit) -> None:
            if folder:
                save_summary(folder, found, forward.steps, settings)

        def search(values: dict[str, float]) -> bool:
            self._search = LikelihoodSearch(forward.at, self._keys, self._likelihood, report)
            start = [key.variable(values.get(key.name, key.start)) for key in self._keys]
            return self._search.run(np.array(start), max_iterations)

        forward, settings = self._forward, self._settings() if folder else {}
        earlier = (earlier_fit(folder, settings) if folder and resume else None) or {}
        forward.solves, start = earlier.get("solves", 0), earlier.get("estimates", {})
        # A positive key that an earlier fit took to 0 has no logarithm.
        self._keys = [replace(key, start=0.0) if start.get(key.name) == 0 else key for key in self._keys]
        forward.fix_steps({key.key: start.get(key.name, key.start) for key in self._keys}, earlier.get("steps"))
        try:
            converged = search(start)
            if converged and (vanished := self._search.vanished()):
                # The logarithm of such a key has no pull on the search, and gives no interval.
                values = self._so_far(RUNNING).estimates
                self._keys = [replace(key, start=0.0) if key in vanished else key for key in self._keys]
                converged = search(values)
            if converged and (halvings := self._halvings()):
                forward.halve_steps(halvings)
                self._search.forget()
                converged = self._search.run(self._search.best, max_iterations)
            found, uncertainty = self._judged(converged)
        except KeyboardInterrupt:
            if np.isfinite(self._search.deviance):
                save(self._so_far(INTERRUPTED))
            raise
        if profile and converged:
            self._profile(found, uncertainty, earlier.get("profile_ends") or {}, bar, save)
        if folder:
            values = {key.key: found.estimates[key.name] for key in self._keys}
            save_rest(folder, found, self._case.changed(values), self.sources)
        save(found)
        return found

    def _profile(
        self,
        found: Fit,
        uncertainty: Uncertainty,
        earlier: dict[str, list[Any]],
        bar: Progress,
        save: Callable[[Fit], None],
    ) -> None:
        """Each end is saved as it is found. The `earlier` ones are those of a fit that is resumed."""
        ends = found.profile_ends = {key.name: list(earlier.get(key.name, ())) for key in self._keys}

        def report() -> None:
            bar("profile, ends of intervals", sum(map(len, ends.values())), 2 * len(ends))

        profile = LikelihoodProfile(self._search, self._forward.at, uncertainty, report)
        for number, key in enumerate(self._keys):
            for side in (-1, 1)[len(ends[key.name]) :]:
                save(replace(found, status=INTERRUPTED, solves=self._forward.solves))
                ends[key.name].append(list(profile.end(number, side)))
        found.add_profile(self._keys, profile.better)
        found.solves = self._forward.solves

    def _settings(self) -> dict[str, Any]:
        """All that a resumed fit must share with the stopped one."""
        own = {
            "free": sorted(key.name for key in self._keys),
            "observations": hashed(repr(list(map(_identity, self._observations)))),
        }
        return settings_of(self._problem, self._problem.numerics.end_time) | own

    def _so_far(self, status: str) -> Fit:
        search = self._search
        estimates = {key.name: key.value(each) for key, each in zip(search.keys, search.best.tolist(), strict=True)}
        return Fit(estimates, search.deviance, len(self._observations) - len(self._keys), status, self._forward.solves)

    def _linearised(self) -> tuple[Array, Likelihood, Array]:
        """At the best point: the predictions, their likelihood, and their slopes by the variables in sds."""
        search = self._search
        slopes, trial = (
            np.column_stack([each.slopes for each in search.differences(search.best)]),
            search.trial(search.best),
        )
        assert trial is not None
        likelihood = search.likelihood.estimated(trial.predicted, slopes)
        return trial.predicted, likelihood, slopes * np.sqrt(likelihood.information(trial.predicted))[:, None]

    def _halvings(self) -> int:
        """The steps of a run were chosen for the figures at the start, and may be too long for the estimates."""
        forward, problem = self._forward, self._problem
        if problem.task != "evolve" or not problem.numerics.estimate_error or "numerics.dt" not in forward.steps:
            return 0
        predicted, likelihood, slopes = self._linearised()
        try:
            errors = forward.step_errors(self._search.values(self._search.best), predicted)
        except (ArithmeticError, InputError):
            return 0
        uncertainty = Uncertainty.of(slopes)
        shifts = (
            np.nan_to_num(uncertainty.covariance) @ slopes.T @ (errors * np.sqrt(likelihood.information(predicted)))
        )
        excess = np.nan_to_num(np.abs(shifts) / uncertainty.standard_errors).max() / SMALL_SHIFT
        return min(math.ceil(math.log(excess, 4)), MOST_HALVINGS) if excess > 1 else 0

    def _judged(self, converged: bool) -> tuple[Fit, Uncertainty]:
        search, observations = self._search, self._observations
        found, point = self._so_far(DONE if converged else NOT_CONVERGED), search.best
        predicted, likelihood, slopes = self._linearised()
        trial, values = search.trial(point), search.values(point)
        assert trial is not None
        found.warnings += [
            *self.notes,
            *self._problem.model.notes(),
            *self._forward.warnings(values, trial),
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
        elif self._problem.task != "evolve" and likelihood.allows_none(predicted):
            found.warnings.append(
                "the observations do not rule out that the disease dies out, so the intervals have no end on that side"
            )
        end = self._problem.numerics.end_time
        if late := [each for each, time in zip(observations, predicted, strict=True) if each.is_arrival and time > end]:
            found.warnings.append(f"the front does not reach the place of {late[0].named} by the end; raise end_time")
        uncertainty, errors = Uncertainty.of(slopes), None
        found.add_uncertainty(self._keys, point, uncertainty, search.differences(point), likelihood)
        if self._problem.numerics.estimate_error:
            errors = self._forward.numerical_errors(values, predicted)
            found.warnings += ["the numerical error of the predictions could not be estimated"] * (errors is None)
        found.calendar, found.log_likelihood = self._problem.model.calendar, search.likelihood.logarithm(predicted)
        found.add_residuals(observations, self._forward.regions, likelihood, predicted, errors)
        found.solves = self._forward.solves
        return found, uncertainty


def _identity(observation: Observation) -> tuple[Any, ...]:
    """A row of the kinds that the first releases read is known as it was then, so that their fits resume."""
    fields = tuple(vars(observation).values())[1:]
    return fields if observation.spans or observation.error or observation.by else fields[:8]
