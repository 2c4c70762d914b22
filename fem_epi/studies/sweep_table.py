"""The outcome of a sweep, as rows and as a plot."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, suggest
from fem_epi.results.notebook import html_table
from fem_epi.results.report import ROUGH_DIGITS, notes
from fem_epi.results.report import shown as as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HEADLINES = ("prevalence", "measured_speed", "raw_speed", "minimal_speed", "domain_r0", "r0")
PRINTED = ("r0", "domain_r0", "prevalence", "minimal_speed", "measured_speed", "speed")
OF_OTHERS = re.compile(r"populations_\w+_prevalence")
PRINTED_ROWS, MOST_DIGITS = 40, 7


@dataclass(frozen=True, repr=False)
class Sweep:
    """`rows` has the keys, `status`, the summary's numbers and any `reason` for each point.

    A figure inside another has both names, as in `shares_I`, `step_error_r0` or `equilibrium_0`. Those of another
    population are as in `populations_midges_prevalence`.

    `sweep["r0"]` is a column as an array with an axis for each key, and NaN where there is no number.
    """

    axes: dict[str, list[Any]]
    rows: list[dict[str, Any]]
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, axes: dict[str, list[Any]], outcomes: Mapping[int, Mapping[str, Any]]) -> "Sweep":
        plain = {
            key: [value if isinstance(value, Real | str) else str(value) for value in values]
            for key, values in axes.items()
        }
        points = (dict(zip(plain, values, strict=True)) for values in product(*plain.values()))
        return cls(plain, [{**point, **_row(outcomes[k]), **point} for k, point in enumerate(points) if k in outcomes])

    @property
    def columns(self) -> list[str]:
        names = dict.fromkeys([*self.axes, "status", *(name for row in self.rows for name in row)])
        return [*(name for name in names if name not in ("reason", "warnings")), "reason", "warnings"]

    def __getitem__(self, name: str) -> Array:
        if name not in self.columns:
            raise InputError(f"the sweep has no column {name!r}; {suggest(name, self.columns)}")
        values = [value if isinstance(value := row.get(name), Real) else np.nan for row in self.rows]
        return np.array(values, float).reshape([len(each) for each in self.axes.values()])

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
        return "\n".join([self._heading(), *lines, *(f"  {each}" for each in self._rest()), *notes(self._notes())])

    def _repr_html_(self) -> str:
        header, *rows = self._cells()
        return html_table([self._heading(), *self._rest()], rows, header, self._notes())

    def _heading(self) -> str:
        counts = Counter(row["status"] for row in self.rows)
        return f"sweep over {', '.join(self.axes)}: " + ", ".join(f"{count} {each}" for each, count in counts.items())

    def _rest(self) -> list[str]:
        return [f"and {len(self.rows) - PRINTED_ROWS} more"] * (len(self.rows) > PRINTED_ROWS)

    def _notes(self) -> list[str]:
        reasons = list(dict.fromkeys(row["reason"] for row in self.rows if row["reason"]))
        warned = [row for row in self.rows if row["warnings"] and not row["reason"]]
        example = [f"{len(warned)} points have warnings, such as: {row['warnings']}" for row in warned[:1]]
        return [*reasons[:5], *example, *self.warnings]

    def _cells(self) -> list[list[str]]:
        """The names of the main columns, and then their values at the first points."""
        columns, rows = self.columns, self.rows[:PRINTED_ROWS]
        figures = [name for name in PRINTED if name in columns and name not in self.axes]
        figures += [name for name in columns if name.startswith("shares_")]
        for name in filter(OF_OTHERS.fullmatch, columns):
            # Carcasses are all infected wherever there are any, so it is their number that tells the points apart.
            values = {round(row.get(name) or 0, 9) for row in self.rows}
            figures.append(name.removesuffix("prevalence") + "population" if values - {0} == {1} else name)
        errors = [name for kind in ("step", "mesh") if (name := f"{kind}_error_{self.shown()}") in columns]
        names = [*self.axes, *figures, *errors, *["status"] * any(row["status"] != "done" for row in rows)]

        def cell(row: Mapping[str, Any], name: str) -> str:
            if name not in row or name in errors:
                return f"{row[name]:.1e}" if name in row else ""
            return as_text(row[name], _digits(row, name) if name in figures else MOST_DIGITS)[-40:]

        return [names, *([cell(row, name) for name in names] for row in rows)]

    def shown(self) -> str | None:
        """The column that the plot shows unless it is told."""
        return next((name for name in HEADLINES if name in self.columns and np.isfinite(self[name]).any()), None)

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """One column over one or two keys, with where `r0 = 1` and where there is no disease.

        Args:
            name: The column; by default the prevalence, or else a speed, or else the reproduction number.
            ax: The matplotlib axes to draw into; by default those of a new figure, which is returned.
        """
        from fem_epi.plots.sheet import into

        if len(self.axes) not in (1, 2) or not (name or self.shown()):
            raise InputError("a plot needs one or two keys, and some point that was solved")
        return into(ax, lambda sheet: self.draw(sheet.figure, name, ax))

    def draw(self, figure: "Figure", name: str | None = None, ax: "Axes | None" = None) -> None:
        from fem_epi.plots.sheet import Page
        from fem_epi.plots.studies import Swept, draw_sweep

        name = name or self.shown() or ""
        values, columns = self[name], self.columns

        def column(title: str) -> Array:
            return self[title] if title in columns else np.full(values.shape, np.nan)

        # On a bounded habitat it is `domain_r0` that decides.
        threshold = "domain_r0" if "domain_r0" in columns and name != "r0" else "r0"
        free = column("endemic") == 0 if "endemic" in columns else column(threshold) <= 1
        errors = column(f"step_error_{name}") + np.nan_to_num(column(f"mesh_error_{name}"))
        draw_sweep(Page(figure, ax), Swept(name, self.axes, values, errors, threshold, column(threshold), free))


def _digits(row: Mapping[str, Any], name: str) -> int:
    """Down to the first that its error reaches, if that is known."""
    error = sum(row.get(f"{kind}_error_{name}", 0) for kind in ("step", "mesh"))
    if not (error and row[name]):
        return ROUGH_DIGITS if row.get("nodes") else MOST_DIGITS
    return int(np.clip(np.floor(np.log10(abs(row[name]))) - np.floor(np.log10(error)) + 1, 2, MOST_DIGITS))


def numbers_of(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A list or a table of numbers takes a column for each."""
    if isinstance(value, Real):
        yield name, int(value) if isinstance(value, bool) else value
    elif isinstance(value, list | dict):
        for part, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from numbers_of(f"{name}_{part}", each)


def _row(summary: Mapping[str, Any]) -> dict[str, Any]:
    row = {"status": summary["status"]}
    for name, value in summary.items():
        row |= {} if name in ("format", "pieces") else dict(numbers_of(name, value))
    warnings = summary.get("warnings", [])
    reason = summary.get("reason") or ("" if summary["status"] == "done" else "; ".join(warnings))
    return row | {"reason": reason, "warnings": "; ".join(warnings)}
