"""What a sweep refuses, keeps and prints, here and on a cluster."""

import csv
import itertools
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import SIR, command, start, write_case
from scipy.interpolate import interp1d

import fem_epi as fe
from fem_epi.core import threads
from fem_epi.plots import painter
from fem_epi.studies.sweep_table import Sweep
from fem_epi.studies.workers import Workers

EVEN = {"model": "infection-age", "task": "threshold", "mesh": {}, "parameters": SIR}
TRAP = "open('imported', 'w').close(); raise SystemExit('this is not the standard module')"


@pytest.fixture
def solved(monkeypatch):
    """Points are solved in this process, and listed."""
    numbers = []

    def run(self, parcels, solve):
        numbers.extend(parcels)
        return ((number, solve(parcel)) for number, parcel in parcels.items())

    monkeypatch.setattr(Workers, "run", run)
    return numbers


def test_overwriting_a_result_by_a_sweep_of_it_keeps_the_case_and_its_files(solved):
    Path("life.csv").write_text("age,deaths\n0+,1\n")
    fe.run(write_case(parameters={"mortality": {"table": "life.csv", "column": "deaths"}}), out="out")
    before = Path("out/case.toml").read_text()
    for _ in range(2):
        run = command("sweep", "out/case.toml", "--out", "out", "--overwrite", "--vary", "recovery=0")
        assert run.code == 0 and "1 done" in run.out
    assert Path("out/case.toml").read_text() == before and not Path("out/summary.json").exists()


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        (["data.curre=1,2"], "data.curre: is used by no rate, so all points would be alike; did you mean 'cure'"),
        (["cure=1,2", "recovery=1,2"], "cure: is used by no rate"),
        (["recovery=1", "parameters.recovery=2,3"], "parameters.recovery: would replace recovery"),
        (["mesh.boundary.left=dirichlet", "boundary=no-flux"], "boundary: would replace"),
        (["cure=1:2:1000", "transmission=1:2:1000"], "more than 100,000 points"),
    ],
)
def test_rows_that_would_be_mislabelled_or_too_many_are_refused(vary, words):
    case = write_case(data={"cure": 1}, parameters={"recovery": "cure"})
    run = command("sweep", case, *(f"--vary={each}" for each in vary))
    assert run.code == 2 and words in run.err and not Path("results").exists()


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"vary": ["recovery"]}, "vary"),
        ({"vary": {"recovery": itertools.count()}}, "vary"),
        ({"vary": {"recovery": np.array(1)}}, "recovery"),
        ({"initial": 5}, "initial"),
        ({"data": 5}, "data"),
        ({"out": 5}, "out"),
        ({"scheduler": 5}, "scheduler"),
    ],
)
def test_wrong_types(options, key):
    with pytest.raises(fe.InputError) as caught:
        fe.sweep(write_case(), **{"vary": {"recovery": [1]}} | options)
    assert caught.value.key == key


def test_a_constant_that_only_some_points_use_may_be_varied_and_the_results_are_printed(solved):
    run = command("sweep", write_case(**EVEN, data={"cure": 1}), "--vary", "recovery=1,cure", "--vary", "cure=4")
    assert [line.split()[:3] for line in run.out.splitlines()[1:4]] == [
        ["recovery", "cure", "r0"],
        ["1", "4", "2"],
        ["cure", "4", "0.5"],
    ]


def test_nested_figures_take_columns():
    figures = {"domain_r0": 2.0, "shares": {"I": 0.1}, "step_error": {"domain_r0": 1e-3, "shares": {"I": 1e-4}}}
    table = Sweep.of({"k": [1]}, {0: {"status": "done", "r0": 3.0, "units": {"time": "years"}, **figures}})
    assert table.columns[2:-2] == ["r0", "domain_r0", "shares_I", "step_error_domain_r0", "step_error_shares_I"]
    assert repr(table).split()[-5:] == ["1", "3", "2", "0.1", "1.0e-03"]


@pytest.mark.parametrize("journal", ['{"format": 1}', '{"format": 1, "settings": {}, "points": {"#": 1}}'])
def test_a_damaged_journal(solved, journal):
    words = "sweep", write_case(**EVEN), "--vary", "recovery=1", "--out", "out", "--resume"
    assert command(*words).code == 0
    Path("out/sweep.json").write_text(journal)
    assert "sweep.json is damaged" in command(*words).err


