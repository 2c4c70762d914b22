"""Refines `dt` and the mesh, each on its own, to estimate the error of a result."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np

from fem_epi.cases.case import Case
from fem_epi.cases.problem import Problem
from fem_epi.cases.result import Result
from fem_epi.cases.tasks import Initial, Options
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.core.observer import Observer
from fem_epi.core.populations import POPULATIONS
from fem_epi.core.solution import DONE, NOT_CONVERGED
from fem_epi.mesh.building.refinement import refine
from fem_epi.mesh.building.sizing import BYTES_PER_NODE
from fem_epi.mesh.mesh import Mesh
from fem_epi.models.model import Model
from fem_epi.operators.space import Space
from fem_epi.results import store
from fem_epi.results.folder import Folder
from fem_epi.results.notebook import html_table
from fem_epi.results.report import notes, shown
from fem_epi.studies.fixed_steps import with_steps_of
from fem_epi.studies.subject import as_case

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each column's title, and its width in print.
COLUMNS = {"": 22, "as given": 14, "extrapolated": 14, "error": 10, "order in dt": 13, "in the mesh": 13}
FIGURES = ["domain_r0", "domain_growth_rate", "fertility_scale", "prevalence", "prevalence_min", "prevalence_max"]
FIGURES += ["incidence", "mean_age_at_infection", "raw_speed", "measured_speed"]
MOST_LEVELS = 12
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
        first, *widths = COLUMNS.values()
        first = max([first, *(len(name) + 1 for name in self.figures)])
        lines = [
            name.ljust(first) + "".join(map(str.rjust, cells, widths)) for name, *cells in (COLUMNS, *self._rows())
        ]
        return "\n".join(lines + notes(self.warnings))

    def _repr_html_(self) -> str:
        heading = f"convergence over {len(self.runs)} runs: {self.status}"
        return html_table([heading], self._rows(), list(COLUMNS), self.warnings)

    def _rows(self) -> Iterator[list[str]]:
        for name, each in self.figures.items():
            orders = (
                "no effect" if part["error"] == 0 else shown(part["order"] and round(part["order"], 2))
                for part in (each["dt"], each["mesh"])
            )
            yield [name, f"{each['dt']['values'][0]:.7g}", shown(each["extrapolated"]), f"{each['error']:.1e}", *orders]

    def plot(self) -> "Figure":
        """Errors against `dt` and against the mesh size, beside slopes of order 1 and 2, as a matplotlib figure."""
        from fem_epi.plots.sheet import on_screen

        return on_screen(self.draw)

    def draw(self, figure: "Figure") -> None:
        from fem_epi.plots.studies import draw_convergence

        draw_convergence(figure, self.runs, self.figures)


@overload
def converge(
    subject: Callable[..., Result],
    model: Model,
    space: Space | Mesh | None = None,
    *,
    levels: int = 3,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    initial: Initial | None = None,
    **options: Unpack[Options],
) -> Convergence: ...


@overload
def converge(
    subject: str | Path,
    *,
    levels: int = 3,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
    **options: Any,
) -> Convergence: ...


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
    """Halves the steps, and apart from that the mesh size, for observed orders and extrapolated figures.

    Args:
        subject: A case file, or a task such as `fem_epi.periodic`.
        model: With a task, its model.
        space: And its space.
        levels: The runs in each series; 3 give an observed order.
        out: A folder for `converge.json`, `converge.csv` and `converge.png`.
        overwrite: Whether to replace those files.
        progress: Whether to show a bar; by default, in a terminal or a notebook.
        **options: Those of the task, or for a case file changes by key.

    Example:
        >>> foxes = fe.AgeSIS(max_age=2, diffusion=0.1, mortality=0.5, fertility="a", transmission=0, contact=3,
        ...                   recovery=1, vertical_transmission=0)
        >>> study = fe.converge(fe.steady, foxes, fe.mesh.interval(1, size=0.5), dt=0.1, scheme="second-order")
        >>> round(study.figures["prevalence"]["dt"]["order"], 1)
        2.0
    """
    return study_convergence(as_case(subject, model, space, options), levels, out, overwrite, progress)


def study_convergence(
    case: Case, levels: int, out: str | Path | None, overwrite: bool, progress: bool | None
) -> Convergence:
    if not isinstance(levels, int) or not 2 <= levels <= MOST_LEVELS:
        raise InputError(f"must be from 2 to {MOST_LEVELS}, and at least 3 for an observed order", "levels")
    case = case.changed({"estimate_error": False})
    base = case.problem()
    if base.mesh is None and (base.space or not base.scheme(Observer()).step_rules()):
        raise InputError(f"{base.task} of {base.model.name} has no dt or mesh to refine; study evolve", "task")
    if "result" in base.initial:
        raise InputError("cannot be carried to finer meshes; give the initial values as expressions", "initial.result")
    names = ("converge.json", "converge.csv", "converge.png")
    with nullcontext() if out is None else Folder(out, names, overwrite=overwrite, inputs=case.inputs()) as folder:
        if chosen := with_steps_of(case):
            base = replace(
                base, numerics=base.numerics.replace(**{key.partition(".")[2]: each for key, each in chosen.items()})
            )
        runs = [
            _row(series, each, each.solve(progress=progress, keep_frames=False))
            for series, each in _refined(base, levels)
        ]
        study = _analysed(runs, {"dt": base.scheme(Observer()).order, "mesh": 2}, base.numerics.tolerance)
        if folder:
            store.write_rows(folder, "converge.csv", runs[0], ([run.get(name) for name in runs[0]] for run in runs))
            store.write_json(folder, "converge.json", {"format": store.FORMAT, **vars(study)})
            if base.output.pictures:
                from fem_epi.plots.sheet import to_file

                study.warnings.extend(to_file(folder, "converge.png", study.draw))
    return study


def _refined(base: Problem, levels: int) -> list[tuple[str, Problem]]:
    """The runs of each series. Their size is checked before any mesh is made."""
    scheme = base.scheme(Observer())
    steps = {rule.key: getattr(base.numerics, rule.key) for rule in scheme.step_rules()}
    shorter = [
        replace(base, numerics=base.numerics.replace(**{key: step / 2**k for key, step in steps.items()}))
        for k in range(1, levels if steps else 1)
    ]
    spaces, needed = [base.space] if base.space else [], scheme.memory()
    if base.space:
        needed = max(needed, BYTES_PER_NODE * base.space.nodes) * 2 ** (base.space.mesh.dimension * (levels - 1))
    needed = max([needed, *(each.scheme(Observer()).memory() for each in shorter[-1:])])
    require_memory(needed, f"the finest of {levels} levels", "use fewer, or start coarser", "levels")
    while 0 < len(spaces) < levels:
        spaces.append(spaces[0].on(refine(spaces[-1].mesh)))
    return [
        ("both", base),
        *(("dt", each) for each in shorter),
        *(("mesh", replace(base, space=each)) for each in spaces[1:]),
    ]


def _row(series: str, problem: Problem, result: Result) -> dict[str, Any]:
    summary, size = result.summary, problem.mesh and problem.mesh.size
    row = {"series": series, "dt": summary.get("dt", summary.get("age_step")), "size": size}
    row |= {name: summary[name] for name in ("nodes", "status", "seconds")}
    # Beside a minimal speed stands the r0 of an unbounded habitat, which no step or mesh enters.
    row |= {name: summary[name] for name in ("r0", *FIGURES)["minimal_speed" in summary :] if name in summary}
    row |= {f"total_{name}": total for name, total in summary.get("totals", {}).items()}
    for population, figures in summary.get(POPULATIONS, {}).items():
        row |= {
            f"{POPULATIONS}_{population}_{name}": figures[name] for name in ("population", *FIGURES) if name in figures
        }
    if result.task == "evolve" and "prevalence" not in summary:
        row["final_infected"] = float(result.series[summary.get("tracked", "infected")][-1])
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
    if np.abs(changes).max(initial=0) <= 20 * tolerance * abs(values[-1]):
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
