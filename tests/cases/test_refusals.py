"""Bad input: exit 2, one message with the file, the key and a cure, and nothing written."""

from pathlib import Path

import numpy as np
import pytest
from helpers import ENVIRONMENT, SIR, VERTICAL, command, line, sis, square, summary, write_case

import fem_epi as fe

EVOLVE = ["task=evolve", "numerics.end_time=9", "initial.prevalence=0.1"]
PERIODIC = ["task=periodic", "parameters.period=0.5"]


@pytest.mark.parametrize(
    ("values", "key", "words"),
    [
        (["parameters.transmision=1"], "parameters.transmision", "did you mean 'transmission'"),
        (["numeric.dt=1"], "numeric.dt", "did you mean 'numerics.dt'"),
        (["model=sis"], "model", "age-sis"),
        (["task=profile"], "task", "its tasks are"),
        (["numerics.scheme=euler"], "numerics.scheme", "second-order"),
        (["numerics=3"], "numerics", "section"),
        (["parameters.transmission=0.5 - x"], "parameters.transmission", "negative (-0.25) at x = 0.75"),
        (["parameters.mortality=1/(a - 0.5)^2"], "parameters.mortality", "not finite (inf) at a = 0.5"),
        (["parameters.recovery=sqrt(y - 0.1)"], "parameters.recovery", "not finite (nan)"),
        (["parameters.diffusion=a"], "parameters.diffusion", "cannot depend on a"),
        (["parameters.transmission=lat"], "parameters.transmission", "outline in degrees"),
        (["parameters.transmission=[1, 2]"], "parameters.transmission", "must be a number"),
        (["parameters.vertical_transmission=1.2"], "parameters.vertical_transmission", "[0, 1]"),
        (["parameters.population=nan"], "parameters.population", "must be a number"),
        (["parameters.max_age=inf"], "parameters.max_age", "finite"),
        (["parameters.fertility=a < 0.05"], "parameters.fertility", "never breed"),
        (["parameters.transmission=1 + sin(t)"], "parameters.transmission", "periodic"),
        (["numerics.dt=0.3"], "numerics.dt", '"1/3"'),
        (["numerics.dt=0.26", "parameters.period=0.4"], "numerics.dt", "the nearest that does is 0.2"),
        (["numerics.dt=0.25", "parameters.period=0.4"], "numerics.dt", "period"),
        (["numerics.dt=1e-10"], "numerics.dt", "GB of memory"),
        (["mesh.size=1e-6"], "mesh.size", "GB of memory"),
        (["mesh.radius=2"], "mesh.radius", "no meaning"),
        (["mesh.boundary=neumann"], "mesh.boundary", "no-flux"),
        (["mesh.boundary.north=dirichlet"], "mesh.boundary", "left, right"),
        (["mesh.boundary.robin=-1"], "mesh.boundary", "not negative"),
        (["mesh.file=missing.msh"], "mesh.file", "check the path"),
        (["data.beta=1e308"], "data.beta", "past the limit"),
        (["data.x=1"], "data.x", "rename"),
        (["output.age_bands=[2, 1]"], "output.age_bands", "rising"),
        (["task=periodic"], "parameters.period", "missing"),
        (
            [*PERIODIC, "parameters.fertility=2 + sin(2*pi*t)"],
            "parameters.fertility",
            "does not repeat after period = 0.5",
        ),
        ([*PERIODIC, "parameters.contact=1 + (t > 20)"], "parameters.contact", "does not repeat"),
        (EVOLVE[:2], "initial.prevalence", "missing"),
        ([*EVOLVE, "initial.prevalence=2*x"], "initial.prevalence", "[0, 1]"),
        ([*EVOLVE, "initial.infected=1"], "initial.infected", "unknown key"),
        ([*EVOLVE, "parameters.transmission=8 - t"], "parameters.transmission", "at t = 8.1"),
        ([*EVOLVE, "numerics.end_time=1e14"], "numerics.dt", "GB of memory"),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_age_sis(values, key, words):
    run = command("run", write_case(), *(f"--set={value}" for value in values))
    assert run.code == 2 and run.err.count("\n") == 1
    assert f"case.toml: {key}: " in run.err and words in run.err
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fe.InfectionAge(**SIR | {"transmission": [[1, 2], [3]]}), r"transmission\[1\]: has 1 entries for 2"),
        (lambda: fe.InfectionAge(**SIR | {"transmission": [1, 2]}), "square matrix"),
        (lambda: fe.InfectionAge(**SIR | {"latency": -1}), "parameters.latency"),
        (lambda: fe.profile(fe.InfectionAge(**SIR | {"recovery": "1 + x"})), "parameters.recovery: varies in space"),
        (lambda: fe.threshold(fe.InfectionAge(**SIR | {"recovery": 0, "transmission": "1 + a"})), "never dies away"),
        (lambda: fe.evolve(fe.InfectionAge(**SIR), line(1, 0.5), 0.1, dt=0.1, end_time=1), "initial.infected.*exp"),
        (
            lambda: fe.evolve(fe.InfectionAge(**SIR | {"max_age": 1}), line(1, 0.5), 0.1, dt=0.3, end_time=1),
            "does not divide",
        ),
        (lambda: fe.evolve(fe.VerticalSI(**VERTICAL), line(1, 0.5), "y", dt=0.1, end_time=1), "no y"),
        (lambda: fe.evolve(fe.InfectionAge(**SIR), None, 0.1, dt=0.1, end_time=1), "needs a space"),
        (lambda: fe.threshold(fe.VerticalSI(**VERTICAL | {"birth": 0.4})), "must exceed mortality"),
        (lambda: fe.threshold(fe.Environment(**ENVIRONMENT | {"infection": "1 + u"})), "must be 0 at u = 0"),
        (lambda: fe.threshold(fe.Environment(**ENVIRONMENT | {"infection": "sqrt(u)"})), "no finite slope"),
        (
            lambda: fe.threshold(fe.Environment(**ENVIRONMENT | {"infection": "-u"})),
            "parameters.infection: is negative",
        ),
        (lambda: fe.profile(fe.Environment(**ENVIRONMENT, kernel="1/(1 + r^2)")), "fat a tail"),
        (lambda: fe.Environment(**ENVIRONMENT, kernel={"shape": "gauss", "width": 1}), "kernel.shape.*gaussian"),
        (lambda: fe.ReactionDiffusion(diffusion={"s": 1}, reactions={"s": "s*v"}, infected=["s"]), "unknown name 'v'"),
        (
            lambda: fe.threshold(
                fe.ReactionDiffusion(diffusion={"s": 1, "i": 1}, reactions={"s": "1 - s", "i": "1 + i"}, infected=["i"])
            ),
            "not a steady",
        ),
        (lambda: fe.steady(sis(), square(), dt=0.1, tolerence=1), "did you mean 'tolerance'"),
        (lambda: fe.steady(square(), sis(), dt=0.1), "not a model"),
        (lambda: fe.AgeSIS(max_age=1), "parameters.diffusion: is missing"),
        (lambda: fe.load("."), "not a result folder"),
        (lambda: fe.Space(fe.mesh.Mesh(np.eye(3)[:, :2], np.array([[0, 1, 2]])), "dirichlet"), "every node"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_from_python_there_is_one_exception(call, words):
    with pytest.raises(fe.InputError, match=words):
        call()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_saved_on_windows_reads_the_same(encoding):
    expected = fe.run(write_case()).prevalence
    Path("windows.toml").write_bytes(
        ("# café\n" + Path("case.toml").read_text()).replace("\n", "\r\n").encode(encoding)
    )
    assert command("run", "windows.toml").code == 0
    assert summary("results/windows")["prevalence"] == expected


def test_broken_toml_and_flags():
    Path("broken.toml").write_text("model = age-sis\n")
    assert "line 1" in command("run", "broken.toml").err
    for words in (
        ["none.toml"],
        [write_case(), "--set", "dt"],
        ["case.toml", "--resume"],
        ["case.toml", "--out", "case.toml"],
    ):
        assert command("run", *words).code == 2


def test_a_solver_that_breaks_down_says_so(monkeypatch):
    def broken(task, scheme):
        raise ArithmeticError("a linear map overflowed")

    monkeypatch.setattr("fem_epi.cases.problem.solve", broken)
    run = command("run", write_case(), "--out", "out")
    assert run.code == 3 and "a linear map overflowed" in run.out and summary("out")["status"] == "not-converged"


def test_a_singular_step_is_laid_to_the_fastest_diffusion():
    model = fe.InfectionAge(**SIR | {"max_age": 1, "recovered_diffusion": 1e99})
    with pytest.raises(fe.InputError, match="parameters.recovered_diffusion"):
        fe.evolve(model, line(1, 0.25), 0.1, dt=0.5, end_time=1)
