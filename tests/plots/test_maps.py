import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, command, scattered_mesh, sis, square
from matplotlib import colormaps, pyplot
from matplotlib.figure import Figure
from PIL import Image

import fem_epi as fe
from fem_epi.plots import maps
from fem_epi.plots.choices import Choices
from fem_epi.plots.sheet import Page
from fem_epi.results.landmarks import borders_on

STILL = fe.ReactionDiffusion(diffusion={"u": 0}, reactions={"u": "-u"}, infected="u")
QUICK = {"dt": 0.25, "end_time": 1, "estimate_error": False}


def fading(initial="x/3", space=None, **options):
    return fe.evolve(STILL, space or fe.mesh.rectangle(3, 2, 1), initial, **QUICK | options)


def colours(name, shares):
    return colormaps[name](np.array(shares, float))[:, :3]


def test_a_map_has_each_colour_in_its_place(renderer, colours_at):
    mesh = fe.mesh.rectangle(3, 2, 3)
    run = fading("(x - 5e6)/6 + (y - 5e6)/4", fe.mesh.Mesh(mesh.points + 5e6, mesh.cells))
    maps.field_map(Page(figure := Figure(), rendered=renderer == "pyvista"), run, Choices(time=0))
    points = np.array([(0.3, 0.2), (2.4, 0.4), (0.6, 1.8), (1.5, 1)])
    found = colours_at(figure.axes[0], *(points + 5e6))
    np.testing.assert_allclose(found, colours("viridis", points @ [1 / 6, 1 / 4]), atol=0.03)
    assert bool(figure.axes[0].images) == (renderer == "pyvista")
    assert (figure.axes[0].get_xlabel(), figure.axes[1].get_ylabel()) == ("x", "u")


def test_the_map_follows_its_colour_bar(colours_at):
    figure, axes = pyplot.subplots()
    assert fading().plot("map", ax=axes, time=0, cmap="magma") is figure
    shown = axes.collections[0]
    shown.colorbar.mappable.set_clim(0, 0.5)
    np.testing.assert_allclose(colours_at(axes, (0.6, 1), (2.4, 1)), colours("magma", [0.4, 1]), atol=0.03)


def test_a_logarithmic_scale_puts_zero_at_its_foot(colours_at):
    run = fading("10**(-x)*(y < 1.5)", fe.mesh.rectangle(3, 2, 0.25))
    axes = run.plot(time=0, log=True, vmin=np.array(1e-4)).axes[0]
    np.testing.assert_allclose(colours_at(axes, (1, 0.5), (1, 1.9)), colours("viridis", [0.75, 0]), atol=0.03)
    assert axes.collections[0].colorbar.extend == "min"


def test_a_difference_diverges_about_zero_and_is_grey_without_a_value(colours_at):
    run = fading(space=fe.mesh.rectangle(3, 2, 0.25))
    x, y = run.mesh.points.T
    axes = run.plot("map", np.where(y > 1.5, np.nan, x - 1)).axes[0]
    assert axes.collections[0].get_clim() == (-2, 2)
    expected = [*colours("RdBu_r", [0.5, 0.75]), [211 / 255] * 3]
    np.testing.assert_allclose(colours_at(axes, (1, 1), (2, 1.5), (2, 1.85)), expected, atol=0.03)


def test_the_time_that_is_shown_is_the_one_named():
    run = fading(units={"time": "days", "length": "km", "hosts": "cows"}, every=0.5)
    with pytest.warns(fe.ResultWarning, match="nearest, of t = 0.5"):
        axes, bar = run.plot(time=0.6).axes
    assert (axes.get_title(), axes.get_xlabel(), bar.get_ylabel()) == ("t = 0.5 days", "x (km)", "u (cows per km²)")
    np.testing.assert_allclose(axes.collections[0].get_array(), run.mesh.points[:, 0] / 3 * np.exp(-0.5), rtol=1e-3)
    cycle = fe.periodic(sis(period=0.5), square(1), dt=0.1, estimate_error=False)
    titles = [cycle.plot(time=time).axes[0].get_title() for time in (0.5, 0.7, -0.1)]
    assert titles == [f"t = {time}: {cycle.prevalence:.3g} everywhere" for time in (0, 0.2, 0.4)]


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"time": 2}, "time: is 2, but the fields were saved from 0 to 1"),
        ({"time": "soon"}, "time: must be one finite number"),
        ({"field": [1, 2]}, "one value for each of the"),
        ({"field": {}}, "a real number for each node"),
        ({"vmin": 1, "vmax": 0}, "vmin: must be less than vmax"),
        ({"vmin": 0, "log": True}, "only positive values"),
        ({"cmap": "viridys"}, "did you mean 'viridis'"),
        ({"ax": [1]}, "one matplotlib Axes"),
        ({"picture": "totals", "time": 0}, "time: has no effect on the picture totals"),
        ({"picture": "mop"}, "did you mean 'map'"),
    ],
)
def test_a_bad_choice_is_refused_and_leaves_no_figure(choices, message):
    with pytest.raises(fe.InputError, match=message):
        fading().plot(**choices)
    assert not pyplot.get_fignums()


