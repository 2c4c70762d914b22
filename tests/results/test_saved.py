"""Results of every released format open whole, and go on. The files in `saved/` are never remade."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, command, write_case

import fem_epi as fe
from fem_epi.studies.workers import Workers

EVOLVED = ["kim", "second_order", "groups", "environment"]


def copied(name):
    return Path(shutil.copytree(ROOT / "tests" / "saved" / "format_1" / name, name))


@pytest.mark.parametrize("name", ["periodic", *EVOLVED])
def test_a_result_opens_whole(name):
    saved = fe.load(copied(name))
    fresh = fe.run(saved.folder / "case.toml")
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
    np.testing.assert_allclose(extended.series["infected"], fe.run(case, {"end_time": 1}).series["infected"], rtol=1e-9)


def test_an_interrupted_iteration_goes_on_from_its_iterate():
    case = copied("interrupted") / "case.toml"
    assert fe.load("interrupted").status == "interrupted"
    resumed, fresh = fe.run(case, out="interrupted", resume=True), fe.run(case)
    assert resumed.prevalence == pytest.approx(fresh.prevalence, rel=1e-7) and resumed.sweeps < fresh.sweeps


def test_a_sweep_keeps_its_finished_points(monkeypatch):
    before, asked, run = (copied("sweep") / "sweep.csv").read_text(), [], Workers.run
    monkeypatch.setattr(Workers, "run", lambda self, parcels: asked.extend(parcels) or run(self, parcels))
    case = write_case(mesh={"shape": "rectangle", "width": 1, "height": 1, "size": 0.5})
    assert command("sweep", case, "--vary", "recovery=0,1", "--out", "sweep", "--resume").code == 0
    assert asked == [] and Path("sweep/sweep.csv").read_text() == before
