"""Keys and names are found however they are typed, and a suggestion is made only for a slip of the pen."""

import json
import warnings
from pathlib import Path

import pytest
from helpers import command, line, summary, with_slow, write_case

import fem_epi as fe
from fem_epi.core.errors import suggest

SIS = {"compartments": ["S", "I"], "infected": ["I"], "diffusion": 1, "flows": {"S -> I": "6*I/hosts", "I -> S": 1}}
FLOW_KEYS = [
    "parameters.flows.I -> S",
    "flows.I->S",
    "flows.I  -->S ",
    "flows.I => S",
    "parameters.flows.I=>S",
    "flows.I \u2192 S",
    'parameters.flows."I -> S"',
    "flows.'I->S'",
]
MICRO, MU = "\u00b5", "\u03bc"
# The micro sign, a script l, a subscript, another phi, an accent as macOS writes it, and a name with a pi in it.
NAMES = [MICRO, "\u2113", "\u03b2\u1d62", "\u03d5", "de\u0301ce\u0300s", "\u03c0_v"]


def sis_case(task="threshold", data=None, **changes):
    mesh = {"shape": "interval", "length": 1, "size": 0.5}
    return write_case(model="compartments", task=task, mesh=mesh, parameters=SIS | changes, data=data or {})


@pytest.mark.parametrize(
    "key",
    with_slow(
        FLOW_KEYS,
        [
            "parameters.flows.I -> S",
            "flows.I  -->S ",
            "flows.I => S",
            "parameters.flows.I=>S",
            "flows.I \\u2192 S",
            'parameters.flows."I -> S"',
            "flows.'I->S'",
        ],
    ),
)
def test_a_flow_is_set_by_its_name(key):
    assert command("run", sis_case(), "--set", f"{key}=2", "--out", "out").code == 0
    assert summary("out")["r0"] == pytest.approx(3) and fe.run("case.toml", {key: 4}).r0 == pytest.approx(1.5)
    assert "= 6" in command("critical", "case.toml", "--vary", f"{key}=1:9").out


@pytest.mark.slow
def test_a_flow_is_swept_and_fitted():
    words = ["--vary", "flows.I => S=2,3", "--workers", 1, "--out", "sweep"]
    assert command("sweep", sis_case(), *words).code == 0
    points = json.loads(Path("sweep/sweep.json").read_text())["points"]
    assert sorted(each["r0"] for each in points.values()) == pytest.approx([2, 3])
    assert "varied too" in command("sweep", "case.toml", "--vary", "flows.I->S=2", "--vary", "flows.I -> S=3").err
    seen = {"quantity": "I", "positive": 50, "tested": 100}
    for free in ("flows.I=>S", "parameters.flows.I => S=0.1:5"):
        found = fe.fit(sis_case("steady"), observations=seen, free=free, estimate_error=False)
        assert list(found.estimates.values()) == pytest.approx([3], rel=1e-5)


def test_a_new_flow_is_added_and_a_pulse_is_named_by_its_flow():
    assert fe.run(sis_case(), {"flows.I -> death": 2}).r0 == pytest.approx(2)
    case = sis_case(period=1, pulses=[{"flow": "I -> S", "share": 0.1, "phase": 0.5}])
    assert fe.run(case, {"pulses.I->S.share": 0}).r0 == pytest.approx(6)


@pytest.mark.parametrize("name", NAMES)
def test_a_name_that_python_would_respell(name):
    def r0(**changes):
        with warnings.catch_warnings(action="error"):
            return fe.threshold(fe.Compartments(**SIS | changes)).r0

    assert r0(data={name: 2}, flows={"S -> I": f"3*{name}*I/hosts", "I -> S": f"{name}^2"}) == pytest.approx(1.5)
    assert r0(sums={name: {"of": "I"}}, flows={"S -> I": f"3*{name}", "I -> S": 2}) == pytest.approx(1.5)
    flows = {f"S -> {name}": f"3*{name}/hosts", f"{name} -> S": 2}
    assert r0(compartments=["S", name], infected=[name], flows=flows) == pytest.approx(1.5)
    gain = f"3*{name}*(1 - {name})"
    fisher = fe.ReactionDiffusion(diffusion={name: 1}, reactions={name: f"{gain} - 2*{name}"}, infected=name)
    assert fe.threshold(fisher).minimal_speed == pytest.approx(2)


@pytest.mark.parametrize(("declared", "typed"), [(MICRO, MU), (MU, MICRO), (MICRO, MICRO)])
def test_either_mu_stands_for_the_other(declared, typed):
    case = sis_case(data={declared: 1}, mortality=typed, max_age=f"40*{typed}")
    for key in (typed, f"data.{typed}"):
        result = fe.run(case, {key: 2, "max_age": None, "dt": None})
        assert result.r0 == pytest.approx(2) and not result.warnings
    by_function = fe.Compartments(**SIS, mortality=lambda μ: μ, data={declared: 2})
    assert fe.threshold(by_function).r0 == pytest.approx(2)


def test_a_derivative_keeps_the_declared_spelling():
    model = fe.Compartments(**SIS, mortality=f"{MICRO}*(1 + 0*x)", data={MICRO: 2})
    assert fe.sensitivity(model, line(1, 0.5)).derivatives[MICRO] == pytest.approx(-6 / 9, rel=1e-4)
    with pytest.warns(fe.ResultWarning, match="sits in a comparison"):
        assert fe.sensitivity(model.replace(mortality=f"1 + (x == {MICRO}/5)"), line(1, 0.5)).derivatives[MICRO] is None


@pytest.mark.parametrize("data", [{MICRO: 1, MU: 2}, {"\u03c0": 0.02}, {"\u212f": 0.02}])
def test_names_that_read_alike_are_refused(data):
    """A constant called π must not pass for 3.14."""
    with pytest.raises(fe.InputError, match="mortality: an expression cannot tell the name"):
        fe.Compartments(**SIS, mortality=next(iter(data)), data=data)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        *((typed, None) for typed in ("advection", "rate", "v", "incubation", "beta", "immunity", "natality")),
        ("difusoin", "diffusion"),
        ("Mortality", "mortality"),
        ("mortality_rate", "mortality"),
        ("dens", "density"),
        ("maxage", "max_age"),
        ("tolerence", "numerics.tolerance"),
    ],
)
def test_only_a_near_name_is_suggested(typed, meant):
    known = ["population", "raster", "diffusion", "mortality", "density", "max_age", "u", "numerics.tolerance", "data"]
    assert suggest(typed, known).startswith(f"did you mean {meant!r}?" if meant else "the choices are")
