"""`scenarios`: a case and some changes to it, each at the same draws of the uncertain keys."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack, overload

import numpy as np

from fem_epi.cases.case import Case
from fem_epi.cases.portable import packed
from fem_epi.cases.result import Result
from fem_epi.core.errors import InputError, ResultWarning, blame
from fem_epi.core.solution import DONE, Table
from fem_epi.data.settings import count, number
from fem_epi.engines.catalogue import scheme_for
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.results import store
from fem_epi.results.folder import Folder
from fem_epi.results.progress import Progress
from fem_epi.studies.fitting.noise import Noise
from fem_epi.studies.fitting.observations import read_observations
from fem_epi.studies.fitting.outcome import RESIDUALS, Fit, described_rows
from fem_epi.studies.fitting.places import Places
from fem_epi.studies.fitting.sources import POISSON, SECTION, Observations, Source, path_of, sources_of
from fem_epi.studies.fixed_steps import with_steps_of
from fem_epi.studies.journal import Journal, solve_all
from fem_epi.studies.points import POINT_LIMIT, Parcel, with_initial_in_hand
from fem_epi.studies.scenarios.changes import BASELINE, Scenario, scenarios_of
from fem_epi.studies.scenarios.draws import saved_fit, uncertain_keys
from fem_epi.studies.scenarios.forecast import Forecast
from fem_epi.studies.scenarios.outcome import Scenarios, compared
from fem_epi.studies.scenarios.runs import FORECAST, solve_run
from fem_epi.studies.subject import as_case
from fem_epi.studies.sweeping import Running, SweepKeywords
from fem_epi.studies.workers import Workers

Changes = Mapping[str, Mapping[str, Any]]
DRAWS, FEW_DRAWS = 200, 40
JOURNAL, PICTURE = "scenarios.json", "scenarios.png"
RESERVED = (JOURNAL, PICTURE, "scenarios.csv", "forecast.csv", "draws.csv")


@overload
def scenarios(
    subject: str | Path,
    *,
    scenarios: Changes | None = None,
    fitted: Fit | str | Path | None = None,
    uncertainty: Changes | None = None,
    observations: Source = None,
    draws: int = DRAWS,
    seed: int = 0,
    **options: Any,
) -> Scenarios: ...


@overload
def scenarios(
    subject: Callable[..., Result],
    model: Model,
    space: Space | Mesh | None = None,
    *,
    scenarios: Changes | None = None,
    fitted: Fit | str | Path | None = None,
    uncertainty: Changes | None = None,
    observations: Source = None,
    draws: int = DRAWS,
    seed: int = 0,
    **options: Unpack[SweepKeywords],
) -> Scenarios: ...


def scenarios(
    subject: Any,
    model: Any = None,
    space: Any = None,
    *,
    scenarios: Changes | None = None,
    fitted: Fit | str | Path | None = None,
    uncertainty: Changes | None = None,
    observations: Source = None,
    draws: int = DRAWS,
    seed: int = 0,
    **options: Any,
) -> Scenarios:
    """Runs a case as it stands and in each scenario, at the same draws of its uncertain keys, and compares them.

    The intervals hold the uncertainty of those keys, and not that of the model.

    Args:
        subject: A case file, or a task such as `fem_epi.evolve`.
        model: With a task, its model.
        space: And its space, if it has one.
        scenarios: By name, the keys that each changes; by default the case's `[scenarios]`. In `evolve` the changes
            act from `t = 0`, on the baseline's settled state.
        fitted: A fit or its folder, whose estimates and covariance the draws come from.
        uncertainty: For other keys, `{"low": ..., "high": ...}` or `{"mean": ..., "sd": ...}`; by default the case's.
        observations: The data for the picture, as for `fit`; by default the case's, or else the fit's.
        draws: How many sets of values to draw.
        seed: Another whole number gives other draws.
        **options: `out`, `resume`, `overwrite`, `workers`, `scheduler` and `progress`, as for `sweep`; and the task's,
            or for a case file changes by key.

    Example:
        >>> sis = fe.Compartments(compartments=["S", "I"], infected=["I"], data={"beta": 3, "cure": 1},
        ...                       flows={"S -> I": "beta*I/hosts", "I -> S": "cure"})
        >>> found = fe.scenarios(fe.threshold, sis, scenarios={"treated": {"cure": 2}},
        ...                      uncertainty={"beta": {"low": 2, "high": 4}}, draws=64, workers=1)
        >>> round(found.figure("treated", "r0")["difference_median"], 1)
        -1.5
    """
    running: Any = {name: options.pop(name) for name in Running.__annotations__ if name in options}
    case = as_case(subject, model, space, options)
    given = {"scenarios": scenarios, "uncertainty": uncertainty}
    case = replace(case, document={**case.document, **{name: each for name, each in given.items() if each is not None}})
    found = run_scenarios(case, fitted, observations, draws, seed, **running)
    for text in found.warnings:
        warnings.warn(text, ResultWarning, stacklevel=2)
    return found


def run_scenarios(
    case: Case, fitted: Fit | str | Path | None, observations: Source, draws: int, seed: int, **running: Unpack[Running]
) -> Scenarios:
    out, resume, overwrite = running.get("out"), running.get("resume", False), running.get("overwrite", False)
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need a folder; give `out`")
    workers = Workers(running.get("workers"), running.get("scheduler"))
    with blame("draws"):
        draws = count(draws, "draws", {})
    with blame("seed"):
        seed = int(number("a whole number from 0", lambda each: 0 <= each < 2**53 and not each % 1)(seed, "seed", {}))
    study = _Comparison(case, fitted, observations, draws, seed)
    inputs = [*case.inputs(), *study.inputs]
    with (
        nullcontext()
        if out is None
        else Folder(out, RESERVED, resume=resume, overwrite=overwrite, inputs=inputs) as folder
    ):
        found = study.run(folder, resume, workers, Progress(running.get("progress")))
        if folder:
            for name, table in found._tables().items():
                store.write_table(folder, name, table)
        if folder and case.section("output").get("pictures", True):
            from fem_epi.plots.sheet import to_file

            found.warnings += to_file(folder, PICTURE, found._draw)
    return found


class _Comparison:
    """Runs are numbered draw by draw, so that those which have finished can be paired."""

    def __init__(
        self, case: Case, fitted: Fit | str | Path | None, observations: Source, draws: int, seed: int
    ) -> None:
        fit, self._seed = None if fitted is None else saved_fit(fitted), seed
        self._problem = problem = case.problem()
        uncertain = uncertain_keys(case, problem, fit, case.document.get("uncertainty"))
        self._case = with_initial_in_hand(case.without_studies()).changed(uncertain.centre())
        self._model = self._on_own_space(self._case).problem().model
        self._scenarios = scenarios_of(self._case, self._model, case.document.get("scenarios"))
        if draws * len(self._scenarios) > POINT_LIMIT:
            raise InputError(f"makes more than {POINT_LIMIT:,} runs; take fewer", "draws")
        self._draws, self._notes = uncertain.draws(draws, seed), uncertain.notes
        if draws < FEW_DRAWS and (uncertain.fitted or uncertain.stated):
            self._notes.append(f"{draws} draws are too few to show the ends of a 95 % interval; take {DRAWS} or so")
        self.inputs: list[Path] = [] if fitted is None or isinstance(fitted, Fit) else [Path(fitted)]
        self._observed, self._forecast = None, None
        if problem.task == "evolve" and problem.model.count_names:
            self._observed, by, noises = self._data(case, fitted, fit, observations)
            self._forecast = Forecast(problem, self._observed, by, noises)

    def _on_own_space(self, case: Case) -> Case:
        """So that the mesh is not made again."""
        is_same = self._problem.space and case.document.get("mesh") == (self._problem.recipe or self._problem.space)
        return case.changed({"space": self._problem.space}) if is_same else case

    def _data(
        self, case: Case, fitted: Fit | str | Path | None, fit: Mapping[str, Any] | None, given: Source
    ) -> tuple[Table | None, str | None, dict[str, Noise]]:
        """The counts for the picture, also those that `during` kept from the fit; their `by`; and their noise."""
        problem, rows, by = self._problem, None, None
        noises = {
            name: Noise(each["error"], each.get("sd", each.get("dispersion", 0.0)))
            for each in (fit or {}).get("noise", {}).values()
            for name in each["quantities"]
        }
        own = case.document.get(SECTION)
        if given is not None or (own is not None and not (isinstance(own, Mapping) and "table" not in own)):
            sources: list[Observations] = [each.replace(during=[0, np.inf]) for each in sources_of(case, given)[0]]
            self.inputs += filter(None, map(path_of, sources))
            found = read_observations(sources, problem.task, problem.model, bool(problem.space))[0]
            found = [
                each for each in found if each.error and each.extent and each.extent[0] < problem.numerics.end_time
            ]
            if found and problem.solved_on:
                names = Places(found, problem.solved_on, problem.model).names
                rows, by = described_rows(found, [names[each.where] for each in found]), found[0].by
            for name, error in {each.quantity: each.error for each in found if each.quantity not in noises}.items():
                self._notes += [f"without a fit to {name}, its noise is taken as Poisson's"] * (error != POISSON)
                noises[name] = Noise(POISSON)
        elif isinstance(fitted, Fit):
            rows = fitted.residuals
        elif fitted is not None and (path := Path(fitted, f"{RESIDUALS}.csv")).is_file():
            rows = store.read_table(path, ("quantity", "table", "region", "date", "from_date", "to_date"))
        return rows if noises else None, by, noises

    def _shared_settings(self) -> dict[str, Any]:
        """The shortest steps that any scenario needs at the central values, so that no difference is one of steps."""
        varied = [*self._draws[0], *(key for each in self._scenarios for key in each.changes)]
        settings: dict[str, Any] = {}
        for scenario in self._scenarios:
            try:
                case = self._on_own_space(scenario.applied(self._case, self._model))
                steps = with_steps_of(case.changed({"numerics.estimate_error": False}), *varied)
            except InputError as error:
                raise (
                    error if scenario.name == BASELINE else InputError(str(error), f"scenarios.{scenario.name}")
                ) from None
            for key, step in steps.items():
                settings[key] = min(step, settings.get(key, step)) if isinstance(step, float) else step
        if (dt := settings.get("numerics.dt")) and "numerics.age_step" in settings:
            settings["numerics.age_step"] = dt * max(round(settings["numerics.age_step"] / dt), 1)
        return settings | {"numerics.estimate_error": False, "output.regions": None}

    def _parcels(self) -> dict[int, Parcel]:
        """A scenario that changes the rates of a run carries the baseline along, to start from its settled state."""
        base, parcels = self._case.changed(self._shared_settings()), {}
        for k, scenario in enumerate(self._scenarios):
            document = dict(scenario.applied(base, self._model).document)
            if self._needs_baseline(scenario):
                document[BASELINE] = base.document
            document, files = packed(document)
            baseline, asked = document.pop(BASELINE, None), {FORECAST: self._forecast.asked} if self._forecast else {}
            for j, drawn in enumerate(self._draws):
                own = {**Case(document).changed(scenario.values(drawn, self._model)).document, **asked}
                own |= {BASELINE: Case(baseline).changed(drawn).document} if baseline else {}
                parcels[j * len(self._scenarios) + k] = own, files
        return dict(sorted(parcels.items()))

    def _needs_baseline(self, scenario: Scenario) -> bool:
        if self._problem.task != "evolve":
            return False
        fixed = scheme_for(type(self._model)).always_settled_by
        if fixed and (keys := scenario.reaching(self._case, fixed)):
            self._notes.append(
                f"the hosts of {self._model.name} are always in their own settled state, so in the scenario "
                f"{scenario.name} the change of {' and '.join(keys)} has acted on them since long before t = 0"
            )
        return not self._problem.carried and bool(scenario.reaching(self._case))

    def _case_at(self, run: int) -> Case:
        return self._scenarios[run % len(self._scenarios)].applied(self._case, self._model)

    def run(self, folder: Folder | None, resume: bool, workers: Workers, bar: Progress) -> Scenarios:
        parcels, journal = self._parcels(), None
        if folder:
            varied = [f"{FORECAST}.{name}" for name in ("edges", "by", "names")] + ["numerics.dt", "numerics.age_step"]
            journal = Journal(folder, JOURNAL, parcels, self._case_at, [*varied, *self._draws[0]], resume)
        outcomes = journal.finished() if journal else {}
        solve_all(
            parcels, outcomes, workers, solve_run, bar, lambda: journal.save(outcomes) if journal else None, folder
        )
        return self._compared(outcomes)

    def _compared(self, outcomes: Mapping[int, Mapping[str, Any]]) -> Scenarios:
        """A draw that fails in one scenario is left out of all."""
        size, names = len(self._scenarios), [each.name for each in self._scenarios]
        failed = {run: each["reason"] for run, each in sorted(outcomes.items()) if each["status"] != DONE}
        kept = sorted(set(range(len(self._draws))) - {run // size for run in failed})
        for run, reason in list(failed.items())[:1]:
            cause = f"as in {names[run % size]} at draw {run // size + 1}: {reason}"
            if not kept:
                raise InputError(f"no draw could be run in every scenario, {cause}")
            self._notes.append(
                f"{len(self._draws) - len(kept)} of the draws failed and are left out of all scenarios, {cause}"
            )
        runs = {name: [outcomes[j * size + k] for j in kept] for k, name in enumerate(names)}
        said = Counter(text for each in runs.values() for outcome in each for text in outcome["warnings"])
        warned = sum(bool(outcome["warnings"]) for each in runs.values() for outcome in each)
        self._notes += [f"{warned} of the runs have warnings, such as: {text}" for text, _ in said.most_common(1)]
        table = compared({name: [each["figures"] for each in own] for name, own in runs.items()})
        forecasts = {name: [each[FORECAST] for each in own if FORECAST in each] for name, own in runs.items()}
        forecast = self._forecast.table(forecasts, self._seed) if self._forecast else {}
        draws = {key: np.array([self._draws[j][key] for j in kept]) for key in self._draws[0]}
        return Scenarios(
            table, forecast, {"draw": np.array(kept) + 1, **draws}, self._notes, self._model.calendar, self._observed
        )
