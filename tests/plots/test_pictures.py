from pathlib import Path

import numpy as np
import pytest
from helpers import ENVIRONMENT, TWO_GROUPS, VERTICAL, command, line, sis, square, summary
from matplotlib import pyplot
from PIL import Image

import fem_epi as fe
from fem_epi.plots import curves

SEASONAL = sis(period=0.5, transmission="(0.3 + 2*x)*(1 + 0.9*cos(4*pi*t))")


@pytest.mark.slow
def test_a_season_is_animated_on_one_colour_scale(renderer):
    cycle = fe.periodic(SEASONAL, square(), dt=0.1, method="monotone", out="out", estimate_error=False)
    names = {"map.png", "totals.png", "ages.png", "history.png", "mesh.png", "animation.gif"}
    assert {path.name for path in Path("out/pictures").iterdir()} == names
    assert any("matplotlib drew the maps" in text for text in summary("out")["warnings"]) == (renderer == "matplotlib")
    with Image.open("out/pictures/animation.gif") as film:
        frames = [np.array(film.seek(k) or film.convert("RGB")) for k in range(film.n_frames)]
    assert len(frames) == len(cycle.frames) and (frames[0] != frames[2]).mean() > 0.05
    np.testing.assert_array_equal(frames[0][:, -110:], frames[2][:, -110:])


@pytest.mark.parametrize(
    ("solve", "names"),
    [
        pytest.param(
            lambda: fe.evolve(
                fe.VerticalSI(**VERTICAL), fe.Space(fe.mesh.disc(9, 1)), "hypot(x, y) < 2", dt=0.5, end_time=2
            ),
            "map arrival totals front dispersion mesh",
            marks=pytest.mark.slow,
        ),
        (
            lambda: fe.evolve(fe.Environment(**ENVIRONMENT), line(30, 0.5), "x < 3", dt=0.5, end_time=9),
            "map space-time totals front dispersion",
        ),
        pytest.param(
            lambda: fe.profile(fe.InfectionAge(**TWO_GROUPS)),
            "profile infection-ages dispersion",
            marks=pytest.mark.slow,
        ),
        (lambda: fe.threshold(sis(), line(1, 0.1), dt=0.1, estimate_error=False), "map"),
        (lambda: fe.steady(sis(transmission=0), square(), dt=0.1, estimate_error=False), "map ages mesh"),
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
        figure.draw_without_rendering()
        for key in filter(None, [*figure.legends, *(axes.get_legend() for axes in figure.axes)]):
            assert not any(key.get_window_extent().overlaps(axes.bbox) for axes in figure.axes)
        pyplot.close(figure)


def test_the_line_of_theory_has_its_slope_and_stays_where_the_front_was():
    run = fe.evolve(fe.Environment(**ENVIRONMENT), line(40, 0.5), "0.01*(x < 3)", dt=0.5, end_time=25)
    time, theory = run.plot("front").axes[0].lines[1].get_data()
    assert theory.min() >= 0 and np.polyfit(time, theory, 1)[0] == pytest.approx(run.minimal_speed)


def test_a_failed_picture_costs_only_a_note(monkeypatch):
    monkeypatch.setattr(curves, "by_age", lambda *arguments: 1 / 0)
    state = fe.steady(sis(), line(1, 0.1), dt=0.1, out="out", estimate_error=False)
    assert fe.load("out").prevalence == state.prevalence and Path("out/pictures/map.png").exists()
    assert "ages.png could not be drawn" in summary("out")["warnings"][-1]
    with pytest.raises(fe.InputError, match="no field 'infectd'.*'infected'"):
        state.plot(field="infectd")


def test_a_sensitivity_is_drawn_about_zero_by_place_and_by_age():
    model = fe.Compartments(
        compartments=["S", "I", "R"],
        infected=["I"],
        max_age=4,
        diffusion=0.1,
        data={"beta": 3, "cover": 0.5},
        sums={"sick": {"of": "I"}},
        flows={"S -> I": "beta*(1 + x)*sick", "I -> R": 1},
        pulses=[{"flow": "S -> R", "share": "cover", "age": 1}],
    )
    found = fe.sensitivity(model, square(0.5), age_step=0.5, estimate_error=False)
    bars = found.plot().axes[0]
    widths = {name.get_text(): bar.get_width() for name, bar in zip(bars.get_yticklabels(), bars.patches, strict=True)}
    assert widths == pytest.approx(found.elasticities)
    low, high = found.plot("sensitivity", "cover").axes[0].collections[0].get_clim()
    assert low == -high == found.fields["sensitivity_cover"].min()
    areas = [each.get_data() for each in found.plot("sensitivity-ages", "cover").axes[0].patches]
    assert sum(each.values @ np.diff(each.edges) for each in areas) == pytest.approx(found.derivatives["cover"])
    ages, immune = found.plot("shares", "R").axes[0].lines[0].get_data()
    assert np.interp([0.99, 1.01], ages, immune) == pytest.approx([0, 0.5])


def test_a_cycle_is_closed_and_its_map_is_the_mean():
    cycle = fe.periodic(SEASONAL, line(1, 0.25), dt=0.1, estimate_error=False)
    time, prevalence = cycle.plot("totals", "prevalence").axes[0].lines[0].get_data()
    assert time[-1] == pytest.approx(0.5) and prevalence[-1] == prevalence[0] != prevalence[1]
    mean = np.mean([frame.fields["infected"] for frame in cycle.frames], axis=0)
    np.testing.assert_allclose(cycle.plot("map", "infected").axes[0].lines[0].get_ydata(), mean)
