"""Every declared key of every model is fed absurd values, in the shipped cases on a small mesh.

A model is covered once it is in the catalogue and has an example. `FEM_EPI_ABSURD=all` tries all values, not a sample.
"""

import contextlib
import datetime
import math
import os
import random
import signal
from collections.abc import Mapping
from functools import cache, reduce
from itertools import count, product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from helpers import ROOT, command, with_slow, write_case

import fem_epi as fe
from fem_epi.analysis.tasks.catalogue import tasks_of
from fem_epi.cases.case import OPTIONS, Case
from fem_epi.cases.mesh_recipe import MeshRecipe
from fem_epi.engines.catalogue import MODELS
from fem_epi.kernels.compiling.cache import compiled
from fem_epi.results.progress import Progress

# No key takes these.
JUNK = {
    "nan": math.nan,
    "complex": 1j,
    "bytes": b"1",
    "date": datetime.date(2020, 1, 1),
    "5000 digits": 10**5000,
    "3000 deep": reduce(lambda inner, _: {"a": inner}, range(3000), 1),
}
# Some key may take each of these.
ODD = {
    repr(value): value
    for value in [
        *(0, -1, 5, 1e-320, 1e-200, 1e-99, 1e-12, 1e6, 1e20, 1e99, 1e308, math.inf, -math.inf, True),
        *("", "nonsense", "1/0", "1e300*(1 + x)", "\0", [], [1, 2], [[1], [2, 3]], ["a"], [{}], {}, {"a": 1}),
        *({"table": 5}, {1: 1}, np.zeros((2, 2))),
    ]
} | {"a function of nothing known": lambda what: what, "a function that gives None": lambda: None}
# The CPU seconds in which a run must be refused or be under way, compiling aside; and the reports of
# progress after which it counts as under way.
PATIENCE, UNDER_WAY = 20, 200
SAMPLE = 1


class Stopped(BaseException):
    pass


def attempt(case, values):
    """The result, or None for a run that is under way."""
    reports = count()

    def progress(*arguments):
        if next(reports) > UNDER_WAY:
            raise Stopped

    def stalled(*arguments):
        pytest.fail(f"neither refused nor under way after {PATIENCE} s")

    def untimed(*arguments, **options):
        left, _ = signal.setitimer(signal.ITIMER_PROF, 0)
        try:
            return compiled(*arguments, **options)
        finally:
            signal.setitimer(signal.ITIMER_PROF, left)

    before = signal.signal(signal.SIGPROF, stalled)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    try:
        with (
            patch.object(Progress, "__call__", progress),
            patch("fem_epi.kernels.compiling.compiler.compiled", untimed),
            contextlib.suppress(Stopped),
        ):
            return case.changed(values).problem().solve(keep_frames=False)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


@cache
def small_cases(model):
    """For each task, the first of the model's examples that it can be run on, on a short line."""
    examples = [Case.read(path) for path in sorted(ROOT.glob("examples/*.toml"))]
    examples = [case for case in examples if case.document["model"] == model]
    found = {}
    for task, ages, example in product(tasks_of(MODELS[model]), (8, 48, None), examples):
        if task in found:
            continue
        small = {"task": task, "mesh": {"shape": "interval", "length": 40, "size": 10}, "estimate_error": False}
        small["dt"] = (
            f"({example.section('parameters').get('max_age')})/{ages}"
            if ages
            else example.section("numerics").get("dt")
        )
        if task == "evolve":
            small["end_time"] = f"2*({small['dt'] or 0.01})"
        if task == "evolve" and (not example.section("initial") or example.section("mesh").get("shape") != "interval"):
            keys = {"data": example.section("data"), "calendar": example.document.get("calendar")}
            small["initial"] = {MODELS[model](**keys, **example.section("parameters")).main_initial: 0.1}
        if task == "periodic" and "period" in MODELS[model].declared:
            small["period"] = example.section("parameters").get("period", 1)
        with contextlib.suppress(fe.InputError):
            attempt(example, small)
            found[task] = example.changed(small)
    return list(found.values())


def leaves(value, key):
    yield key
    if isinstance(value, Mapping | list):
        for name, each in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from leaves(each, f"{key}.{name}") if "." not in str(name) else ()


def keys_of(case):
    declared = [
        f"{kind.section}.{name}"
        for kind in (MODELS[case.document["model"]], *OPTIONS, MeshRecipe)
        for name in kind.declared
    ]
    given = [key for name, part in case.document.items() for key in leaves(part, name)]
    return sorted({*declared, *given, "data", "data.more", "initial", "initial.result"})


