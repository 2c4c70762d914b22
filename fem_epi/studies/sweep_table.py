"""The outcome of a sweep, as rows and as a plot."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, suggest
from fem_epi.results.report import notes

HEADLINES = ("prevalence", "measured_speed", "raw_speed", "minimal_speed", "r0")


@dataclass(frozen=True, repr=False)
class Sweep:
    """`rows` has the keys, `status`, the summary's numbers and any `reason` for each point.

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
        points = [dict(zip(plain, values, strict=True)) for values in product(*plain.values())]
        return cls(plain, [{**points[k], **_row(outcomes[k]), **points[k]} for k in sorted(outcomes)])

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
        return "\n".join([f"sweep over {', '.join(self.axes)}: {counts}", *notes([*reasons[:5], *self.warnings])])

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
        values, r0 = self[name], self["r0"] if "r0" in self.columns else np.full(self[name].shape, np.nan)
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
                    label="r0 = 1",
                )
            if axes.get_legend_handles_labels()[0]:
                axes.legend()
            return
        figure.colorbar(axes.pcolormesh(*places, values.T, cmap=COLOURS, shading="nearest"), label=label(name))
        if crosses and min(values.shape) > 1:
            contour = axes.contour(*places, r0.T, [1], colors="red")
            for text in axes.clabel(contour, fmt={1: "r0 = 1"}):
                text.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 1})


def _row(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A list of numbers takes a column for each."""
    row = {"status": summary["status"]}
    for name, value in summary.items():
        if isinstance(value, list) and all(isinstance(each, Real) for each in value):
            row |= {f"{name}_{number}": each for number, each in enumerate(value)}
        elif isinstance(value, Real) and name != "format":
            row[name] = int(value) if isinstance(value, bool) else value
    warnings = summary.get("warnings", [])
    reason = summary.get("reason") or ("" if summary["status"] == "done" else "; ".join(warnings))
    return row | {"reason": reason, "warnings": "; ".join(warnings)}