def test_barriers_and_borders_are_drawn_after_a_reload(colours_at):
    plain = fe.mesh.rectangle(3, 2, 0.5)
    left = plain.points[plain.cells, 0].mean(axis=1) < 1
    mesh = fe.mesh.Mesh(plain.points, plain.cells, regions={"a": np.flatnonzero(left), "b": np.flatnonzero(~left)})
    borders = borders_on(mesh)
    assert np.allclose(borders[..., 0], 1) and np.ptp(borders[..., 1], axis=1).sum() == pytest.approx(2)
    wall = {"line": [[2.2, -1], [2.2, 3]], "permeability": 0}
    fading(1, fe.Space(mesh, barriers=[wall]), out="out", pictures=False)
    axes = pickle.loads(pickle.dumps(fe.load("out"))).plot().axes[0]
    axes.figure.set_dpi(400)
    on_wall, on_border, between = colours_at(axes, (2.2, 1.1), (1, 1.1), (1.6, 1.1))
    assert on_wall.max() < 0.05 and on_border.min() > 0.7 and 0.1 < between.min() < 0.2


def test_the_guides_figure_is_vector_graphics_one_column_wide():
    names = {}
    setup, panel = re.findall(r"```python\n(.*?)```", (ROOT / "docs/pictures.md").read_text("utf-8"), re.DOTALL)[:2]
    exec(setup.replace("size=4", "size=20").replace("dt=1/24", "dt=1/8, estimate_error=False"), names)
    with pyplot.rc_context():
        exec(panel, names)
    page = Path("seasons.pdf").read_bytes()
    assert 0.1 < names["cycle"].prevalence < 0.6
    assert len(panel.strip().splitlines()) <= 10 and page.count(b"/ShadingType 4") == 4
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", page)[1]) == pytest.approx(85 / 25.4 * 72, abs=0.5)
    # The one bitmap is matplotlib's colour bar.
    assert page.count(b"/Subtype /Image") <= 2 and len(names["figure"].axes) == 5


def test_a_front_shows_its_course_and_labels_its_arrival():
    fisher = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected="u")
    run = fe.evolve(fisher, fe.mesh.rectangle(16, 10, 1), "x < 2", dt=0.5, end_time=30, every=1, estimate_error=False)
    reached = [(axes.collections[0].get_array() > 0.5).mean() for axes in run.plot().axes[:4]]
    assert 0 < reached[0] < reached[1] < reached[2] < reached[3] == 1
    labels = run.plot("arrival").axes[0].texts
    assert len(labels) > 3 and run.plot(ax=Figure().add_subplot()).axes[0].texts
    for text in labels:
        assert run.at(*text.get_position())["arrival_time"][-1] == pytest.approx(float(text.get_text()))


@pytest.mark.slow
def test_another_field_or_time_gets_a_file_of_its_own():
    fading(out="out", pictures=False)
    assert command("render", "out", "--picture", "map").code == 0
    before = Path("out/pictures/map.png").read_bytes()
    done = command("render", "out", "--picture", "map", "--field", "u", "--time", "0.3", "--log", "--cmap", "magma")
    assert "map-u-t0.25.png" in done.out and "nearest" in done.out and "could not" not in done.out
    assert Path("out/pictures/map.png").read_bytes() == before
    refused = (["--time", "7"], ["--field", "v"], ["--picture", "map", "--field", "arrival_time", "--log"])
    assert [command("render", "out", *words).code for words in refused] == [2, 2, 2]


def test_bad_edges_are_marked_in_red(renderer):
    def red_pixels(mesh):
        maps.mesh_map(figure := Figure(), mesh)
        figure.savefig("mesh.png")
        pixels = np.array(Image.open("mesh.png").convert("RGB")).astype(int)
        return (pixels[..., 0] > pixels[..., 1] + 80).sum()

    assert red_pixels(scattered_mesh(1)) > 300 and red_pixels(fe.mesh.repair(scattered_mesh(1))) == 0
