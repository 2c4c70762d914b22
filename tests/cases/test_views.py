import doctest
import inspect
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import ROOT, TWO_GROUPS, line, sis, square

import fem_epi as fe

FADING = fe.ReactionDiffusion(diffusion={"u": 0}, reactions={"u": "-u"}, infected="u")
QUICK = {"dt": 0.1, "estimate_error": False}


@pytest.mark.parametrize("name", ["plot", "at", "to_pyvista", "to_xarray"])
def test_the_example_runs(name):
    runner, text = doctest.DocTestRunner(), inspect.getdoc(getattr(fe.Result, name))
    runner.run(doctest.DocTestParser().get_doctest(text, {"fe": fe}, name, None, 0))
    assert runner.tries and not runner.failures


def test_a_linear_field_is_exact_at_any_place():
    run = fe.evolve(FADING, square(0.5), "1 + x + 2*y", end_time=0.5, **QUICK)
    there = run.at(x=[0.13, 1], y=0.71)
    np.testing.assert_allclose(there["u"], np.exp(-there["time"])[:, None] * [2.55, 3.42], rtol=1e-3)
    assert run.at(x=0.13, y=0.71)["u"].shape == there["time"].shape
    with pytest.raises(fe.InputError, match="0.5 off the mesh"):
        run.at(x=1.3, y=1.4)
    with pytest.raises(fe.InputError, match="no fields; give the task a space"):
        fe.threshold(FADING).at(x=0)


def test_a_town_is_found_by_longitude_and_latitude_after_a_reload():
    outline = {"type": "Polygon", "coordinates": [[[5, 49], [7, 49], [7, 51], [5, 51], [5, 49]]]}
    fe.evolve(FADING, fe.mesh.from_outline(outline, size=25), "lat", end_time=0.1, out="out", pictures=False, **QUICK)
    assert fe.load("out").at(lon=6.13, lat=49.61)["u"][0] == pytest.approx(49.61, abs=1e-3)
    data = fe.load("out").to_xarray()
    np.testing.assert_allclose(data.u[0], data.lat)


def test_prevalence_is_not_thinned_by_nodes_without_hosts():
    state = fe.steady(sis(transmission=9), line(4, 0.5, "dirichlet"), **QUICK)
    on_edge, near, inside = state.at(x=[0, 0.1, 0.5])["prevalence"][0]
    assert np.isnan(on_edge) and near == pytest.approx(inside) and inside > 0


def test_the_state_by_age_adds_up_to_the_fields_and_the_totals():
    cycle = fe.periodic(sis(period=0.5, transmission="(3 + 2*x)*(1 + cos(4*pi*t))"), square(0.5), **QUICK)
    data = cycle.to_xarray()
    np.testing.assert_allclose((data.infected_by_age * data.age_weight).sum("age"), data.infected)
    np.testing.assert_allclose((data.infected * data.mass).sum("node"), cycle.series["infected"])
    grid = cycle.to_pyvista(time=0.2)
    assert grid.integrate_data()["infected"][0] == pytest.approx(cycle.series["infected"][2])
    assert data.attrs["r0"] == cycle.r0 and grid.active_scalars_name == "prevalence"


@pytest.mark.parametrize("name", ["environment", "groups", "kim", "periodic", "second_order"])
def test_a_result_of_the_first_release_is_drawn_and_exported(name):
    from matplotlib.figure import Figure

    result = fe.load(ROOT / "tests/saved/format_1" / name)
    assert result.plot(ax=Figure().add_subplot()).axes[0].has_data()
    assert result.to_xarray().sizes["node"] == result.to_pyvista().n_points == result.nodes


def test_a_wave_is_exported_by_group_and_age_of_infection():
    data = fe.profile(fe.InfectionAge(**TWO_GROUPS)).to_xarray()
    males = data.infected_by_age.sel(group="males").integrate("age")
    np.testing.assert_allclose(males, data.infected_males[0], atol=0.01 * males.max().item())


def test_xarray_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        fe.evolve(FADING, line(1, 0.5), 1, end_time=0.1, **QUICK).to_xarray()


def test_a_notebook_shows_errors_and_warnings_as_text():
    state = fe.steady(sis(data={"unused": 1}), line(1, 0.5), dt=0.1, units={"hosts": "<b>foxes</b>"})
    text = "".join(ElementTree.fromstring(state._repr_html_()).itertext())
    assert "±" in text and "<b>foxes</b>" in text and "data.unused is used by no rate" in text
