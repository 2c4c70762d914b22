"""The outcomes of an orbit that no engine made, against closed forms; and the state where one place stood for all."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from flow_models import STRIP, sir

import fem_epi as fe
from fem_epi.analysis.outcomes import quantities
from fem_epi.analysis.outcomes.states import describe_states, frame_steps
from fem_epi.core.extremes import Sampling
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.engines.cohort.stepping.snapshot import AgeIntervals
from fem_epi.engines.snapshots import Makeup, Orbit, OrbitTotals, StateSnapshot
from fem_epi.results.recorder import Keeper
from fem_epi.solvers.options import Job, Need, Numerics


class Wave(Orbit):
    """Two nodes of hosts, whose prevalence is a cosine that peaks between the phases, and vectors who are no hosts."""

    figures = ("population", "shares", "prevalence", "prevalence_min", "prevalence_max")
    makeup = Makeup(["S", "I", "V"], ["S", "I"], ["I"], figures, ["V", "hosts"], [["hosts", "prevalence"]])
    mass, frames = np.array([1.0, 3.0]), "even"

    def __init__(self, phases):
        self.times, self.shown = np.arange(phases) / phases, []

    def follow(self, steps, visit):
        share = 0.3 + 0.2 * np.cos(2 * np.pi * (self.times - 0.01))[:, None]
        values = {"S": (1 - share) * [2, 1], "I": share * [2, 1], "V": 0 * share + [7, 7]}
        for step in steps:
            self.shown.append(step)
            visit(step, StateSnapshot({name: each[step] for name, each in values.items()}))
        totals = {name: each @ self.mass for name, each in values.items()}
        return OrbitTotals(totals, Sampling.even(len(self.times), 3), totals)


def described(orbit, observer, **flags):
    problem = SimpleNamespace(solution=Solution(), orbit=lambda modes, states: orbit)
    job = Job(Need.PERIODIC_STATE, Numerics(), **flags)
    describe_states(SimpleNamespace(job=job, observer=observer, model=SimpleNamespace(_counts={})), problem, [], [])
    return problem.solution


def test_figures_series_and_fields_follow_from_the_snapshots():
    solution = described(Wave(40), keeper := Keeper(None))
    assert solution.figures.pop("shares") == pytest.approx({"S": 0.7, "I": 0.3})
    expected = {"population": 5, "prevalence": 0.3, "prevalence_min": 0.1, "prevalence_max": 0.5}
    assert solution.figures == pytest.approx(expected, rel=2e-4)
    series, fields = solution.tables["series"], keeper.frames[10].fields
    assert list(series) == ["time", "V", "hosts"] and series["hosts"] == pytest.approx(5)
    assert fields["hosts"] == pytest.approx([2, 1])
    assert fields["prevalence"] == pytest.approx(0.3 + 0.2 * np.cos(2 * np.pi * 0.24))


class SheepAndMidges(Orbit):
    """Sheep without age, whose infected have two stages, and midges that live to 2 and are infected from age 1."""

    rows, names = ["S", "I'", "I''", "Sv", "Iv"], ["hosts", "infected", "incidence", "prevalence"]
    figures = ("population", "shares", "prevalence", "incidence", "mean_age_at_infection")
    parts = {"populations": {"midges": ["Sv", "Iv"]}, "stages": {"I": ["I'", "I''"]}}
    makeup = Makeup(rows, rows, ["I'", "I''", "Iv"], figures, rows + names, [rows + names], **parts)
    mass, edges = np.array([1.0, 3.0]), np.arange(3.0)

    def follow(self, steps, visit):
        sheep = {"S": np.array([6.0, 7]), "I'": np.array([1.0, 0]), "I''": np.array([3.0, 1]), "incidence": np.ones(2)}
        midges = {"Sv": np.array([[30.0, 30], [0, 0]]), "Iv": np.array([[0.0, 0], [10, 10]])}
        midges["incidence_midges"] = midges["Iv"] / 2
        ages, kept = {"midges": AgeIntervals(self.edges, self.edges)}, {"sheep": np.array(list(sheep.values()))}
        visit(0, StateSnapshot(sheep | midges, ages, kept=kept))
        totals = {name: np.array([(each @ self.mass).sum()]) for name, each in (sheep | midges).items()}
        return OrbitTotals(totals, Sampling.even(1, 3), totals, {"hosts": 4.0, "midges": 20.0}, {"midges": 30.0})


def test_each_population_has_its_own_outcomes_and_no_stages():
    solution = described(SheepAndMidges(), keeper := Keeper(None))
    midges = {"population": 160, "shares": {"Sv": 0.75, "Iv": 0.25}, "prevalence": 0.25, "incidence": 20}
    assert solution.figures.pop("populations") == {"midges": midges | {"mean_age_at_infection": 1.5}}
    sheep = {"population": 34, "shares": {"S": 27 / 34, "I": 7 / 34}, "prevalence": 7 / 34, "incidence": 4}
    assert solution.figures == sheep
    own = ["midges", "infected_midges", "incidence_midges", "prevalence_midges"]
    assert list(solution.tables["series"]) == ["time", "S", "I", "Sv", "Iv", *SheepAndMidges.names, *own]
    fields = keeper.frames[0].fields
    assert fields["I"].tolist() == [4, 1] and fields["prevalence"].tolist() == [0.4, 0.125]
    assert fields["prevalence_midges"].tolist() == [0.25, 0.25] and fields["midges"].tolist() == [40, 40]
    assert fields["prevalence_midges_age_1.5_to_2"].tolist() == [1, 1]
    assert not [name for name in fields if "'" in name or name.startswith("S_age")]
    assert list(solution.tables["ages_midges"]) == ["age", "Sv", "Iv", *own] and "ages" not in solution.tables
    assert solution.state["sheep"].shape == (1, 4, 2) and solution.state["Iv"].shape == (1, 2, 2)


def test_an_auxiliary_run_gets_its_figures_without_a_snapshot():
    solution = described(orbit := Wave(40), Observer(), is_auxiliary=True)
    assert solution.figures["prevalence"] == pytest.approx(0.3) and not orbit.shown and not solution.tables


@pytest.mark.parametrize(
    ("frames", "every", "expected"),
    [("even", None, range(0, 150, 3)), ("even", 0.2, range(0, 150, 30)), ("spread", 0.25, [0, 38, 75, 112])],
)
def test_the_choice_of_frames(frames, every, expected):
    (orbit := Wave(150)).frames = frames
    assert frame_steps(orbit, every) == list(expected)


def test_a_large_even_state_is_held_as_one_place_s_and_saved_whole(monkeypatch):
    sums, infection = {"sick": {"of": "I"}, "everyone": {"of": "hosts"}}, "(8 + sin(2*pi*t))*sick/everyone"
    model = sir(period=1, density="1 + x", sums=sums, flows={"S -> I": infection, "I -> R": 2})
    options = {"dt": 0.25, "estimate_error": False, "pictures": False}
    whole = fe.periodic(model, STRIP, out="whole", **options)
    monkeypatch.setattr(quantities, "MOST_COPIED", 0)
    small = fe.periodic(model, STRIP, out="small", **options)
    with np.load("whole/state.npz") as copied, np.load("small/state.npz") as factored:
        assert set(copied) == set(factored) and np.array_equal(copied["I"], factored["I"])
    assert small._stored_state["I.of_one_place"].shape == (4, 16, 1)
    for result in (small, fe.load("small"), pickle.loads(pickle.dumps(small))):
        assert list(result.state) == list(whole.state)
        assert all(np.array_equal(result.state[name], each) for name, each in whole.state.items())
    assert small.state["age_weights"] @ small.state["I"][0] == pytest.approx(small.fields["I"])
    shown = [each.plot("ages").axes[0].collections[0].get_array().data for each in (small, whole)]
    assert shown[0] == pytest.approx(shown[1])
