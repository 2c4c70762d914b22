"""Results of every released format open whole, and go on. The files in `saved/` are never remade."""

import json
import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import ROOT, command, write_case

import fem_epi as fe
from fem_epi.results.recorder import Recorder
from fem_epi.studies.fitting import forward
from fem_epi.studies.workers import Workers

EVOLVED = ["kim", "second_order", "groups", "environment"]


# These began from `x < 2` at the nodes 0, 1, 2, ..., which today's means over the cells give for `x < 1.5`.
AS_STARTED = {"groups": {"initial.infected": "x < 1.5"}, "environment": {"initial.agents": "x < 1.5"}}


def copied(name):
    return Path(shutil.copytree(ROOT / "tests" / "saved" / "format_1" / name, name))


@pytest.mark.parametrize("name", ["periodic", *EVOLVED])
def test_a_result_opens_whole(name):
    saved = fe.load(copied(name))
    fresh = fe.run(saved.folder / "case.toml", AS_STARTED.get(name, {}))
    assert (saved.format, saved.status) == (1, "done") and saved.state and len(saved.frames) == 2
    np.testing.assert_array_equal(saved.mesh.points, fresh.mesh.points)
    for old, new in ((saved.state, fresh.state), (saved.series, fresh.series), (saved.fields, fresh.fields)):
        for key, values in old.items():
            # Bounds are not unique.
            np.testing.assert_allclose(values, new[key], rtol=1e-4 if key.endswith(("lower", "upper")) else 1e-7)
    assert fe.load(saved.save("again", pictures=False)).summary == saved.summary


@pytest.mark.parametrize("name", EVOLVED)
def test_a_run_is_extended_from_its_checkpoint(name):
    case = copied(name) / "case.toml"
    extended = fe.run(case, {"end_time": 1}, out=name, resume=True)
    fresh = fe.run(case, {"end_time": 1, **AS_STARTED.get(name, {})})
    np.testing.assert_allclose(extended.series["infected"], fresh.series["infected"], rtol=1e-9)


def test_an_interrupted_iteration_goes_on_from_its_iterate():
    case = copied("interrupted") / "case.toml"
    assert fe.load("interrupted").status == "interrupted"
    resumed, fresh = fe.run(case, out="interrupted", resume=True), fe.run(case)
    assert resumed.prevalence == pytest.approx(fresh.prevalence, rel=1e-7) and resumed.sweeps < fresh.sweeps


def test_a_sweep_keeps_its_finished_points(monkeypatch):
    before, asked, run = (copied("sweep") / "sweep.csv").read_text(), [], Workers.run
    monkeypatch.setattr(Workers, "run", lambda self, parcels, solve: asked.extend(parcels) or run(self, parcels, solve))
    case = write_case(mesh={"shape": "rectangle", "width": 1, "height": 1, "size": 0.5})
    assert command("sweep", case, "--vary", "recovery=0,1", "--out", "sweep", "--resume").code == 0
    assert asked == [] and Path("sweep/sweep.csv").read_text() == before


# In `compartments/`, the folders named `stopped_` were interrupted, and `unbroken/` has what the same release got
# without the interruption. A later scheme may differ from that by the error of these steps, and no more.
WITH_AND_WITHOUT_AGE = pytest.mark.parametrize("age", ["", "_age"])
STEP_ERROR = 2e-3
FIT = ["--observations", "survey.csv", "--free", "data.beta", "--free", "data.gamma=0.1:10", "--resume", "--out"]


@pytest.fixture
def compartments(monkeypatch):
    monkeypatch.chdir(copied("compartments"))


def figures_in(path):
    return json.loads(Path(path).read_text())


def columns_in(path):
    table = np.atleast_1d(np.genfromtxt(path, delimiter=",", names=True, deletechars=""))
    return {name: table[name] for name in table.dtype.names}


def resumed_with_its_checkpoints(name, monkeypatch, changes=None):
    """The result, and each checkpoint that was offered on the way to it."""
    offered, offer = [], Recorder.offer

    def noting(self, snapshot, final=False):
        offered.append({key: np.array(values) for key, values in snapshot().items()})
        offer(self, snapshot, final)

    monkeypatch.setattr(Recorder, "offer", noting)
    return fe.run(f"{name}/case.toml", changes or {}, out=name, resume=True), offered


def assert_goes_on_from(stored, result, offered):
    rows = len(stored["time"])
    assert result.status == "done" and len(offered[0]["series"]) == rows < len(result.series["time"])
    for column, values in stored.items():
        np.testing.assert_array_equal(result.series[column][:rows], values)


@WITH_AND_WITHOUT_AGE
@pytest.mark.parametrize("task", ["steady", "periodic", "evolve", "sensitivity"])
def test_a_result_of_compartments_opens_whole(task, age, compartments):
    folder = Path(task + age)
    saved = fe.load(folder)
    assert saved.status == "done" and saved.summary == figures_in(folder / "summary.json")
    with np.load(folder / "state.npz") as state, np.load(folder / "mesh.npz") as mesh:
        np.testing.assert_equal(dict(saved.state), dict(state))
        np.testing.assert_array_equal(saved.mesh.points, mesh["points"])
    np.testing.assert_equal(dict(saved.tables), {path.stem: columns_in(path) for path in folder.glob("*.csv")})
    files = sorted(folder.glob("fields/*.vtu"))
    assert files
    for frame, path in zip(saved.frames, files, strict=True):
        np.testing.assert_equal(dict(frame.fields), meshio.read(path).point_data)
    assert fe.load(saved.save("again", pictures=False)).summary == saved.summary
    # There is nothing left to do, so even the time that it took is the stored one.
    assert fe.run(folder / "case.toml", out=folder, resume=True).seconds == saved.seconds


