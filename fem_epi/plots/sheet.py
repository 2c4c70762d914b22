"""Where a picture goes: a figure of its own, on the screen or in a file, or the axes that a user gave."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from io import BytesIO
from typing import Any

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_epi.core.errors import InputError
from fem_epi.plots.choices import Choices, Scale
from fem_epi.results.folder import Folder

# A legend of more entries stands beside its axes, and not above them.
LONGEST_LEGEND_ABOVE = 8
# Matplotlib has ten colours, so later lines differ by their dashes.
DASHES = ("-", "--", ":", "-.")
# In dots per inch, of PNG files and of the parts of other files that are bitmaps.
SCREEN_DPI, PRINT_DPI = 200, 600


@dataclass(frozen=True)
class Page:
    """`given` is the user's axes, if any. `rendered` says that pyvista paints the maps, as bitmaps."""

    figure: Figure
    given: Axes | None = None
    rendered: bool = False

    def axes(self, **properties: Any) -> Axes:
        axes = self.given or self.figure.add_subplot()
        axes.set(**properties)
        return axes

    def stack(self, count: int) -> list[Axes]:
        """Panels over one horizontal axis. The user's axes hold only the first."""
        if self.given:
            return [self.given]
        self.figure.set_size_inches(6.4, max(4.8, 2.1 * count))
        return list(self.figure.subplots(count, sharex=True, squeeze=False)[:, 0])

    def grid(self, count: int, columns: int, size: tuple[float, float], **sharing: bool) -> list[Axes]:
        """Panels of that size in inches, row by row. The user's axes hold only the first."""
        if self.given:
            return [self.given]
        rows = math.ceil(count / columns)
        self.figure.set_size_inches(columns * size[0], rows * size[1])
        panels = list(self.figure.subplots(rows, columns, squeeze=False, **sharing).flat)
        for spare in panels[count:]:
            spare.remove()
        return panels[:count]

    def colour_bar(self, shown: Any, axes: Any, words: str, scale: Scale, choices: Choices, **options: Any) -> None:
        is_shared = self.given and choices.vmin is not None and choices.vmax is not None
        if not is_shared if choices.colorbar is None else choices.colorbar:
            owner = (self.given or self).figure
            bar = owner.colorbar(shown, ax=axes, label=words, extend=scale.extend, **options)
            # Matplotlib would make a bitmap of it.
            bar.n_rasterize = math.inf
            bar.solids.set(rasterized=False, edgecolor="face", linewidth=0.2)
            if not choices.log:
                bar.formatter.set_useOffset(False)
                bar.formatter.set_powerlimits((-3, 5))


def line_style(number: int) -> dict[str, str]:
    return {"color": f"C{number % 10}", "linestyle": DASHES[number // 10 % len(DASHES)]}


def legend(axes: Axes, handles: list[Any] | None = None) -> None:
    """Outside the axes, so that it covers no data."""
    handles = handles or axes.get_legend_handles_labels()[0]
    if len(handles) > LONGEST_LEGEND_ABOVE:
        options = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": math.ceil(len(handles) / 20)}
        axes.legend(handles=handles, frameon=False, fontsize="small", **options)
    elif handles:
        # A letter is about half as wide as it is high, and the sample of the line takes about seven.
        letters = axes.bbox.width / axes.figure.dpi * 72 / (0.55 * rcParams["font.size"])
        columns = max(1, int(letters // (7 + max(len(each.get_label()) for each in handles))))
        # Matplotlib fills the columns first, but a legend is read by rows.
        handles = [each for column in range(columns) for each in handles[column::columns]]
        options = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": columns, "borderpad": 0, "columnspacing": 1}
        # The axis writes a power of ten just above its top.
        has_power = axes.get_yscale() == "linear" and not 1e-4 < max(map(abs, axes.get_ylim())) < 1e6
        axes.legend(handles=handles, frameon=False, borderaxespad=1.5 if has_power else 0.5, **options)


def on_screen(draw: Callable[[Figure], None]) -> Figure:
    """Through pyplot, so that `plt.show()` finds it. A notebook shows the figure that is returned, and only once."""
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained")
    try:
        draw(figure)
    except BaseException:
        pyplot.close(figure)
        raise
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)
    return figure


def into(ax: Any, draw: Callable[[Page], None]) -> Figure:
    """Into the user's axes, or without them into a new figure."""
    if ax is None:
        return on_screen(lambda figure: draw(Page(figure)))
    if not isinstance(ax, Axes):
        raise InputError(f"must be one matplotlib Axes, not a {type(ax).__name__}; draw each panel in turn", "ax")
    # That of a subfigure's axes is the subfigure, whose own is the whole.
    figure = ax.figure.figure
    draw(Page(figure, ax))
    return figure


def as_file(draw: Callable[[Figure], None], suffix: str) -> bytes:
    figure, content = Figure(layout="constrained"), BytesIO()
    draw(figure)
    figure.savefig(content, format=suffix, dpi=SCREEN_DPI if suffix == "png" else PRINT_DPI)
    return content.getvalue()


def to_file(folder: Folder, name: str, draw: Callable[[Figure], None]) -> list[str]:
    return attempt(folder, name, lambda: as_file(draw, name.rpartition(".")[2]))


def attempt(folder: Folder, name: str, content: Callable[[], bytes], chosen: bool = False) -> list[str]:
    """A picture that fails costs only a note. But if the user has `chosen` how to draw it, bad input is refused."""
    try:
        folder.write_bytes(name, content())
    except Exception as error:
        if chosen and isinstance(error, InputError):
            raise
        return [f"{name} could not be drawn ({type(error).__name__}: {error})"]
    return []