def test_points_are_solved_again_if_a_function_has_other_values(solved):
    def r0(height):
        curve = interp1d([0, 50], [height, height])
        model = fe.InfectionAge(**SIR | {"max_age": 50, "transmission": lambda a: curve(a)})
        return fe.sweep(fe.threshold, model, vary={"recovery": [1]}, out="out", resume=True, pictures=False)["r0"][0]

    assert [r0(2), r0(2), r0(3)] == pytest.approx([2, 2, 3]) and solved == [0, 0]


@pytest.mark.slow
def test_no_process_imports_from_the_working_folder_and_a_scripts_modules_reach_its_workers():
    for name in ("random", "difflib", "signal", "pickle", "tempfile"):
        Path(f"{name}.py").write_text(TRAP)
    Path("study").mkdir()
    Path("study/rates.py").write_text("def transmission(a):\n    return 3 + 0 * a")
    Path("study/script.py").write_text(
        "import fem_epi as fe, rates\n"
        f"model = fe.InfectionAge(**{SIR | {'max_age': 40}}).replace(transmission=rates.transmission)\n"
        "print(fe.sweep(fe.threshold, model, vary={'recovery': [2]})['r0'].round(6))"
    )
    assert subprocess.run([sys.executable, "study/script.py"], capture_output=True, text=True).stdout == "[1.5]\n"
    assert subprocess.run([sys.executable, "-m", "fem_epi", "example"], capture_output=True).returncode == 0
    assert not Path("imported").exists()


def test_nor_does_the_trial_of_opengl(monkeypatch):
    Path("random.py").write_text(TRAP)
    monkeypatch.setattr(painter, "TRIAL", "import random")
    with painter.Painter() as other:
        assert other.has_opengl() and not Path("imported").exists()


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_cores_are_counted_as_a_container_has_them(files, cores, monkeypatch, tmp_path):
    Path("cpu").mkdir()
    for name, text in files.items():
        Path(name).write_text(text + "\n")
    monkeypatch.setattr(threads, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    assert threads.core_count() == cores


@pytest.fixture
def dask(tmp_path):
    """A scheduler in a process of its own on loopback, and a way to give it a worker."""
    processes = []

    def start(kind, *words, **environment):
        words = [sys.executable, "-P", "-m", f"distributed.cli.dask_{kind}", *words, "--host=127.0.0.1"]
        words += ["--no-dashboard", "--dashboard-address=127.0.0.1:0", f"--scheduler-file={tmp_path / 'dask.json'}"]
        processes.append(subprocess.Popen(words, stderr=subprocess.DEVNULL, env=os.environ | environment))

    try:
        start("scheduler", "--port=0")
        wait_for(lambda: Path("dask.json").exists() and Path("dask.json").read_text().endswith("}"))
        address = json.loads(Path("dask.json").read_text())["address"]
        yield address, processes[0], lambda **environment: start("worker", "--nthreads=1", "--no-nanny", **environment)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_a_wait_for_workers_is_told_and_one_with_another_version_is_refused(dask):
    address, _, add_worker = dask
    Path("old/fem_epi").mkdir(parents=True)
    Path("old/fem_epi/__init__.py").write_text("__version__ = '0.0.1'")
    process = start("sweep", write_case(**EVEN), "--vary", "recovery=1,2", "--scheduler", address)
    try:
        assert "has no workers" in process.stderr.readline()
        add_worker(PYTHONPATH=str(Path("old").absolute()))
        assert "has fem-epi 0.0.1" in process.communicate(timeout=120)[1] and process.returncode == 2
    finally:
        process.kill()


@pytest.mark.slow
def test_a_lost_scheduler_stops_the_sweep_and_keeps_its_finished_points(dask):
    address, scheduler, add_worker = dask
    add_worker()
    killer = threading.Thread(target=lambda: (wait_for(Path("out/sweep.csv").exists), scheduler.kill()))
    killer.start()
    words = "sweep", write_case(**EVEN), "--vary", "recovery=1:2:200", "--out", "out"
    run = command(*words, "--scheduler", address)
    killer.join()
    kept = list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))
    assert run.code == 2 and "lost the scheduler" in run.err and "--resume" in run.err
    assert 0 < len(kept) < 200 and all(row["status"] == "done" for row in kept)
    again = command(*words[:3], f"recovery={kept[0]['recovery']}", *words[4:], "--resume")
    assert again.code == 0 and kept[0]["seconds"] in Path("out/sweep.csv").read_text()