def fault(case, key, name):
    """What is wrong with the answer to that value, if anything."""
    if (key, name) == ("mesh.length", "1000000.0"):
        return None  # A mesh of 100,000 nodes is only slow.
    try:
        result = attempt(case, {key: (JUNK | ODD)[name]})
    except fe.InputError as error:
        return None if error.key and len(str(error)) < 1500 else f"refused without a key, or at length: {error!s:.200}"
    except (Exception, pytest.fail.Exception) as error:
        raise AssertionError(f"{case.document['task']} with {key} = {name}: {error!r:.200}") from error
    # Not every task reads the initial values.
    if name in JUNK and not key.startswith("initial."):
        return "accepted"
    if (
        result
        and result.status == "done"
        and not result.warnings
        and None in map(result.summary.get, {"prevalence"} & {*result.summary})
    ):
        return "no figure, and no reason"
    return None


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("model", with_slow(MODELS, ["compartments", "infection-age", "reaction-diffusion"]))
@pytest.mark.slow
def test_each_is_refused_by_its_key_or_runs(model):
    cases, chance, names = small_cases(model), random.Random(model), [*JUNK, *ODD]
    assert cases, f"{model} needs an example that also runs on a line"
    trials = [(case, key, name) for case in cases for key in keys_of(case) for name in names]
    if os.environ.get("FEM_EPI_ABSURD") != "all":
        by_key = {}
        for trial in trials:
            by_key.setdefault((trial[1], trial[2] in JUNK), []).append(trial)
        trials = [trial for each in by_key.values() for trial in chance.sample(each, SAMPLE)]
    faults = {(case.document["task"], key, name): fault(case, key, name) for case, key, name in trials}
    assert {trial: text for trial, text in faults.items() if text} == {}


def test_a_constant_rate_too_small_to_divide_by_is_refused():
    run = command("run", write_case(parameters={"density": 1e-320}))
    assert run.code == 2 and "parameters.density" in run.err and "1e-300" in run.err


@pytest.mark.parametrize(
    ("values", "key", "words"),
    [
        ({"data.recovery": 1e9}, "parameters.period", "the fastest rate"),
        ({"task": "periodic", "cycles": 10**6}, "numerics.cycles", "the limit is 1000"),
        ({"task": "evolve", "initial": {"hosts": 0.1}, "end_time": 1e9, "dt": 0.1}, "parameters.period", "periods"),
    ],
    ids=["stiff", "cycles", "periods"],
)
def test_seasons_that_are_too_much_work(values, key, words):
    with pytest.raises(fe.InputError, match=words) as caught:
        attempt(Case.read(ROOT / "examples/seasonal_reserve.toml"), values | {"mesh.size": 4})
    assert caught.value.key == key


@pytest.mark.parametrize(
    "line",
    [f"a = {'9' * 5000}", f"a = 0x{'f' * 5000}", f"{'a.' * 3000}a = 1", f"[{'a.' * 30000}a]", f"a = {'[' * 3000}"],
    ids=["digits", "hex", "key", "heading", "list"],
)
def test_what_the_parser_cannot_hold(line):
    Path("case.toml").write_text(Path(write_case()).read_text() + line)
    run = command("run", "case.toml")
    assert run.code == 2 and len(run.err) < 300


@pytest.mark.parametrize(
    "change", [f"recovery={'9' * 5000}", f"data.{'a.' * 3000}a=1", "data=5", "data=0"], ids=lambda text: text[:9]
)
def test_on_the_command_line(change):
    run = command("run", write_case(), "--set", change)
    assert run.code == 2 and change[:4] in run.err and len(run.err) < 300


@pytest.mark.parametrize(
    ("call", "key"),
    [
        (lambda: fe.load(None), "folder"),
        (lambda: fe.run(None), "case"),
        (lambda: fe.run(write_case(), dt=0.5), "dt"),
        (lambda: fe.run(write_case(), 0.5), "values"),
        (lambda: fe.run(write_case(), out=5), "out"),
        (lambda: fe.run(write_case(), out="out", overwrite="no"), "overwrite"),
        (lambda: fe.run(write_case()).save(None), "out"),
        (lambda: fe.run(write_case(mesh={"shape": "disc", "radius": 1e-200, "size": 1e-201})), "mesh.size"),
    ],
)
def test_arguments_of_the_wrong_kind(call, key):
    with pytest.raises(fe.InputError) as caught:
        call()
    assert caught.value.key == key
