"""What a fit found, how far it can be trusted, and the folder that keeps it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_epi.cases.problem import Problem
from fem_epi.cases.recording import record_of
from fem_epi.core.arrays import Array
from fem_epi.core.solution import Table
from fem_epi.results import store
from fem_epi.results.folder import Folder
from fem_epi.results.notebook import html_table
from fem_epi.results.record import require_known_format, require_same
from fem_epi.results.report import ReportRow, notes, shown, with_error
from fem_epi.studies.fitting.differences import Parabola
from fem_epi.studies.fitting.free_keys import FreeKey
from fem_epi.studies.fitting.likelihood import QUANTILE, Likelihood, Uncertainty
from fem_epi.studies.fitting.table import Observation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CORRELATED, POOR_FIT = 0.995, 1e-3
# A numerical error is small up to this share of an observation's own.
SMALL = 0.25
SUMMARY, CASE, RESIDUALS, PICTURE = "fit.json", "fitted.toml", "residuals", "residuals.png"
RESERVED = (SUMMARY, CASE, f"{RESIDUALS}.csv", PICTURE)


@dataclass(repr=False)
class Fit:
    """The outcome of `fit`. Its tables are by the free keys, as they were given.

    Attributes:
        estimates: The values of greatest likelihood.
        standard_errors: From Fisher's information; None for a key that the data leave free.
        intervals: Wald's 95 % intervals, taken in the logarithm for a positive key.
        correlations: Between the estimates, by key and key.
        deviance: −2 log likelihood, less that of a perfect fit. Unless surveys are small, it is near
            `degrees_of_freedom`.
        residuals: A row for each observation: what was `observed` and `predicted`, its `sd`, and the `residual` in sds.
        status: `"done"`, or `"not-converged"`.
        solves: How often the model was solved.
    """

    estimates: dict[str, float]
    deviance: float
    degrees_of_freedom: int
    status: str
    solves: int
    standard_errors: dict[str, float | None] = field(default_factory=dict)
    intervals: dict[str, list[float] | None] = field(default_factory=dict)
    correlations: dict[str, dict[str, float | None]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    residuals: Table = field(default_factory=dict)

    def __repr__(self) -> str:
        width = max(map(len, self.estimates)) + 2
        lines = [f"  {row.name:<{width}}{row.value:<24} {row.remark}" for row in self._rows()]
        return "\n".join([*self._heading(), *lines, *notes(self.warnings)])

    def _repr_html_(self) -> str:
        return html_table(self._heading(), self._rows(), warnings=self.warnings)

    def plot(self) -> "Figure":
        """Observed against predicted, and the residuals, as a matplotlib figure."""
        from fem_epi.plots.pictures import on_screen
        from fem_epi.plots.studies import draw_residuals

        return on_screen(lambda figure: draw_residuals(figure, self.residuals))

    def _heading(self) -> list[str]:
        fit = f"deviance {self.deviance:.4g} on {self.degrees_of_freedom} degrees of freedom"
        return [f"fit: {self.status} after {self.solves} solves; {fit}", "  ± is the standard error"]

    def _rows(self) -> list[ReportRow]:
        return [
            ReportRow(
                name, with_error(value, error, 2), f"95 % interval {shown(self.intervals[name], _digits(value, error))}"
            )
            if (error := self.standard_errors.get(name))
            else ReportRow(name, "not identifiable", "")
            for name, value in self.estimates.items()
        ]

    def add_uncertainty(
        self, keys: Sequence[FreeKey], point: Array, uncertainty: Uncertainty, differences: Sequence[Parabola]
    ) -> None:
        names, correlations = [key.name for key in keys], uncertainty.correlations
        for key, at, error, row, difference in zip(
            keys, point.tolist(), uncertainty.standard_errors.tolist(), correlations, differences, strict=True
        ):
            known = math.isfinite(error)
            self.standard_errors[key.name] = error * key.slope(at) if known else None
            self.intervals[key.name] = [key.value(at + side * QUANTILE * error) for side in (-1, 1)] if known else None
            self.correlations[key.name] = {
                name: float(each) if np.isfinite(each) else None for name, each in zip(names, row, strict=True)
            }
            self.warnings += _interval_warnings(key, at, error, difference)
        for group in uncertainty.flat:
            listed = " and ".join(names[k] for k in group)
            self.warnings.append(
                f"{listed} is not identifiable: it has no effect on what was observed; fix it"
                if len(group) == 1
                else f"{listed} are not identifiable: the data cannot tell them apart; fix one, or observe more"
            )
        for first, second in zip(
            *np.nonzero(np.triu(np.abs(np.nan_to_num(correlations)), 1) > CORRELATED), strict=True
        ):
            self.warnings.append(
                f"the data can hardly tell {names[first]} and {names[second]} apart: "
                f"their correlation is {correlations[first, second]:.4f}"
            )

    def add_residuals(
        self, observations: Sequence[Observation], likelihood: Likelihood, predicted: Array, errors: Array | None
    ) -> None:
        """`errors` are the numerical ones of the predictions."""
        self.residuals = {
            "row": np.array([each.row for each in observations]),
            "quantity": np.array([each.quantity for each in observations]),
            "observed": np.array([each.value for each in observations]),
            "predicted": predicted,
            "sd": likelihood.deviations(predicted),
            "residual": likelihood.residuals(predicted),
            "numerical_error": np.full(len(predicted), np.nan) if errors is None else errors,
        }
        chance, worst = likelihood.misfit(predicted, len(self.estimates))
        if chance < POOR_FIT:
            self.warnings.append(
                f"the model fits worse than the observations' errors allow, most of all in row "
                f"{observations[worst].row}, so the intervals are too narrow; "
                "check the model and those errors, or try another start"
            )
        size, worst = (0.0, 0) if errors is None else likelihood.largest_error(errors, predicted)
        if size > SMALL:
            self.warnings.append(
                f"the numerical error is not small beside the observations' own: in row {observations[worst].row} "
                f"it is {size:.2g} times the sd; use a smaller accuracy or dt, or a finer mesh"
            )


def _digits(value: float, error: float) -> int:
    return int(np.clip(2 + math.log10(abs(value) / error + 1), 2, 7))


def _interval_warnings(key: FreeKey, at: float, error: float, difference: Parabola) -> list[str]:
    value, near = key.value(at), key.slope(at) * min(1e-4 * difference.scale, error if error > 0 else 1e-4)
    at_zero = key.is_logarithmic and key.low == 0 and at < math.log(1e-3) and not error < 1
    if at_zero or any(abs(value - end) < near for end in (key.low, key.high)):
        return [f"{key.name} ends at a bound, where its interval means little; give wider bounds, if they make sense"]
    if difference.is_rough:
        return [
            f"the predictions jump or bend sharply as {key.name} changes, so its estimate and interval are rough; try "
            "other starts, and if it sets a place or a time, a smooth step or a finer mesh"
        ]
    if key.is_logarithmic and error > 1:
        return [f"{key.name} is known only to a factor of {math.exp(min(QUANTILE * error, 50)):.2g}"]
    return []


def earlier_fit(folder: Folder, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    """What a stopped fit of the same problem left."""
    path = folder.path / SUMMARY
    if not path.exists():
        return None
    saved = store.read_json(path)
    require_known_format(saved, path, estimates=dict, settings=dict, steps=dict, solves=int)
    require_same(saved["settings"], settings, folder.path)
    return saved


def save_summary(folder: Folder, fit: Fit, steps: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    figures = {name: value for name, value in asdict(fit).items() if name != "residuals"}
    store.write_json(folder, SUMMARY, {"format": store.FORMAT, **figures, "steps": steps, "settings": settings})


def save_rest(folder: Folder, fit: Fit, fitted: Problem) -> None:
    store.write_table(folder, RESIDUALS, fit.residuals)
    record = record_of(fitted)
    for name, contents in record.inputs.items():
        folder.write_bytes(name, contents)
    folder.write_text(CASE, record.case)
    if fitted.output.pictures:
        from fem_epi.plots.pictures import to_file
        from fem_epi.plots.studies import draw_residuals

        fit.warnings += to_file(folder, PICTURE, lambda figure: draw_residuals(figure, fit.residuals))
