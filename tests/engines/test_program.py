"""Compiled formulas against the expressions that NumPy evaluates, and their derivatives against differences."""

import math
from itertools import product

import numpy as np
import pytest
from scipy.integrate import quad

import fem_epi as fe
from fem_epi.data.expressions.derivative import derivative
from fem_epi.data.expressions.formula import apply, call, symbol
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.engines.program import Bound, Program

SITES = fe.Space(fe.mesh.interval(1, size=1 / 300)).sites
STATE = dict(zip("SI", np.random.default_rng(1).uniform(0.1, 2, (2, len(SITES))), strict=True))
RATES = [
    "beta*(1 + 0.8*cos(pi*x))*I/(S + I) - t*x*S",
    "1 - exp(-I*x) + log(1 + S) - log(I) + sqrt(S)*tanh(I) + exp(S)/beta",
    "I^2 + S^1.5 + I^S + 2^(-I) + +S",
    "min(S, I, 1) + max(S, x) + abs(S - I) + clip(I, 0.5, 1.5) + min(I, inf)",
    "where(S < I, S, t) + (I if 0.5 <= S < 1 else 2*S) + (S > 1)*(I >= 1) + (S == S) + (I != I)",
    "((S > 1) & (I > 1)) + 2*((S > 1) | (I > 1)) + 4*(S > 1 and x > 0.5) + 8*(S > 1 or t > 1) + 16*(not S > 1)",
    "sin(I*x) + erf(S) + I % 3 + hypot(S, I)",
    "I",
    "exp(-x*t)",
    3,
    lambda I, x, beta: beta * np.arctan(I) * x,  # noqa: E741
    lambda S, t: math.exp(-S) if t > 0 else 0,
]


def rate(given):
    return Coefficient(given, "rate", ["S", "I", "t", "x"], {"beta": 1.5}, (-math.inf, math.inf))


def by_numpy(given, state):
    return rate(given)(SITES, t=0.3, **{name: values[:, None] for name, values in state.items()})[:, 0]


def test_one_program_gives_every_rate():
    found = Program.of("SI", {}, map(rate, RATES + RATES))(STATE, SITES, t=0.3)
    for given, values in zip(RATES + RATES, found, strict=True):
        assert values == pytest.approx(np.broadcast_to(by_numpy(given, STATE), len(SITES)), rel=1e-13, abs=1e-14)


@pytest.mark.parametrize("given", RATES)
@pytest.mark.parametrize("name", "SI")
def test_derivatives_agree_with_differences(given, name):
    slope = derivative(Program.of("SI", {}, [rate(given)]).outputs[0], name)
    lower, upper = (by_numpy(given, STATE | {name: STATE[name] + step}) for step in (-1e-7, 1e-7))
    found = Program([slope])(STATE, SITES, t=0.3)[0]
    assert np.abs(found - (upper - lower) / 2e-7).max() < 1e-6


def test_a_ratio_is_zero_without_hosts_and_a_tail_keeps_its_digits():
    program = Program.of("SI", {}, map(rate, ["2/(S + I)*I", "1 - exp(-I)"]))
    assert program({"S": np.zeros(2), "I": np.array([0, 1e-200])}).tolist() == [[0, 2], [0, 1e-200]]


def test_parts_without_the_state_are_left_to_the_caller():
    program = Program.of("SI", {}, [rate("beta*cos(t)*I + exp(x)*sin(t)*S")])
    assert [sorted(each.variables) for each in program.known] == [["t", "x"], ["t"]]
    assert sum(line[0] != "operand" for line in program.listings[0].lines) == 3


def test_a_failure_in_a_python_function_reaches_the_caller():
    with pytest.raises(fe.InputError, match="rate: the function failed"):
        Program.of("SI", {}, [rate(lambda S: math.log(-S))])(STATE)


def test_the_phi_functions_are_right_on_both_sides_of_their_series():
    x, values = symbol("x"), np.array([0, 1e-9, -0.1, 0.124, 0.126, -3, 40])
    program = Program([apply(name, x) for name in ("phi0", "phi1", "phi2")])
    found = program({"x": values})
    assert found[0] == pytest.approx(np.exp(-values), rel=1e-15)
    assert (program({"x": values[:4]}) == found[:, :4]).all()
    for power, row in enumerate(found[1:]):
        exact = [quad(lambda s, k=k, power=power: (1 - s) ** power * math.exp(-k * s), 0, 1)[0] for k in values]
        assert row == pytest.approx(exact, rel=1e-13)


def test_other_numbers_need_no_other_loop():
    one, other = (Program([factor * symbol("S") + 7]) for factor in (2, 3))
    assert one.listings == other.listings and (other(STATE) - one(STATE))[0] == pytest.approx(STATE["S"])


@pytest.mark.parametrize("nodes", [1, 3, 8, 13])
def test_a_loop_keeps_to_its_nodes_whichever_inputs_vary(nodes):
    rng, padded = np.random.default_rng(nodes), np.full((2, 3, nodes + 9), -1.0)
    u, v = symbol("u"), symbol("v")
    program = Program([apply("exp", u) * v + call(np.sin, u + call(np.cos, v)), u])
    bound = Bound(program, {"u": 0.0, "v": 0.0}, list(padded[..., :nodes]))
    for shapes in product([(), (3, 1), (nodes,), (3, nodes)], repeat=2):
        u, v = (rng.uniform(size=shape) for shape in shapes)
        bound.update({"u": u, "v": v})()
        assert np.abs(padded[0, :, :nodes] - np.exp(u) * v - np.sin(u + np.cos(v))).max() < 1e-14
        assert (padded[1, :, :nodes] == u).all() and (padded[..., nodes:] == -1).all()


def test_cells_follow_each_other():
    running, terms = np.zeros((3, 1, 1, 5)), np.arange(4.0)[:, None]
    cells = np.array([[lane, 0, k] for k in range(4) for lane in range(3)])
    program, copies = Program([2 * symbol("sum") + symbol("term"), symbol("term")]), np.zeros((1, 1, 4, 5))
    Bound(program, {"sum": running, "term": terms}, [running, copies])(cells)
    assert (running == 1 * 4 + 2 * 2 + 3).all() and (copies[0, 0] == terms).all()
