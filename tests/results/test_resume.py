"""Runs that are broken off finish with the answer of an unbroken one."""

import errno
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import ENVIRONMENT, TWO_GROUPS, command, sis, square, start, summary, write_case

import fem_epi as fe
from fem_epi.results import recorder, vtk

LINE = {"shape": "interval", "length": 30, "size": 0.5}
SEASONS = {"period": 0.5, "fertility": "(2 + x)*(2 + sin(4*pi*t))", "contact": "a + b"}
STEPS = {"end_time": 3}
CASES = {
    "kim": {"task": "evolve", "parameters": SEASONS, "initial": {"prevalence": "0.1*x"}, "numerics": STEPS},
    "second-order": {
        "task": "evolve",
        "parameters": SEASONS,
        "initial": {"prevalence": 0.5},
        "numerics": STEPS | {"scheme": "second-order"},
    },
    "groups": {
        "model": "infection-age",
        "task": "evolve",
        "mesh": LINE,
        "parameters": TWO_GROUPS,
        "initial": {"infected": "x < 2"},
        "numerics": STEPS,
    },
    "environment": {
        "model": "environment",
        "task": "evolve",
        "mesh": LINE,
        "parameters": ENVIRONMENT,
        "initial": {"agents": "x < 2"},
        "numerics": STEPS,
    },
    "periodic": {"task": "periodic", "parameters": SEASONS},
    "monotone": {"task": "periodic", "parameters": SEASONS, "numerics": {"method": "monotone"}},
}


def assert_same(folder, unbroken, tolerance=1e-10):
    result = fe.load(folder)
    assert result.status == "done" and set(result.state) == set(unbroken.state)
    for name, values in (unbroken.state | unbroken.series).items():
        if name in ("infected_lower", "infected_upper"):
            # Bounds are not unique. Each run's must hold the other's state.
            summed = unbroken.state["age_weights"] @ unbroken.state["infected"]
            assert ((result.state[name] <= summed) if "lower" in name else (result.state[name] >= summed)).all()
        elif name != "warm_start":  # It only steers a later search, and holds whatever this one last probed.
            np.testing.assert_allclose((result.state | result.series)[name], values, rtol=tolerance)
    assert [frame.step for frame in result.frames] == [frame.step for frame in unbroken.frames]
    assert len(list(Path(folder, "fields").iterdir())) == len(result.frames)
    for ours, theirs in zip(result.frames, unbroken.frames, strict=True):
        np.testing.assert_allclose(ours.fields["infected"], theirs.fields["infected"], rtol=tolerance)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("offers", [4, 28])
@pytest.mark.slow
def test_ctrl_c_at_any_stage(name, offers, monkeypatch):
    case, offer, calls = write_case(**CASES[name]), recorder.Recorder.offer, iter(range(1, 10**6))

    def interrupted(self, *arguments, **options):
        if next(calls) == offers:
            signal.raise_signal(signal.SIGINT)
        offer(self, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(recorder.Recorder, "offer", interrupted)
        run = command("run", case, "--out", "out")
    assert run.code == 130 and "--resume" in run.err and fe.load("out").status == "interrupted"
    assert command("run", case, "--out", "out", "--resume").code == 0
    assert_same("out", fe.run(case), 1e-10 if CASES[name]["task"] == "evolve" else 1e-7)


@pytest.mark.parametrize(("before", "code"), [(signal.SIG_DFL, 130), (signal.SIG_IGN, 0)], ids=["terminal", "nohup"])
def test_a_hang_up_saves_even_if_it_comes_twice(before, code, monkeypatch):
    case, offer, calls = write_case(**CASES["kim"]), recorder.Recorder.offer, iter(range(10**6))

    def hung_up(self, *arguments, **options):
        for _ in range(2 * (next(calls) == 7)):
            assert signal.getsignal(signal.SIGHUP) != signal.SIG_DFL
            signal.raise_signal(signal.SIGHUP)
        offer(self, *arguments, **options)

    monkeypatch.setattr(recorder.Recorder, "offer", hung_up)
    earlier = signal.signal(signal.SIGHUP, before)
    try:
        assert command("run", case, "--out", "out").code == code
    finally:
        signal.signal(signal.SIGHUP, earlier)
    assert len(fe.load("out").series["time"]) == (8 if code else 31)
    assert_same(fe.run(case, out="out", resume=True).folder, fe.run(case))


@pytest.mark.slow
@pytest.mark.parametrize(("how", "code"), [(signal.SIGTERM, 130), (signal.SIGKILL, -9)])
def test_a_process_that_is_killed_and_a_second_one_at_the_same_folder(how, code):
    case = write_case(
        **CASES["kim"] | {"numerics": {"end_time": 1e4}, "output": {"every": 0.7, "checkpoint_seconds": 0.02}}
    )
    process, deadline = start("run", case, "--out", "out"), time.monotonic() + 200
    try:
        while not (Path("out/checkpoint.npz").exists() and len(vtk.listed(Path("out"))) > 4):
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.01)
        assert "another run is writing" in command("run", case, "--out", "out", "--resume").err
        process.send_signal(how)
        assert process.wait(60) == code
    finally:
        process.kill()
        process.communicate()
    end = {"numerics.end_time": round(fe.load("out").frames[-1].time + 2, 1)}
    fe.run(case, end, out="out", resume=True)
    assert_same("out", fe.run(case, end))


