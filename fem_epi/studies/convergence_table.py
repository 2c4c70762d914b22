"""The outcome of a convergence study, as a table and as a plot."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fem_epi.results.notebook import html_table
from fem_epi.results.report import notes, shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each column's title, and its width in print.
COLUMNS = {"": 22, "as given": 14, "extrapolated": 14, "error": 10, "order in dt": 13, "in the mesh": 13}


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
