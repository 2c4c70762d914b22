"""A result in the user's own tools: matplotlib, pyvista, xarray and notebooks."""

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from fem_epi.core.arrays import Array
from fem_epi.core.calendar import Date
from fem_epi.core.errors import InputError, suggest
from fem_epi.results.contents import Contents
from fem_epi.results.exports import data_frame, pyvista_set, xarray_set
from fem_epi.results.frames import values_at
from fem_epi.results.notebook import html_table
from fem_epi.results.report import heading, rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure


class Views(Contents):
    """The methods by which a result is looked at."""

    def _repr_html_(self) -> str:
        return html_table(heading(self.summary), rows(self.summary), warnings=self.summary["warnings"])

    def plot(
        self,
        picture: str | None = None,
        field: str | ArrayLike | None = None,
        *,
        ax: "Axes | None" = None,
        time: float | Date | None = None,
        vmin: float | None = None,
        vmax: float | None = None,
        cmap: "str | Colormap | None" = None,
        log: bool = False,
        colorbar: bool | None = None,
    ) -> "Figure":
        """Draws a picture, and returns its matplotlib figure. A choice that the picture has no use for is refused.

        Args:
            picture: Its name, such as `"map"` or `"totals"`; by default the main one, or the map of a `field`.
            field: What it shows: a name, or for a map a value at each node, such as the difference of two results.
            ax: The axes to draw into; by default those of a new figure. A map's mappable is `ax.collections[0]`.
            time: Of a map, in the model's time or as a date. The nearest saved frame is shown, and a cycle repeats.
            vmin: The low end of the colour scale, or of a curve's vertical axis.
            vmax: Its high end.
            cmap: A matplotlib colour map, or its name.
            log: Whether the scale is logarithmic.
            colorbar: Whether to add a colour bar. By default there is one, unless `ax`, `vmin` and `vmax` are all
                given, as they are for panels that share theirs.

        Example:
            >>> from matplotlib.figure import Figure
            >>> fisher = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected="u")
            >>> run = fe.evolve(fisher, fe.mesh.disc(5, size=1), "x < -3", dt=0.5, end_time=2)
            >>> axes = Figure().add_subplot()
            >>> run.plot("map", "u", ax=axes, time=1, vmin=0, vmax=1).savefig("u.pdf")
            >>> axes.get_title(), axes.collections[0].get_clim()
            ('t = 1', (0.0, 1.0))
        """
        from fem_epi.plots.choices import Choices
        from fem_epi.plots.pictures import show

        return show(self, picture, Choices(field, time, vmin, vmax, cmap, log, colorbar), ax)

    def at(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        lon: ArrayLike | None = None,
        lat: ArrayLike | None = None,
    ) -> dict[str, Array]:
        """`time` and each field at a place, as columns by name, with a row for each saved frame.

        Values are linear within a cell. For a list of places, each field is (times, places). A place off the mesh is
        refused, with its distance.

        Args:
            x: In the mesh's unit of length.
            y: Likewise; left out in 1D.
            lon: In degrees east, in place of `x`, on a mesh that knows where on Earth it is.
            lat: In degrees north.

        Example:
            >>> decay = fe.ReactionDiffusion(diffusion={"u": 0}, reactions={"u": "-u"}, infected="u")
            >>> there = fe.evolve(decay, fe.mesh.interval(4, size=1), "x", dt=0.1, end_time=1).at(x=2.5)
            >>> there["time"][[0, -1]].tolist(), there["u"][[0, -1]].round(2).tolist()
            ([0.0, 1.0], [2.5, 0.92])
        """
        return values_at(self, x=x, y=y, lon=lon, lat=lat)

    def to_pyvista(self, time: float | Date | None = None) -> Any:
        """The mesh as a `pyvista.UnstructuredGrid`, with the fields as point data. Its `plot()` is interactive.

        Args:
            time: That of the fields, as for `plot`; by default the end of a run, or phase 0 of a cycle.

        Example:
            >>> decay = fe.ReactionDiffusion(diffusion={"u": 0}, reactions={"u": "-u"}, infected="u")
            >>> run = fe.evolve(decay, fe.mesh.rectangle(2, 1, size=0.5), "x", dt=0.1, end_time=1)
            >>> float(run.to_pyvista(time=0)["u"].max())
            2.0
        """
        return pyvista_set(self, time)

    def to_pandas(self, table: str = "series") -> Any:
        """One of the `tables` as a `pandas.DataFrame`, with names as text and dates as dates. It needs pandas.

        Args:
            table: Its name, such as `"series"`, `"regions"` or `"region_series"`.

        Example:
            >>> si = fe.Compartments(compartments=["S", "I"], infected="I", flows={"S -> I": "I/hosts"}, population=100)
            >>> run = fe.evolve(si, None, 0.1, end_time=4, regions={"every": 2})
            >>> run.to_pandas("region_series")["cases"].round().tolist()
            [35.0, 41.0]
        """
        if table not in self.tables:
            raise InputError(f"this result has no table {table!r}; {suggest(table, self.tables)}", "table")
        return data_frame(self.tables[table])

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the fields by `time` and `node`, with `x`, `y` and `mass` as coordinates.

        The full state is there too, by `age`, as in `infected_by_age`. It needs xarray, which is optional.

        Example:
            >>> decay = fe.ReactionDiffusion(diffusion={"u": 0}, reactions={"u": "-u"}, infected="u")
            >>> data = fe.evolve(decay, fe.mesh.interval(4, size=1), "x", dt=0.1, end_time=1).to_xarray()
            >>> float((data.u * data.mass).sum("node").sel(time=0))
            8.0
        """
        return xarray_set(self)
