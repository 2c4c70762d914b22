"""What a fit found, how far it can be trusted, and the folder that keeps it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fem_epi.cases.case import STUDY_SECTIONS, Case
from fem_epi.cases.recording import as_toml, record_of
from fem_epi.core.arrays import Array
from fem_epi.core.calendar import Calendar
from fem_epi.core.errors import InputError, suggest
from fem_epi.core.solution import Table
from fem_epi.core.text import read_bytes
from fem_epi.results import store
from fem_epi.results.dates import DATE_COLUMNS
from fem_epi.results.exports import data_frame
from fem_epi.results.folder import Folder
from fem_epi.results.notebook import html_table
from fem_epi.results.record import require_known_format, require_same
from fem_epi.results.report import ReportRow, notes, shown, with_error
from fem_epi.studies.fitting.differences import Parabola
from fem_epi.studies.fitting.free_keys import FreeKey
from fem_epi.studies.fitting.likelihood import QUANTILE, Likelihood, Uncertainty
from fem_epi.studies.fitting.sources import NORMAL, POISSON, SECTION, Observations, path_of
from fem_epi.studies.fitting.table import Observation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CORRELATED, POOR_FIT = 0.995, 1e-3
# A numerical error is small up to this share of an observation's own.
SMALL = 0.25
# A count is beyond the model if that gives less than this.
NO_CASES = 1e-4
SUMMARY, CASE, RESIDUALS, PICTURE, CURVES = "fit.json", "fitted.toml", "residuals", "residuals.png", "fit.png"
RESERVED = (SUMMARY, CASE, f"{RESIDUALS}.csv", PICTURE, CURVES)


@dataclass(repr=False)
class Fit:
    """The outcome of `fit`. Its tables are by the free keys, as they were given.

    Attributes:
        estimates: The values of greatest likelihood.
        standard_errors: From Fisher's information; None for a key that the data leave free.
        intervals: At 95 %. They are Wald's, taken in the logarithm for a positive key, or those of the profile.
        interval_method: `"wald"` or `"profile"`.
        correlations: Between the estimates, by key and key.
        deviance: −2 log likelihood, less that of a perfect fit. Unless surveys are small, it is near
            `degrees_of_freedom`.
        fits_well: False if the residuals are too large or run in streaks, so that the intervals are too narrow.
        log_likelihood: At the estimates, with all its constants, so that models can be compared.
        noise: For each table of counts, its `error`, its `quantities`, and the `dispersion` or `sd` that was estimated.
        keys: For each free key, its full name, its bounds, and whether it was fitted by its logarithm.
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
    interval_method: str = "wald"
    fits_well: bool = True
    log_likelihood: float | None = None
    noise: dict[str, dict[str, Any]] = field(default_factory=dict)
    keys: dict[str, dict[str, Any]] = field(default_factory=dict)
    profile_ends: dict[str, list[Any]] = field(default_factory=dict)
    calendar: Calendar | None = None

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(row.name) for row in rows) + 2
        lines = [f"  {row.name:<{width}}{row.value:<24} {row.remark}" for row in rows]
        return "\n".join([*self._heading(), *lines, *notes(self.warnings)])

    def _repr_html_(self) -> str:
        return html_table(self._heading(), self._rows(), warnings=self.warnings)

    def plot(
        self, picture: Literal["curves", "residuals"] | None = None, *, regions: Sequence[str] | None = None
    ) -> "Figure":
        """As a matplotlib figure.

        Args:
            picture: `"curves"` has the data with the fitted curve by region, over time or age. `"residuals"` has
                observed against predicted, and the residuals. By default it is the first for counts.
            regions: Those whose curves to draw; by default the 30 largest.
        """
        from fem_epi.plots.sheet import on_screen

        picture = picture or ("curves" if (self.noise or regions) and "curves" in self._pictures() else "residuals")
        if picture not in self._pictures():
            raise InputError(f"this fit has no picture {picture!r}; {suggest(picture, self._pictures())}", "picture")
        return on_screen(self._pictures(regions)[picture])

    def to_pandas(self, table: Literal["estimates", "residuals"] = "estimates") -> Any:
        """As a data frame: the `"estimates"` with their standard errors and intervals, or the `"residuals"`."""
        ends = np.array([self.intervals.get(name) or (None, None) for name in self.estimates], float)
        errors = np.array([self.standard_errors.get(name) for name in self.estimates], float)
        estimates = {"key": np.array(list(self.estimates)), "estimate": np.array(list(self.estimates.values()))}
        tables = {
            "estimates": estimates | {"standard_error": errors, "low": ends[:, 0], "high": ends[:, 1]},
            "residuals": dated(self.residuals, self.calendar),
        }
        if table not in tables:
            raise InputError(f"a fit has no table {table!r}; {suggest(table, tables)}", "table")
        return data_frame(tables[table])

    def _pictures(self, regions: Sequence[str] | None = None) -> dict[str, Any]:
        from fem_epi.plots.observed import draw_curves, has_curves
        from fem_epi.plots.studies import draw_residuals

        curves = {"curves": lambda figure: draw_curves(figure, self.residuals, self.calendar, regions)}
        return {"residuals": lambda figure: draw_residuals(figure, self.residuals)} | (
            curves if has_curves(self.residuals) else {}
        )

    def _heading(self) -> list[str]:
        fit = f"deviance {self.deviance:.4g} on {self.degrees_of_freedom} degrees of freedom"
        method = ", and the intervals are those of the profile likelihood" * (self.interval_method == "profile")
        return [f"fit: {self.status} after {self.solves} solves; {fit}", f"  ± is the standard error{method}"]

    def _rows(self) -> list[ReportRow]:
        rows = []
        for name, value in self.estimates.items():
            error, interval = self.standard_errors.get(name), self.intervals.get(name)
            if not error or not interval:
                rows.append(ReportRow(name, "not identifiable", ""))
            elif self.calendar and self.keys[name]["is_date"] and np.isfinite(interval).all():
                day, first, last = (text[:10] for text in self.calendar.texts([value, *interval]))
                rows.append(ReportRow(name, with_error(value, error, 2), f"{day}; 95 % interval {first} to {last}"))
            else:
                remark = f"95 % interval {shown(interval, _digits(value, error))}"
                rows.append(ReportRow(name, with_error(value, error, 2), remark))
        meanings = {"dispersion": "the variance is mean + dispersion × mean²", "sd": "of the normal error"}
        for key, noise in self.noise.items():
            table = "" if key == SECTION else f" of {key}"
            rows += [
                ReportRow(name + table, f"{noise[name]:.3g}", meanings[name]) for name in meanings if name in noise
            ]
        return rows

    def add_profile(self, keys: Sequence[FreeKey], better: Mapping[str, float] | None) -> None:
        """From the `profile_ends`, each with whether the likelihood closes the interval there."""
        self.interval_method = "profile"
        for key in keys:
            ends = zip(self.profile_ends[key.name], (key.low, key.high), strict=True)
            self.intervals[key.name] = [bound if value is None else value for (value, _), bound in ends]
            sides = zip(("lower", "upper"), self.profile_ends[key.name], strict=True)
            if loose := " or ".join(side for side, (_, is_closed) in sides if not is_closed):
                self.warnings.append(
                    f"the data set no {loose} end to {key.name}, so its interval runs as far as it may"
                )
        if better:
            values = ", ".join(f"{name} = {value:.6g}" for name, value in better.items())
            self.warnings.append(f"the profile came upon a better fit than the search did; start again from {values}")

    def add_uncertainty(
        self,
        keys: Sequence[FreeKey],
        point: Array,
        uncertainty: Uncertainty,
        differences: Sequence[Parabola],
        likelihood: Likelihood,
    ) -> None:
        quantile = likelihood.quantile(len(keys))
        names, correlations = [key.name for key in keys], uncertainty.correlations
        for key, at, error, row, difference in zip(
            keys, point.tolist(), uncertainty.standard_errors.tolist(), correlations, differences, strict=True
        ):
            known = math.isfinite(error)
            self.keys[key.name] = {
                name: getattr(key, name) for name in ("key", "low", "high", "is_logarithmic", "is_date")
            }
            self.standard_errors[key.name] = error * key.slope(at) if known else None
            self.intervals[key.name] = [key.value(at + side * quantile * error) for side in (-1, 1)] if known else None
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
        self,
        observations: Sequence[Observation],
        regions: Sequence[str],
        likelihood: Likelihood,
        predicted: Array,
        errors: Array | None,
    ) -> None:
        """`errors` are the numerical ones of the predictions."""
        own = described_rows(observations, regions)
        self.residuals = {
            **{name: own.pop(name) for name in ("row", "quantity", "observed")},
            "predicted": predicted,
            "sd": likelihood.deviations(predicted),
            "residual": likelihood.residuals(predicted),
            "numerical_error": np.full(len(predicted), np.nan) if errors is None else errors,
            **own,
        }
        for key, noise in likelihood.noises.items():
            quantities = list(dict.fromkeys(each.quantity for each in observations if each.key == key and each.error))
            scale = {noise.scale_name: noise.scale} if noise.scale_name else {}
            self.noise[key] = {"error": noise.error, "quantities": quantities, **scale}
        chance, worst = likelihood.misfit(predicted, len(self.estimates))
        correlation = likelihood.streaks(predicted) if self.noise else None
        self.fits_well = chance >= POOR_FIT and not correlation
        if chance < POOR_FIT:
            cure = 'give error = "negative-binomial"' if observations[worst].error == POISSON else "try another start"
            self.warnings.append(
                f"the model fits worse than the observations' errors allow, most of all in "
                f"{observations[worst].named}, so the intervals are too narrow; check the model and those errors, "
                f"or {cure}"
            )
        if correlation:
            self.warnings.append(
                f"the data stay above or below the curve for long stretches (each residual has a correlation of "
                f"{correlation:.2f} with the next), so the model misses something and the intervals are too narrow; "
                f"look at {CURVES}"
            )
        pairs = zip(observations, predicted, strict=True)
        if missed := [
            each
            for each, mean in pairs
            if each.error not in (None, NORMAL) and mean < NO_CASES and (each.censored or [each.value])[0]
        ]:
            self.warnings.append(
                f"the model has next to no cases where {len(missed)} counts have some, as in {missed[0].named}, and "
                "those weigh heavily on the fit; let the outbreak start there too, or add imported cases"
            )
        size, worst = (0.0, 0) if errors is None else likelihood.largest_error(errors, predicted)
        if size > SMALL:
            self.warnings.append(
                f"the numerical error is not small beside the observations' own: in {observations[worst].named} "
                f"it is {size:.2g} times the sd; use a smaller accuracy or dt, or a finer mesh"
            )


