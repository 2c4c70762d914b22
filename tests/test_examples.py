"""Each example runs at a small size. Where no theory gives its figure, the figure is pinned against change."""

import runpy
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, command, with_slow

import fem_epi as fe
from fem_epi.cli import gallery

QUICK = {"scheme": "second-order", "estimate_error": False}
CASES = {
    "quickstart": ({"size": 15, "accuracy": 0.02, "estimate_error": False}, lambda run: run.prevalence, 0.288),
    "contact_tables": (QUICK | {"dt": 1}, lambda run: run.prevalence, 0.37367),
    "crisscross_wave": ({}, lambda run: run.susceptible_behind, [0.17084, 0.88264]),
    "environment_front": ({"size": 0.5, "dt": 0.25}, lambda run: run.measured_speed, 1.22995),
    "front_round_a_lake": ({"size": 4, "dt": 0.5}, lambda run: run.series["infected"][-1], 14390),
    "infection_age_front": ({"size": 0.4, "dt": 0.1}, lambda run: run.measured_speed, 1.59985),
    "kim_monotone_iteration": ({"dt": 0.1, "estimate_error": False}, lambda run: run.prevalence, 0.41113),
}
SCRIPTS = {
    "compare_domain_shapes": (
        QUICK | {"size": 0.1, "dt": 0.1},
        lambda states: [each.fertility_scale for each in states.values()],
        [1.37785, 1.39574, 1.87985],
    ),
    "convergence_study": ({"levels": 3}, lambda study: study.figures["prevalence"]["extrapolated"], 0.61523),
    "critical_values": ({"rings": 4, "dt": 0.1, "scheme": "second-order"}, tuple, (0.51534, 1.18078)),
    "front_page_picture": ({"size": 8, "accuracy": 0.05}, lambda figure: len(figure.axes), 4),
    "multigroup_paper": (
        {"size": 0.25, "dt": 0.1},
        lambda runs: [each.measured_speed for each in runs.values()],
        [1.81375, 2.28277, 2.54889, 3.11663],
    ),
    "paraview_output": ({"size": 20, "accuracy": 0.02, "pictures": False}, lambda cycle: cycle.prevalence, 0.5952),
    "rabies_front": ({"size": 1, "years": 3}, lambda run: run.measured_speed, 50.002),
    "threshold_sweep": ({"count": 2, "size": 20}, lambda table: table["r0"], [[1.2887, 2.7235], [0.6926, 1.1148]]),
    "xu_zhao_figures": (
        {"half": 60, "size": 0.5},
        lambda runs: [each.measured_speed for each in runs],
        [1.2151, 1.2115],
    ),
}
# Another version of the mesher may place the nodes on an outline otherwise.
ON_AN_OUTLINE = {"quickstart", "front_round_a_lake", "paraview_output", "threshold_sweep", "front_page_picture"}


def assert_pinned(name, found, pinned):
    np.testing.assert_allclose(found, pinned, rtol=5e-3 if name in ON_AN_OUTLINE else 1e-4)


def test_none_is_left_out():
    listed = [line.split()[0] for line in command("example").out.splitlines()]
    assert listed == list(gallery.cases())
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    shipped = [path.stem for path in (ROOT / "examples").iterdir() if path.suffix in (".py", ".toml")]
    assert [name for name in shipped if name not in tests] == []


@pytest.mark.parametrize("name", with_slow(CASES, ["contact_tables", "environment_front"]))
@pytest.mark.slow
def test_a_copied_case(name):
    values, figure, pinned = CASES[name]
    assert command("example", name).code == 0
    run = fe.run(f"{name}.toml", values)
    assert run.status == "done"
    assert_pinned(name, figure(run), pinned)


@pytest.mark.parametrize(
    "name",
    with_slow(
        SCRIPTS,
        [
            "critical_values",
            "front_page_picture",
            "multigroup_paper",
            "rabies_front",
            "threshold_sweep",
            "xu_zhao_figures",
        ],
    ),
)
def test_a_script(name):
    arguments, figure, pinned = SCRIPTS[name]
    assert_pinned(name, figure(import_module(name).main(**arguments)), pinned)


def test_copying_keeps_a_case_that_was_edited():
    Path("quickstart.toml").write_text("mine")
    assert command("example", "quickstart").code == 2
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
    assert "quickstart" in command("example", "quikstart").err


def test_the_shipped_meshes_can_be_remade():
    runpy.run_path(ROOT / "meshes" / "make.py")["main"](Path())
    assert Path("island.geojson").read_text() == (ROOT / "meshes" / "island.geojson").read_text()
    for name in ("disc", "l_shape", "island"):
        shipped, remade = (fe.mesh.read(folder / f"{name}.msh", repair=False) for folder in (ROOT / "meshes", Path()))
        assert remade.area == pytest.approx(shipped.area, rel=1e-3)
        assert remade.size == pytest.approx(shipped.size, rel=0.03)
