"""The result folder, read back by us and by VTK."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pyvista
from helpers import ROOT, TWO_GROUPS, VERTICAL, command, line, peak_bytes, sis, square, summary, write_case

import fem_epi as fe

SEASONAL = {"period": 0.5, "transmission": "(1 + x)*(1 + 0.5*cos(4*pi*t))"}


def vtk_frames(path):
    reader = pyvista.get_reader(str(path))
    for time in reader.time_values:
        reader.set_active_time_value(time)
        yield time, reader.read()[0]


@pytest.mark.parametrize("space", [square(0.2, "dirichlet"), line(1, 0.1)], ids=["2D", "1D"])
@pytest.mark.parametrize("scheme", ["kim", "second-order"])
def test_vtk_integrates_the_fields_to_the_reported_prevalence(space, scheme):
    options = {"age_bands": [0.25], "age_grid": True, "pictures": False}
    cycle = fe.periodic(sis(**SEASONAL), space, dt=0.1, scheme=scheme, out="out", **options)
    times, grids = zip(*vtk_frames("out/fields.pvd"), strict=True)
    totals = [grid.integrate_data() for grid in grids]
    assert times == pytest.approx([0, 0.1, 0.2, 0.3, 0.4])
    assert np.mean([each["infected"] / each["hosts"] for each in totals]) == pytest.approx(
        summary("out")["prevalence"], rel=1e-12
    )
    assert np.mean([each["hosts"] for each in totals]) == pytest.approx(1)
    for grid in grids:
        np.testing.assert_allclose(grid["infected_age_0_to_0.25"] + grid["infected_age_0.25_to_1"], grid["infected"])
        assert (grid["infected_lower"] <= grid["infected"]).all() and (
            grid["prevalence"] <= grid["prevalence_upper"]
        ).all()
    _, solid = next(vtk_frames("out/age_grid.pvd"))
    sizes = solid.compute_cell_sizes()["Volume" if space.mesh.dimension == 2 else "Area"]
    assert sizes.min() > 0 and sizes.sum() == pytest.approx(cycle.state["ages"][-1])
    np.testing.assert_array_equal(solid["infected"], cycle.state["infected"][0].ravel())


def test_users_names_stay_text():
    names = ['=cmd()"<&>', "../é\n$x^"]
    model = fe.InfectionAge(**TWO_GROUPS | {"groups": names})
    run = fe.evolve(model, line(20, 0.5), "0.1*(x < 2)", dt=0.1, end_time=4, every=1, out="deep/out", age_grid=True)
    assert not any("could not be drawn" in text for text in run.warnings)
    _, grid = list(vtk_frames("deep/out/fields.pvd"))[-1]
    assert f"infected_{names[0]}" in grid.point_data and "arrival_time" in grid.point_data
    header = next(csv.reader(Path("deep/out/series.csv").read_text(encoding="utf-8").splitlines()))
    assert len(header) == 14 and all(name[0].isalpha() for name in header)
    assert [path.name for path in Path("deep").iterdir()] == ["out"]


def test_frames_come_at_the_times_asked_for_and_at_the_end():
    run = fe.evolve(sis(), square(), 0.1, dt=0.1, end_time=0.9, every=0.25)
    assert [frame.time for frame in run.frames] == pytest.approx([0, 0.3, 0.5, 0.8, 0.9])
    assert run.series["time"] == pytest.approx(0.1 * np.arange(10))


@pytest.mark.parametrize(
    "solve",
    [
        lambda: fe.periodic(sis(**SEASONAL), square(), dt=0.1, method="monotone"),
        lambda: fe.evolve(sis(transmission=lambda x: 1 + x), square(), 0.1, dt=0.1, end_time=1),
        lambda: fe.evolve(fe.VerticalSI(**VERTICAL), line(9, 0.5), "x < 1", dt=0.1, end_time=1),
        lambda: fe.profile(fe.InfectionAge(**TWO_GROUPS)),
        lambda: fe.threshold(fe.VerticalSI(**VERTICAL)),
    ],
    ids=["periodic", "functions", "front", "profile", "threshold"],
)
def test_a_saved_result_can_be_moved_loaded_and_saved_again(solve):
    result = solve()
    shutil.move(result.save("first", pictures=False), "moved")
    loaded = fe.load(fe.load("moved").save("second", pictures=False))
    assert loaded.summary == result.summary == summary("second")
    np.testing.assert_equal((loaded.tables, loaded.state, loaded.fields), (result.tables, result.state, result.fields))
    assert [frame.time for frame in loaded.frames] == pytest.approx([frame.time for frame in result.frames])


def test_the_case_as_run_runs_again_without_the_originals():
    Path("source").mkdir()
    Path("source/life.csv").write_text("age,deaths\n0-0.5,1\n0.5+,2\n")
    shutil.copy(ROOT / "meshes" / "disc.msh", "source")
    data = {"deaths": {"table": "life.csv", "column": "deaths"}}
    case = write_case("source/case.toml", mesh={"file": "disc.msh"}, data=data, parameters={"mortality": "deaths"})
    assert command("run", case, "--out", "out", "--set", "parameters.population=5").code == 0
    shutil.rmtree("source")
    assert fe.run("out/case.toml").prevalence == summary("out")["prevalence"] > 0
    assert command("run", "out/case.toml", "--out", "out", "--overwrite").code == 0
    from_python = fe.steady(sis(), square(boundary={"left": "dirichlet"}), dt=0.1, out="python", pictures=False)
    assert fe.run("python/case.toml").prevalence == pytest.approx(from_python.prevalence, rel=1e-12)


def test_a_result_is_the_start_of_another_run():
    for model, space, start in (
        (sis(), square(), "0.1*x"),
        (fe.InfectionAge(**TWO_GROUPS), line(9, 0.5), "x < 1"),
        (fe.VerticalSI(**VERTICAL), line(9, 0.5), "x < 1"),
    ):
        fe.evolve(model, space, start, dt=0.1, end_time=1, out="first", overwrite=True, pictures=False)
        second, whole = (
            fe.evolve(model, space, {"result": "first"}, dt=0.1, end_time=1),
            fe.evolve(model, space, start, dt=0.1, end_time=2),
        )
        np.testing.assert_allclose(second.fields["infected"], whole.fields["infected"], rtol=1e-9)
    with pytest.raises(fe.InputError, match="another mesh"):
        fe.evolve(model, line(9, 0.3), whole, dt=0.1, end_time=1)


def test_overwrite_removes_only_our_files_and_only_once_the_input_is_good():
    case = write_case(task="evolve", initial={"prevalence": 0.1}, numerics={"end_time": 1})
    assert command("run", case, "--out", "out").code == 0
    theirs = [Path("out/notes.txt"), Path("out/fields/mine.vtu"), Path("precious")]
    for path in theirs:
        path.write_text("mine")
    with Path("out/.fem-epi-files").open("a") as manifest:
        manifest.write(f"../precious\n{theirs[2].absolute()}\n")
    assert "--resume or --overwrite" in command("run", case, "--out", "out").err
    assert command("run", case, "--out", "out", "--overwrite", "--set", "parameters.recovery=x-1").code == 2
    assert len(fe.load("out").frames) == 11
    assert command("run", case, "--out", "out", "--overwrite", "--set", "numerics.end_time=0.2").code == 0
    assert len(list(Path("out/fields").iterdir())) == 4 and all(path.read_text() == "mine" for path in theirs)
    assert "not written by fem-epi" in command("run", case, "--out", ".", "--overwrite").err


def test_without_out_each_run_gets_a_new_folder():
    assert "results/case;" in command("run", write_case()).out
    assert "results/case-2;" in command("run", write_case()).out


@pytest.mark.slow
def test_memory_does_not_grow_with_the_frames():
    def run(end_time):
        fe.evolve(
            sis(), square(1 / 30), 0.1, dt=0.1, end_time=end_time, every=0.1, out="out", overwrite=True, pictures=False
        )

    run(0.2)
    assert peak_bytes(run, 8) < 1.5 * peak_bytes(run, 1)


def test_a_newer_format_and_damaged_files_are_refused():
    fe.steady(sis(), square(), dt=0.1, out="out", pictures=False)
    Path("out/state.npz").write_bytes(Path("out/state.npz").read_bytes()[:200])
    with pytest.raises(fe.InputError, match="damaged"):
        _ = fe.load("out").state
    Path("out/summary.json").write_text('{"format": 99}')
    with pytest.raises(fe.InputError, match="upgrade"):
        fe.load("out")


def test_warnings_reach_python():
    with pytest.warns(fe.ResultWarning, match="did not converge"):
        fe.steady(sis(), square(), dt=0.1, max_sweeps=2)


def test_the_progress_bar_follows_the_steps(capsys, monkeypatch):
    from functools import partialmethod

    from tqdm import tqdm

    create = tqdm.__init__
    monkeypatch.setattr(
        tqdm, "__init__", partialmethod(lambda bar, **options: create(bar, **options | {"delay": 0, "mininterval": 0}))
    )
    fe.evolve(sis(), square(), 0.1, dt=0.1, end_time=1, progress=True)
    assert "10/10" in capsys.readouterr().err


def test_the_public_names_and_a_light_start():
    assert all(getattr(fe, name) is not None for name in fe.__all__)
    code = "import sys, fem_epi.cli; assert 'numpy' not in sys.modules; import fem_epi as fe; "
    code += (
        f"fe.threshold(fe.VerticalSI(**{VERTICAL})); assert not {{'numba', 'pyvista', 'matplotlib'}} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)