def described_rows(observations: Sequence[Observation], regions: Sequence[str]) -> Table:
    """What was observed, and where, when and at which ages. A column that no row needs is left out."""
    nothing = (np.nan, np.nan)
    spans = np.array([(each.spans and each.extent) or nothing for each in observations])
    ages, bounds = (
        np.array([getattr(each, name) or nothing for each in observations]) for name in ("ages", "censored")
    )
    lengths = [
        sum(end - start for start, end in each.spans) if each.is_flow and each.spans else None for each in observations
    ]
    numbers = {
        "time": np.array([each.time for each in observations], float),
        **dict(
            zip(
                ("from", "to", "age_from", "age_to", "at_least", "at_most"), [*spans.T, *ages.T, *bounds.T], strict=True
            )
        ),
        "counted_for": np.array(lengths, float),
    }
    return {
        "row": np.array([each.row for each in observations]),
        "quantity": np.array([each.quantity for each in observations]),
        "observed": np.array([each.value for each in observations]),
        **({"table": np.array([each.key for each in observations])} if observations[0].key != SECTION else {}),
        **({"region": np.array(regions)} if any(regions) else {}),
        **{name: values for name, values in numbers.items() if not np.isnan(values).all()},
    }


def dated(table: Table, calendar: Calendar | None) -> Table:
    """With the dates after each column of times."""
    headings, found = DATE_COLUMNS["series"] | DATE_COLUMNS["region_series"], Table()
    for name, values in table.items():
        found |= {name: values, **({headings[name]: calendar.texts(values)} if calendar and name in headings else {})}
    return found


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
    figures = {name: value for name, value in vars(fit).items() if name not in ("residuals", "calendar")}
    store.write_json(folder, SUMMARY, {"format": store.FORMAT, **figures, "steps": steps, "settings": settings})


def save_rest(folder: Folder, fit: Fit, fitted: Case, sources: Sequence[Observations]) -> None:
    import tomli_w

    store.write_table(folder, RESIDUALS, dated(fit.residuals, fit.calendar))
    record = record_of(problem := fitted.problem())
    inputs, tables = dict(record.inputs), []
    for number, keys in enumerate(sources):
        if path := path_of(keys):
            inputs[name := f"inputs/observed-{number}{''.join(Path(path).suffixes[-2:])}"] = read_bytes(path)
            tables.append({**keys.given, "table": name})
    for name, contents in inputs.items():
        folder.write_bytes(name, contents)
    studies = {name: fitted.document.get(name) for name in STUDY_SECTIONS}
    studies[SECTION] = None if len(tables) < len(sources) else tables if len(tables) > 1 else tables[0]
    folder.write_text(CASE, f"{record.case}\n{tomli_w.dumps(as_toml(studies))}")
    if problem.output.pictures:
        from fem_epi.plots.sheet import to_file

        for name, draw in fit._pictures().items():
            fit.warnings += to_file(folder, PICTURE if name == "residuals" else CURVES, draw)
