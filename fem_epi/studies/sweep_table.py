"""The outcome of a sweep, as rows and as a plot."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, suggest
from fem_epi.results.report import notes
from fem_epi.results.report import shown as as_text

HEADLINES = ("prevalence", "measured_speed", "raw_speed", "minimal_speed", "domain_r0", "r0")
PRINTED = ("r0", "domain_r0", "prevalence", "minimal_speed", "measured_speed", "speed")
PRINTED_ROWS = 40


@dataclass(frozen=True, repr=False)
class Sweep:
    """`rows` has the keys, `status`, the summary's numbers and any `reason` for each point.

    A figure inside another has both names, as in `shares_I`, `step_error_r0` or `equilibrium_0`.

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
        counts = ", ".join(
            f"{number} {status}" for status, number in Counter(row["status"] for row in self.rows).items()
        )
        reasons = list(dict.fromkeys(row["reason"] for row in self.rows if row["reason"]))
        doubtful = [row for row in self.rows if row["warnings"] and not row["reason"]]
        doubts = [f"{len(doubtful)} points have warnings, such as: {row['warnings']}" for row in doubtful[:1]]
        heading = f"sweep over {', '.join(self.axes)}: {counts}"
        return "\n".join([heading, *self._lines(), *notes([*reasons[:5], *doubts, *self.warnings])])

    def _lines(self) -> list[str]:
        """The main figures of the first points, in columns."""
        columns, rows = self.columns, self.rows[:PRINTED_ROWS]
        figures = [name for name in PRINTED if name in columns and name not in self.axes]
        figures += [name for name in columns if name.startswith("shares_")]
        errors = [name for kind in ("step", "mesh") if (name := f"{kind}_error_{self.shown()}") in columns]
        names = [*self.axes, *figures, *errors, *["status"] * any(row["status"] != "done" for row in rows)]

        def cell(row: Mapping[str, Any], name: str) -> str:
            return "" if name not in row else f"{row[name]:.1e}" if name in errors else as_text(row[name])[-40:]

        cells = [names, *([cell(row, name) for name in names] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
        return lines + [f"  and {len(self.rows) - len(rows)} more"] * (len(self.rows) > len(rows))

    def shown(self) -> str | None:
        """The figure that the plot shows unless it is told."""
        return next((name for name in HEADLINES if name in self.columns and np.isfinite(self[name]).any()), None)

    def plot(self, name: str | None = None) -> Any:
        """One figure of the summary over one or two keys, with where `r0 = 1`, as a matplotlib figure."""
        from fem_epi.plots.pictures import on_screen

        if len(self.axes) not in (1, 2) or not (name or self.shown()):
            raise InputError("a plot needs one or two keys, and some point that was solved")
        return on_screen(lambda figure: self.draw(figure, name))

    def draw(self, figure: Any, name: str | None = None) -> None:
        from fem_epi.plots.maps import COLOURS, label

        name = name or self.shown() or ""
        # On a bounded habitat it is `domain_r0` that decides.
        threshold = "domain_r0" if "domain_r0" in self.columns and name != "r0" else "r0"
        values, r0 = self[name], self[threshold] if threshold in self.columns else np.full(self[name].shape, np.nan)
        axes, places = figure.add_subplot(), []
        for number, (axis, (key, given)) in enumerate(zip((axes.xaxis, axes.yaxis), self.axes.items(), strict=False)):
            numeric = all(isinstance(value, Real) and np.isfinite(float(value)) for value in given)
            place = np.array(given, float) if numeric else np.arange(len(given))
            values, r0 = (np.take(each, np.argsort(place), axis=number) for each in (values, r0))
            places.append(np.sort(place))
            axis.set_label_text(label(key.removeprefix("parameters.").removeprefix("data.")))
            if not numeric:
                axis.set_ticks(
                    place,
                    [label(Path(each).name if key.endswith(("file", "outline")) else str(each)) for each in given],
                )
        crosses = (r0 < 1).any() and (r0 > 1).any()
        if len(places) == 1:
            axes.plot(places[0], values, "o-")
            axes.set_ylabel(label(name))
            for k in np.flatnonzero((r0[:-1] - 1) * (r0[1:] - 1) < 0):
                share = (1 - r0[k]) / (r0[k + 1] - r0[k])
                axes.axvline(
                    places[0][k] + share * (places[0][k + 1] - places[0][k]),
                    color="black",
                    linestyle="--",
                    label=f"{threshold} = 1",
                )
            if axes.get_legend_handles_labels()[0]:
                axes.legend()
            return
        figure.colorbar(axes.pcolormesh(*places, values.T, cmap=COLOURS, shading="nearest"), label=label(name))
        if crosses and min(values.shape) > 1:
            contour = axes.contour(*places, r0.T, [1], colors="red")
            for text in axes.clabel(contour, fmt={1: f"{threshold} = 1"}):
                text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 1})


def _numbers(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A list or a table of numbers takes a column for each."""
    if isinstance(value, Real):
        yield name, int(value) if isinstance(value, bool) else value
    elif isinstance(value, list | dict):
        for part, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _numbers(f"{name}_{part}", each)


def _row(summary: Mapping[str, Any]) -> dict[str, Any]:
    row = {"status": summary["status"]}
    for name, value in summary.items():
        row |= {} if name in ("format", "pieces") else dict(_numbers(name, value))
    warnings = summary.get("warnings", [])
    reason = summary.get("reason") or ("" if summary["status"] == "done" else "; ".join(warnings))
    return row | {"reason": reason, "warnings": "; ".join(warnings)}
