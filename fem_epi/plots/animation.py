"""A field in motion, as a GIF."""

from io import BytesIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from PIL import Image

from fem_epi.plots.choices import Choices
from fem_epi.plots.fields import field_name, scale_of, shown_values
from fem_epi.plots.labels import field_label, time_label
from fem_epi.plots.panels import add_key, canvases, is_wide
from fem_epi.plots.sheet import Page
from fem_epi.results.contents import Contents
from fem_epi.results.frames import mesh_of
from fem_epi.results.units import Units

MOST_FRAMES, DPI = 80, 100
# In milliseconds: the whole film, and the least and the most for a frame.
LENGTH, QUICKEST, SLOWEST = 4000, 80, 300


def animation(result: Contents, choices: Choices, rendered: bool) -> bytes:
    """On one colour scale. The axes and the colour bar are drawn once."""
    mesh, units, name = mesh_of(result), Units.of(result), field_name(result, choices.field)
    chosen = np.unique(np.linspace(0, len(result.frames) - 1, MOST_FRAMES).round().astype(int))
    frames = [(each.time, shown_values(each.fields, name, mesh)) for each in (result.frames[k] for k in chosen)]
    scale = scale_of(name, np.array([values for _, values in frames]), choices)
    sheet, palette, images = Page(Figure(dpi=DPI), rendered=rendered), _palette(scale.colours), []
    paper = FigureCanvasAgg(sheet.figure)
    with canvases(sheet, mesh, result._landmarks(), units.length, dpi=DPI) as (canvas,):
        axes, where = canvas.axes, {"location": "bottom", "aspect": 35} if is_wide(mesh) else {}
        sheet.colour_bar(canvas.paint(frames[0][1], scale), axes, field_label(name, units), scale, choices, **where)
        add_key(sheet, axes)
        title = axes.set_title("t", alpha=0)
        for artist in (*canvas.painted, *canvas.lines):
            artist.set_animated(True)
        paper.draw()
        background = paper.copy_from_bbox(sheet.figure.bbox)
        for time, values in frames:
            paper.restore_region(background)
            canvas.paint(values, scale)
            title.set(text=time_label(time, units), alpha=1)
            for artist in (*canvas.painted, *canvas.lines, *axes.spines.values(), title):
                axes.draw_artist(artist)
            image = Image.fromarray(np.asarray(paper.buffer_rgba())).convert("RGB")
            images.append(image.quantize(palette=palette, dither=Image.Dither.NONE))
    duration = int(np.clip(LENGTH / len(images), QUICKEST, SLOWEST))
    film = BytesIO()
    images[0].save(film, "gif", save_all=True, append_images=images[1:], loop=0, duration=duration, optimize=False)
    return film.getvalue()


def _palette(colours: Colormap) -> Image.Image:
    """One for all frames, so that the colours do not flicker: the colour map, and greys for the lettering."""
    palette, greys = Image.new("P", (1, 1)), np.repeat(np.linspace(0, 1, 32), 3)
    entries = np.append(colours(np.linspace(0, 1, 224))[:, :3], greys)
    palette.putpalette(np.round(255 * entries).astype(np.uint8).tobytes())
    return palette