@WITH_AND_WITHOUT_AGE
@pytest.mark.parametrize("step", ["given", "chosen"])
def test_an_interrupted_run_of_compartments_goes_on(step, age, compartments, monkeypatch):
    name = f"stopped_{step}_step{age}"
    assert fe.load(name).status == "interrupted"
    stored, unbroken = columns_in(f"{name}/series.csv"), figures_in(f"unbroken/{name}.json")
    result, offered = resumed_with_its_checkpoints(name, monkeypatch, {"estimate_error": False})
    assert_goes_on_from(stored, result, offered)
    assert result.dt == unbroken["dt"] and [frame.time for frame in result.frames] == pytest.approx([0, 1, 2])
    series = columns_in(f"unbroken/{name}.csv")
    for column in ("time", "S", "I", "R"):
        np.testing.assert_allclose(result.series[column], series[column], atol=STEP_ERROR)
    # The release counted the cases less exactly than it moved the hosts.
    assert result.cases == pytest.approx(unbroken["cases"], rel=5 * STEP_ERROR)


@WITH_AND_WITHOUT_AGE
def test_a_finished_run_of_compartments_is_extended(age, compartments, monkeypatch):
    name, longer = f"evolve{age}", {"end_time": 2.5}
    stored, fresh = columns_in(f"{name}/series.csv"), fe.run(f"{name}/case.toml", longer | {"estimate_error": False})
    result, offered = resumed_with_its_checkpoints(name, monkeypatch, longer)
    assert_goes_on_from(stored, result, offered)
    assert result.shares == pytest.approx(fresh.shares, abs=STEP_ERROR)


def test_a_resumed_run_keeps_the_start_that_it_had(compartments, monkeypatch):
    """The release began this closed population with everyone vaccinated, so the infected only recover."""
    stored = columns_in("stopped_rollout/series.csv")
    result, offered = resumed_with_its_checkpoints("stopped_rollout", monkeypatch)
    assert_goes_on_from(stored, result, offered)
    np.testing.assert_allclose(result.series["I"], 0.001 * np.exp(-0.1 * result.series["time"]), rtol=STEP_ERROR)
    assert result.shares["V"] == pytest.approx(0.999) and result.cases == pytest.approx(0, abs=1e-9)


@WITH_AND_WITHOUT_AGE
@pytest.mark.parametrize("task", ["steady", "periodic"])
def test_an_interrupted_search_of_compartments_goes_on(task, age, compartments):
    name = f"stopped_{task}{age}"
    assert fe.load(name).status == "interrupted"
    resumed, fresh = fe.run(f"{name}/case.toml", out=name, resume=True), fe.run(f"{name}/case.toml")
    assert resumed.shares == pytest.approx(fresh.shares, rel=1e-6) and resumed.sweeps < fresh.sweeps
    assert resumed.shares == pytest.approx(figures_in(f"unbroken/{name}.json")["shares"], abs=STEP_ERROR)


@pytest.mark.parametrize("name", ["fit", "stopped_fit"])
@pytest.mark.slow
def test_a_fit_goes_on_from_its_best_point(name, compartments, monkeypatch):
    stored, finished = figures_in(f"{name}/fit.json"), figures_in("fit/fit.json")
    tried, solve = [], forward.solve
    monkeypatch.setattr(forward, "solve", lambda *job: tried.append(job[1].model.data["beta"]) or solve(*job))
    assert command("fit", "study.toml", *FIT, name).code == 0
    found = figures_in(f"{name}/fit.json")
    assert tried[0] == pytest.approx(stored["estimates"]["data.beta"], rel=1e-12)
    assert found["status"] == "done" and found["solves"] == stored["solves"] + len(tried)
    assert found["estimates"] == pytest.approx(finished["estimates"], rel=5 * STEP_ERROR)
    assert found["standard_errors"] == pytest.approx(finished["standard_errors"], rel=0.02)


def test_the_case_of_a_finished_fit_gives_its_predictions(compartments):
    predicted = np.loadtxt("fit/residuals.csv", str, delimiter=",", unpack=True)
    predicted = next(column[1:] for column in predicted if column[0] == "predicted").astype(float)
    result = fe.run("fit/fitted.toml", {"age_bands": [0, 1, 2], "estimate_error": False})
    assert result.fields["prevalence_age_0_to_1"][[0, -1]] == pytest.approx(predicted[:2], abs=STEP_ERROR)


@pytest.mark.slow
def test_an_interrupted_sweep_of_compartments_solves_only_the_rest(compartments, monkeypatch):
    stored, asked, run = columns_in("stopped_sweep/sweep.csv"), [], Workers.run
    monkeypatch.setattr(Workers, "run", lambda self, parcels, solve: asked.extend(parcels) or run(self, parcels, solve))
    found = fe.sweep("study.toml", vary={"data.beta": [5, 6, 7, 8]}, workers=1, out="stopped_sweep", resume=True)
    assert asked == [2, 3]
    for column in ("seconds", "r0", "prevalence", "step_error_r0"):
        np.testing.assert_array_equal(found[column][:2], stored[column])
    np.testing.assert_allclose(found["r0"], stored["r0"][0] * np.array([5, 6, 7, 8]) / 5, rtol=STEP_ERROR)
