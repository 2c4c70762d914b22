"""The search and stability on problems that no engine made, and the problems that the engines offer."""

import numpy as np
import pytest
from flow_models import solved
from helpers import line

import fem_epi as fe
from fem_epi.analysis.endemic import EndemicSearch
from fem_epi.analysis.tasks.catalogue import TASKS
from fem_epi.analysis.tasks.threshold import leading_modes
from fem_epi.core.observer import Observer
from fem_epi.engines.cohort.scheme import CompartmentsScheme
from fem_epi.engines.warm_starts import POINTS, WarmStarts, stored
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.options import Job, Numerics
from fem_epi.solvers.states import generations
from fem_epi.solvers.states.problem import Start
from fem_epi.solvers.states.search import Search
from fem_epi.solvers.states.shooting import PeriodProblem
from fem_epi.solvers.states.stability import Monodromy, greatest_growth


class Ricker(PeriodProblem):
    """Its fixed point is the capacity. Past a growth of 2 that repels, and an orbit of two periods attracts."""

    infected, free = np.ones(1, bool), np.ones((1, 1), bool)

    def __init__(self, growth, periods, capacity=1.0):
        self.growth, self.periods, self.capacity = growth, periods, capacity

    @property
    def averaged(self):
        return Ricker(1.0, 1, 0.9)

    def later(self, state, periods, checked=True):
        for _ in range(periods):
            state = state * np.exp(self.growth * (self.capacity - state))
        return state

    def relax(self):
        return False

    def with_invariants(self, near):
        return lambda state, checked=True: self.later(state, self.periods)

    def floors(self, state):
        return np.zeros((1, 1))


@pytest.mark.parametrize(("growth", "periods", "repeats"), [(2.3, 1, 1), (2.3, 2, 2), (1.5, 2, 1)])
def test_an_orbit_of_as_many_periods_as_there_is(growth, periods, repeats):
    search = Search(Ricker(growth, periods), 1e-10, Iterates(Observer()))
    found = search.run([], [Start(np.full((1, 1), 0.3))])
    assert found.converged and search.repeats_after(found.state) == repeats
    # The logarithm comes back, so the mean over any orbit is the fixed point.
    assert (found.state + search.problem.period_later(found.state)).item() / 2 == pytest.approx(1, rel=1e-8)


def test_the_greatest_growth_is_over_all_blocks_and_passes_over_what_only_ages():
    ageing = np.diag(np.full(5, 3.0), -1) + np.diag([0, 0, 0, 0, 0, 0.5])
    blocks = [Monodromy(ageing.dot, np.ones(6), 2.0, transient=6), Monodromy(lambda z: -0.4 * z, np.ones(2), 2.0)]
    assert greatest_growth(blocks, 1e-8, Iterates(Observer())) == pytest.approx(np.log(0.5) / 2)
    assert greatest_growth([], 1e-8, Iterates(Observer())) is None


def sirs(season="1", **others):
    flows = {"S -> I": f"(60 + 3*x)*{season}*sick", "I -> R": 30, "R -> S": 0.4}
    others = {"diffusion": {"I": 0.5, "default": 1}, "sums": {"sick": {"of": "I"}}, "mortality": 0.1} | others
    return fe.Compartments(compartments=list("SIR"), infected=["I"], flows=flows, **others)


def offered(model, task="steady", **steps):
    job = Job(TASKS[task].needs, Numerics(**steps))
    discretised = CompartmentsScheme(model, line(10, 2), job, Observer()).discretised()
    return discretised.parts[0].epidemic(leading_modes(discretised, 1e-8)[0]), job


SEASON = {"season": "(1 + 0.1*cos(2*pi*t))", "period": 1}


@pytest.mark.parametrize(
    ("others", "steps"), [({}, {}), (SEASON, {"dt": 0.05}), (SEASON | {"max_age": 10}, {"dt": 0.05, "age_step": 1})]
)
def test_the_residual_vanishes_at_the_state_that_is_found(others, steps):
    epidemic, job = offered(sirs(**others), "periodic" if others else "steady", **steps)
    state = EndemicSearch(epidemic, job).equilibrium().state
    at, beside = (np.abs(epidemic.problem.residual(each)).max() for each in (state, 1.1 * state))
    assert at < 1e-6 * beside


def test_the_jacobian_of_a_steady_problem_and_its_transpose():
    problem = offered(sirs())[0].problem
    state, v, w = np.random.default_rng(0).uniform(0.1, 1, (3, *problem.free.shape))
    slope = (problem.residual(state + 1e-5 * v) - problem.residual(state - 1e-5 * v)) / 2e-5
    assert problem.jacobian(state)(v) == pytest.approx(slope, rel=1e-6)
    weights = problem.system.piece.weights
    assert np.sum(slope * w * weights) == pytest.approx(np.sum(v * problem.jacobian(state, adjoint=True)(w) * weights))


def test_the_coarse_space_saves_passes_and_changes_no_figure(monkeypatch):
    model, steps = sirs(max_age=10, **SEASON), {"dt": 0.025, "age_step": 1}
    helped = solved(fe.periodic, model, line(10, 1), **steps)
    monkeypatch.setattr(generations, "FEWEST_PHASES", np.inf)
    plain = solved(fe.periodic, model, line(10, 1), **steps)
    assert helped.prevalence_max == pytest.approx(plain.prevalence_max, rel=1e-7) and 2 * helped.sweeps < plain.sweeps


def test_a_warm_start_goes_to_other_nodes_and_phases_but_to_a_longer_orbit_only_if_it_may():
    values = np.array([1.0, 3.0])[:, None, None] * [[1, 10]]
    guess = stored("start", values, 1) | {POINTS: np.array([[0.0], [1.0]])}
    warm_starts = WarmStarts(Job(TASKS["periodic"].needs, Numerics(), guess=guess), np.array([[0.1], [0.4], [0.9]]))
    assert warm_starts.read("start", (4, 1, 3))[0][:, 0] == pytest.approx(np.outer([1.5, 1.5, 2.5, 2.5], [1, 1, 10]))
    assert warm_starts.read("start", (4, 1, 3), 2)[0][:, 0, 0] == pytest.approx([1, 3, 1, 3])
    assert not warm_starts.read("start", (4, 1, 3), 2, stretch=False) and not warm_starts.read("start", (4, 2, 3))
