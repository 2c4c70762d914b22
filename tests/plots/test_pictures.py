from pathlib import Path

import numpy as np
import pytest
from helpers import ENVIRONMENT, TWO_GROUPS, VERTICAL, command, line, scattered_mesh, sis, square, summary
from matplotlib import colormaps, pyplot
from matplotlib.figure import Figure
from PIL import Image

import fem_epi as fe
from fem_epi.plots import curves, maps, rendering

SEASONAL = sis(period=0.5, transmission="(0.3 + 2*x)*(1 + 0.9*cos(4*pi*t))")


@pytest.fixture(params=["pyvista", "matplotlib"])
def renderer(request, monkeypatch):
    monkeypatch.setenv(rendering.VARIABLE, request.param)
    if request.param == "pyvista" and not rendering.can_render():
        pytest.skip("there is no OpenGL")
    return request.param


def colour_at(figure, x, y):
    figure.canvas.draw()
    pixels, (across, up) = np.asarray(figure.canvas.buffer_rgba()), figure.axes[0].transData.transform((x, y))
    return pixels[round(len(pixels) - up), round(across), :3] / 255


def test_a_map_has_each_colour_in_its_place(renderer):
    space = fe.Space(fe.mesh.Mesh((mesh := fe.mesh.rectangle(3, 2, 0.1)).points + 5e6, mesh.cells))
    run = fe.evolve(
        sis(transmission=0, diffusion=0, vertical_transmission=1),
        space,
        "(x - 5e6)/6 + (y - 5e6)/4",
        dt=0.5,
        end_time=0.5,
    )
    figure = run.plot()
    for x, y in ((0.3, 0.2), (2.4, 0.4), (0.6, 1.8)):
        np.testing.assert_allclose(
            colour_at(figure, 5e6 + x, 5e6 + y), colormaps["viridis"](x / 6 + y / 4)[:3], atol=0.03
        )
    assert (figure.axes[0].get_xlabel(), figure.axes[1].get_ylabel()) == ("x", "prevalence")
    pyplot.close(figure)


def test_a_season_is_animated_on_one_colour_scale(renderer):
    cycle = fe.periodic(SEASONAL, square(), dt=0.1, method="monotone", out="out")
    names = {"map.png", "totals.png", "ages.png", "history.png", "mesh.png", "animation.gif"}
    assert {path.name for path in Path("out/pictures").iterdir()} == names
    assert any("matplotlib drew the maps" in text for text in summary("out")["warnings"]) == (renderer == "matplotlib")
    with Image.open("out/pictures/animation.gif") as film:
        frames = [np.array(film.seek(k) or film.convert("RGB")) for k in range(film.n_frames)]
    assert len(frames) == len(cycle.frames) and (frames[0] != frames[2]).mean() > 0.05
    np.testing.assert_array_equal(frames[0][:, -110:], frames[2][:, -110:])


def test_bad_edges_are_marked_in_red(renderer):
    def red_pixels(mesh):
        maps.mesh_map(figure := Figure(), mesh)
        figure.savefig("mesh.png")
        pixels = np.array(Image.open("mesh.png").convert("RGB")).astype(int)
        return (pixels[..., 0] > pixels[..., 1] + 80).sum()

    assert red_pixels(scattered_mesh(1)) > 300 and red_pixels(fe.mesh.repair(scattered_mesh(1))) == 0


@pytest.mark.parametrize(
    ("solve", "names"),
    [
        (
            lambda: fe.evolve(
                fe.VerticalSI(**VERTICAL), fe.Space(fe.mesh.disc(9, 1)), "hypot(x, y) < 2", dt=0.5, end_time=2
            ),
            "map arrival totals front dispersion mesh",
        ),
        (
            lambda: fe.evolve(fe.Environment(**ENVIRONMENT), line(30, 0.5), "x < 3", dt=0.5, end_time=9),
            "map space-time totals front dispersion",
        ),
        (lambda: fe.profile(fe.InfectionAge(**TWO_GROUPS)), "profile infection-ages dispersion"),
        (lambda: fe.threshold(sis(), line(1, 0.1), dt=0.1), "map"),
        (lambda: fe.steady(sis(transmission=0), square(), dt=0.1), "map ages mesh"),
    ],
    ids=["2D front", "1D front", "wave", "threshold", "no infection"],
)
def test_every_picture_is_drawn_with_labelled_axes(solve, names):
    result = solve()
    result.save("out", pictures=False)
    run = command("render", "out", "--format", "pdf")
    assert run.code == 0 and "could not" not in run.out
    assert {path.stem for path in Path("out/pictures").glob("*.pdf")} == set(names.split())
    for name in names.split():
        figure = result.plot(name)
        assert any(axes.get_xlabel() for axes in figure.axes) and figure.axes[0].get_ylabel()
        pyplot.close(figure)


def test_a_failed_picture_costs_only_a_note(monkeypatch):
    monkeypatch.setattr(curves, "by_age", lambda *arguments: 1 / 0)
    state = fe.steady(sis(), line(1, 0.1), dt=0.1, out="out")
    assert fe.load("out").prevalence == state.prevalence and Path("out/pictures/map.png").exists()
    assert "ages.png could not be drawn" in summary("out")["warnings"][0]
    with pytest.raises(fe.InputError, match="no field 'infectd'.*'infected'"):
        state.plot(field="infectd")


def test_a_renderer_that_crashes_is_found_out_in_another_process(monkeypatch):
    monkeypatch.setattr(rendering, "TRIAL", "import os; os.abort()")
    assert not rendering._trial_succeeds()
