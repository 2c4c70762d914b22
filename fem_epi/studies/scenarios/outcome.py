"""What the scenarios came to, beside the baseline."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fem_epi.core.calendar import Calendar
from fem_epi.core.errors import InputError, suggest
from fem_epi.core.solution import Table
from fem_epi.results.exports import data_frame
from fem_epi.results.notebook import html_table
from fem_epi.results.report import notes, shown
from fem_epi.studies.fitting.outcome import dated
from fem_epi.studies.scenarios.changes import BASELINE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ENDS = {"median": 0.5, "low": 0.025, "high": 0.975}
PRINTED = ("cases", "prevalence_max", "r0", "domain_r0", "incidence", "prevalence", "minimal_speed", "measured_speed")
MOST_PRINTED = 4
CAVEAT = (
    "The intervals hold the uncertainty of the parameters, and not that of the model: they assume that it is right."
)


@dataclass(repr=False)
class Scenarios:
    """The outcome of `scenarios`. Each table is a dict of columns.

    Attributes:
        table: A row for each `scenario` and `figure`, with its `median` and its 95 % interval from `low` to `high`.
            The scenario less the baseline, draw by draw, is in `difference_median`, `difference_low` and
            `difference_high`, so cases that are averted are negative. `draws` is how many had that figure.
        forecast: For a run of `compartments`, quantiles of each `count` by `scenario`, `region` and interval. Those
            that start with `noisy_` have the observations' noise too.
        draws: The values of the uncertain keys, with a row for each draw that was used.
    """

    table: Table
    forecast: Table
    draws: Table
    warnings: list[str] = field(default_factory=list)
    calendar: Calendar | None = None
    _observed: Table | None = None

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
        return "\n".join([self._heading(), *lines, f"  {CAVEAT}", *notes(self.warnings)])

    def _repr_html_(self) -> str:
        header, *rows = self._cells()
        return html_table([self._heading(), CAVEAT], rows, header, self.warnings)

    def figure(self, scenario: str, name: str) -> dict[str, Any]:
        """One row of the table, as in `.figure("early", "cases")["difference_median"]`."""
        for column, wanted in (("scenario", scenario), ("figure", name)):
            if wanted not in (known := dict.fromkeys(self.table[column].tolist())):
                raise InputError(f"there is no {column} {wanted!r}; {suggest(wanted, known)}")
        row = np.flatnonzero((self.table["scenario"] == scenario) & (self.table["figure"] == name))[0]
        return {title: values[row].item() for title, values in self.table.items()}

    def to_pandas(self, table: Literal["scenarios", "forecast", "draws"] = "scenarios") -> Any:
        """One of the tables as a data frame, as its CSV file has it."""
        if table not in (tables := self._tables()):
            raise InputError(f"there is no table {table!r}; {suggest(table, tables)}", "table")
        return data_frame(tables[table])

    def plot(self, *, regions: Sequence[str] | None = None) -> "Figure":
        """A matplotlib figure: a fan chart over the data, or without a forecast the main figures' intervals.

        Args:
            regions: Those to draw, where `"all"` is the whole; by default that and the largest.
        """
        from fem_epi.plots.sheet import on_screen

        return on_screen(lambda figure: self._draw(figure, regions))

    def _draw(self, figure: "Figure", regions: Sequence[str] | None = None) -> None:
        from fem_epi.plots.observed import draw_fans
        from fem_epi.plots.studies import draw_intervals

        if self.forecast:
            lengths = self.forecast["to"] - self.forecast["from"]
            forecast = self.forecast | {"counted_for": np.where(lengths > 0, lengths, np.nan)}
            draw_fans(figure, forecast, self._observed, self.calendar, regions)
        else:
            draw_intervals(figure, self.table, self._main_figures())

    def _tables(self) -> dict[str, Table]:
        tables = {"scenarios": self.table, "forecast": dated(self.forecast, self.calendar), "draws": self.draws}
        return {name: table for name, table in tables.items() if table}

    def _heading(self) -> str:
        count, draws = len(set(self.table["scenario"].tolist())) - 1, len(self.draws["draw"])
        return f"the baseline and {count} scenario{'s' * (count != 1)}, at {draws} draw{'s' * (draws != 1)}"

    def _main_figures(self) -> list[str]:
        known = list(dict.fromkeys(self.table["figure"].tolist()))
        counts = [name for name in known if name.startswith("counts_") and name != "counts_cases"]
        main = [name for name in (PRINTED[0], *counts, *PRINTED[1:]) if name in known]
        is_run = "cases" in main
        return [name for name in main or known if not (is_run and name in PRINTED[2:])][:MOST_PRINTED]

    def _cells(self) -> list[list[str]]:
        def interval(row: Mapping[str, Any], prefix: str) -> str:
            # With as many digits as it takes to tell the ends apart.
            written = [[shown(row[prefix + end], digits) for end in ENDS] for digits in range(3, 7)]
            median, low, high = next((each for each in written if len(set(each)) == len(ENDS)), written[0])
            return "" if median == "nan" else median + f" ({low} to {high})" * (row["draws"] > 1)

        lines = [["figure", "scenario", "median (95 % interval)", "less the baseline"]]
        for name in self._main_figures():
            for k, scenario in enumerate(dict.fromkeys(self.table["scenario"].tolist())):
                row = self.figure(scenario, name)
                lines.append([name * (not k), scenario, interval(row, ""), interval(row, "difference_") * bool(k)])
        return lines


def compared(figures: Mapping[str, Sequence[Mapping[str, float]]]) -> Table:
    """From each scenario's figures at each draw. A figure that some draws lack is judged by the others."""
    names = list(dict.fromkeys(name for draws in figures.values() for each in draws for name in each))
    values = {
        scenario: np.array([[each.get(name, np.nan) for each in draws] for name in names], float)
        for scenario, draws in figures.items()
    }
    rows = []
    for scenario, own in values.items():
        for name, drawn, baseline in zip(names, own, values[BASELINE], strict=True):
            row: dict[str, Any] = {"scenario": scenario, "figure": name}
            for prefix, each in (("", drawn), ("difference_", drawn - baseline)):
                known = each[np.isfinite(each)]
                row |= {prefix + end: np.quantile(known, at) if len(known) else np.nan for end, at in ENDS.items()}
            rows.append(row | {"draws": int(np.isfinite(drawn).sum())})
    return {title: np.array([row[title] for row in rows]) for title in rows[0]}
