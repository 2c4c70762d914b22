"""Refines `dt` and the mesh, each on its own, to estimate the error of a result."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.cases.case import Case
from fem_epi.cases.problem import Problem
from fem_epi.cases.result import Result
from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer
from fem_epi.core.solution import DONE, NOT_CONVERGED
from fem_epi.fem.space import Space
from fem_epi.mesh.refinement import refine
from fem_epi.results import store
from fem_epi.results.folder import Folder
from fem_epi.results.report import notes, shown
from fem_epi.studies.subject import as_case

FIGURES = ("fertility_scale", "prevalence", "prevalence_min", "prevalence_max", "raw_speed", "measured_speed")
# An observed order further than this from the scheme's is not yet asymptotic.
ORDER_SLACK = 0.3


@dataclass(frozen=True, repr=False)
class Convergence:
    """`runs` has a row for each run. `figures[name]` has the `extrapolated` value and the `error` of the case as given.

    Its entries `dt` and `mesh` have each series' `values`, observed `order`, `extrapolated` value, the `error` of its
    finest run, and whether it is `asymptotic`.
    """

    runs: list[dict[str, Any]]
    figures: dict[str, dict[str, Any]]
    status: str
    warnings: list[str]

    def __repr__(self) -> str:
        lines = [f"{'':18}{'as given':>14}{'extrapolated':>14}{'error':>10}{'order in dt':>13}{'in the mesh':>13}"]
        for name, each in self.figures.items():
            orders = (
                "no effect" if part["error"] == 0 else shown(part["order"] and round(part["order"], 2))
                for part in (each["dt"], each["mesh"])
            )
            values = f"{each['dt']['values'][0]:>14.7g}{shown(each['extrapolated']):>14}{each['error']:>10.1e}"
            lines.append(f"{name:<18}{values}{''.join(f'{order:>13}' for order in orders)}")
        return "\n".join(lines + notes(self.warnings))

    def plot(self) -> Any:
        """Errors against `dt` and against the mesh size, as a matplotlib figure."""
        from fem_epi.plots.pictures import on_screen

        return on_screen(self._draw)

    def _draw(self, figure: Any) -> None:
        figure.set_size_inches(9, 4)
        for axes, (series, column) in zip(figure.subplots(1, 2), (("dt", "dt"), ("mesh", "size")), strict=True):
            steps = [run[column] for run in self.runs if run["series"] in (series, "both")]
            for name, each in self.figures.items():
                part = each[series]
                if part["error"]:
                    errors = np.abs(np.array(part["values"]) / (part["extrapolated"] or part["values"][-1] or 1) - 1)
                    title = name.replace("_", " ") + (
                        f", order {part['order']:.2f}" if part["order"] is not None else ""
                    )
                    axes.loglog(steps, np.where(errors > 0, errors, np.nan), "o-", label=title)
            axes.set(xlabel="dt" if series == "dt" else "mesh size", ylabel="estimated relative error")
            axes.set_xticks(steps, [f"{step:.3g}" for step in steps])
            axes.set_xticks([], minor=True)
            if axes.lines:
                axes.legend()
            else:
                axes.set_title("no effect on any figure")


def converge(
    subject: Any,
    model: Any = None,
    space: Any = None,
    *,
    levels: int = 3,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> Convergence:
    """Halves `dt`, and apart from that the mesh size, `levels − 1` times.

    `subject` is a case file, or a task such as `fem_epi.periodic` with its model, space and options.
    """
    return study_convergence(as_case(subject, model, space, options), levels, out, overwrite, progress)


def study_convergence(
    case: Case, levels: int, out: str | Path | None, overwrite: bool, progress: bool | None
) -> Convergence:
    if not isinstance(levels, int) or not 2 <= levels <= 12:
        raise InputError("must be from 2 to 12, and at least 3 for an observed order", "levels")
    base = case.problem()
    if base.space is None or base.mesh is None:
        raise InputError(f"{base.task} of {base.model.name} has no dt or mesh to refine; study evolve", "task")
    if "result" in base.initial:
        raise InputError("cannot be carried to finer meshes; give the initial values as expressions", "initial.result")
    dt, spaces = base.numerics.required("dt", "give the coarsest time step"), [base.space]
    for _ in range(levels - 1):
        spaces.append(Space(refine(spaces[-1].mesh), base.space.boundary))
    problems = [("both", base)]
    problems += [("dt", replace(base, numerics=base.numerics.replace(dt=dt / 2**k))) for k in range(1, levels)]
    problems += [("mesh", replace(base, space=space)) for space in spaces[1:]]
    names = ("converge.json", "converge.csv", "converge.png")
    with nullcontext() if out is None else Folder(out, names, overwrite=overwrite) as folder:
        runs = [_row(series, each, each.solve(progress=progress, keep_frames=False)) for series, each in problems]
        study = _analysed(runs, {"dt": base.scheme(Observer()).order, "mesh": 2}, base.numerics.tolerance)
        if folder:
            store.write_rows(folder, "converge.csv", runs[0], ([run.get(name) for name in runs[0]] for run in runs))
            store.write_json(folder, "converge.json", {"format": store.FORMAT, **vars(study)})
            if base.output.pictures:
                from fem_epi.plots.pictures import to_file

                study.warnings.extend(to_file(folder, "converge.png", study._draw))
    return study


def _row(series: str, problem: Problem, result: Result) -> dict[str, Any]:
    assert problem.space is not None
    row = {"series": series, "dt": problem.numerics.dt, "size": problem.space.mesh.size}
    row |= {name: result.summary[name] for name in ("nodes", "status", "seconds")}
    names = ["r0", *FIGURES] if result.model == "age-sis" else FIGURES
    row |= {name: result.summary[name] for name in names if name in result.summary}
    if result.model != "age-sis":
        row["final_infected"] = float(result.series[result.summary.get("tracked", "infected")][-1])
    return row


def _analysed(runs: list[dict[str, Any]], orders: dict[str, int], tolerance: float) -> Convergence:
    figures: dict[str, dict[str, Any]] = {}
    warnings = []
    for name in [name for name in list(runs[0])[6:] if all(run[name] is not None for run in runs)]:
        parts = {
            series: _richardson([run[name] for run in runs if run["series"] in (series, "both")], order, tolerance)
            for series, order in orders.items()
        }
        limits, given = [part["extrapolated"] for part in parts.values()], runs[0][name]
        error = sum(abs(part["values"][-1] - given) + part["error"] for part in parts.values())
        figures[name] = {"extrapolated": None if None in limits else sum(limits) - given, "error": error, **parts}
    for series, order in orders.items():
        if early := [name for name, each in figures.items() if not each[series]["asymptotic"]]:
            cause = ", or a corner of the domain lowers the order" if series == "mesh" else ""
            warnings.append(
                f"the {series} series is not yet in the asymptotic range (order {order}) "
                f"for {', '.join(early)}{cause}; "
                "those estimates are rough, so add levels or start finer"
            )
    converged = all(run["status"] == DONE for run in runs)
    warnings += [] if converged else ["some runs did not converge, so the figures are not to be trusted"]
    return Convergence(runs, figures, DONE if converged else NOT_CONVERGED, warnings)


def _richardson(values: list[float], expected: int, tolerance: float) -> dict[str, Any]:
    changes, found = np.diff(values), {"values": values, "order": None}
    if np.abs(changes).max() <= 20 * tolerance * abs(values[-1]):
        return found | {"extrapolated": values[-1], "error": 0.0, "asymptotic": True}
    order = math.log2(changes[-2] / changes[-1]) if len(changes) > 1 and changes[-2] * changes[-1] > 0 else None
    asymptotic = order is not None and abs(order - expected) <= ORDER_SLACK
    if len(changes) > 1 and (order is None or order < 0.3):
        return found | {
            "order": order,
            "extrapolated": None,
            "error": float(np.abs(changes[-2:]).max()),
            "asymptotic": False,
        }
    rest = float(changes[-1]) / (2 ** (expected if order is None or asymptotic else min(order, expected)) - 1)
    return found | {"order": order, "extrapolated": values[-1] + rest, "error": abs(rest), "asymptotic": asymptotic}