@pytest.mark.parametrize(
    "writes",
    [
        pytest.param(1, marks=pytest.mark.slow),
        3,
        pytest.param(6, marks=pytest.mark.slow),
        pytest.param(21, marks=pytest.mark.slow),
        pytest.param(22, marks=pytest.mark.slow),
        pytest.param(23, marks=pytest.mark.slow),
        pytest.param(24, marks=pytest.mark.slow),
    ],
)
def test_a_full_disk(writes, monkeypatch):
    import os

    case, move, calls = (
        write_case(**CASES["groups"], output={"checkpoint_seconds": 0}),
        os.replace,
        iter(range(1, 10**6)),
    )

    def failing(source, target):
        if next(calls) >= writes:
            raise OSError(errno.ENOSPC, "No space left on device")
        move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        run = command("run", case, "--out", "out")
    assert run.code == 1 and "No space left" in run.err and not list(Path("out").rglob(".partial*"))
    assert command("run", case, "--out", "out", "--resume").code == 0
    assert_same("out", fe.run(case))


@pytest.mark.parametrize("name", ["second-order", "groups"])
def test_a_finished_run_can_be_extended(name):
    case = write_case(**CASES[name])
    fe.run(case, {"end_time": 0.5}).save("out", pictures=False)
    for end in (7.1, 7.1, 14):
        assert command("run", case, "--out", "out", "--resume", "--set", f"numerics.end_time={end}").code == 0
    assert_same("out", fe.run(case, {"end_time": 14}))


@pytest.mark.parametrize(
    "change",
    [
        "parameters.recovery=0.1",
        "numerics.dt=0.05",
        "mesh.size=0.2",
        "mesh.boundary=dirichlet",
        "initial.prevalence=0.2",
        "output.every=1",
        "numerics.end_time=1",
    ],
)
def test_a_case_that_differs_is_refused_by_its_key(change):
    case = write_case(**CASES["kim"])
    command("run", case, "--out", "out")
    before = summary("out")
    run = command("run", case, "--out", "out", "--resume", "--set", change)
    assert run.code == 2 and change.split("=")[0] in run.err and summary("out") == before
    assert (
        command(
            "run", case, "--out", "out", "--resume", "--set", "numerics.dt=1/10", "--set", "parameters.recovery=0"
        ).code
        == 0
    )


def test_a_changed_function_or_table_is_noticed():
    def run(strength, deaths, **handling):
        Path("life.csv").write_text(f"age,deaths\n0+,{deaths}\n")
        model = sis(transmission=lambda a: strength * a, mortality={"table": "life.csv", "column": "deaths"})
        return fe.evolve(model, square(), 0.1, dt=0.1, end_time=1, out="out", pictures=False, **handling)

    assert run(2, 1).prevalence == run(2, 1, resume=True).prevalence
    for arguments, key in (((3, 1), "transmission"), ((2, 2), "mortality")):
        with pytest.raises(fe.InputError, match=f"parameters.{key}: differs"):
            run(*arguments, resume=True)
