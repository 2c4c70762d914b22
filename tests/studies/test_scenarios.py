"""Scenarios against closed forms: their draws, their pairing, where they start, and their forecast."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from helpers import command, line
from scipy import stats

import fem_epi as fe
from fem_epi.results.store import read_table
from fem_epi.studies.scenarios.draws import Marginal, Uncertain
from fem_epi.studies.workers import Workers

SIS = {"compartments": ["S", "I"], "infected": ["I"], "flows": {"S -> I": "beta*I/hosts", "I -> S": "cure"}}
# Nobody is infected anew, so those who are at the start recover at the rate `cure`.
FADING = {
    "compartments": ["S", "I", "R"],
    "infected": ["I"],
    "population": 1000,
    "flows": {"S -> I": "1e-9*I/hosts", "I -> R": "cure"},
    "counts": {"cured": {"flow": "I -> R"}},
}


@pytest.fixture
def solved(monkeypatch):
    """Runs are solved in this process, and listed."""
    numbers = []

    def run(self, parcels, solve):
        for number, parcel in parcels.items():
            numbers.append(number)
            yield number, solve(parcel)

    monkeypatch.setattr(Workers, "run", run)
    return numbers


def drawn(uncertain, count=1024, seed=0):
    return np.array([list(each.values()) for each in uncertain.draws(count, seed)]).T


def test_draws_have_the_fits_covariance_and_keep_within_bounds():
    spreads = [Marginal("a", 2, 0.1, 0, np.inf, True), Marginal("b", -1, 3)]
    fit = Uncertain(spreads, np.array([[1, -0.8], [-0.8, 1]]))
    a, b = drawn(fit)
    assert np.cov(np.log(a), b) == pytest.approx(np.array([[0.01, -0.24], [-0.24, 9]]), rel=0.02)
    assert (drawn(fit, 10) == drawn(fit)[:, :10]).all() and (drawn(fit, 10, seed=1) != drawn(fit, 10)).all()
    (student,) = drawn(Uncertain([Marginal("b", 0, 1)], np.eye(1), freedom=4), 4096)
    assert np.quantile(student, 0.975) == pytest.approx(stats.t.ppf(0.975, 4), rel=0.03)
    (cut,) = drawn(Uncertain(stated=[Marginal("c", 0, 1, low=-0.5)]))
    assert cut.min() > -0.5 and cut.mean() == pytest.approx(stats.truncnorm.mean(-0.5, np.inf), rel=0.01)


def test_differences_are_paired(solved):
    """`r0` is `beta/cure`, so each difference is a known share of its own draw."""
    model = fe.Compartments(**SIS, data={"beta": 3, "cure": 1})
    changes = {"treated": {"cure": 2}, "masks": {"data": {"beta": "0.9*beta"}}, "known": {"data.beta": 2}}
    found = fe.scenarios(fe.threshold, model, scenarios=changes, uncertainty={"beta": {"mean": 3, "sd": 1}}, draws=16)
    beta = found.draws["data.beta"]
    assert beta.min() > 0 and np.median(beta) == pytest.approx(3 / np.sqrt(1 + 1 / 9), rel=0.05)
    for name, r0 in {"baseline": beta, "treated": beta / 2, "masks": 0.9 * beta, "known": 2 + 0 * beta}.items():
        row = found.figure(name, "r0")
        for prefix, values in (("", r0), ("difference_", r0 - beta)):
            ends = [row[prefix + end] for end in ("low", "median", "high")]
            assert ends == pytest.approx(np.quantile(values, [0.025, 0.5, 0.975]), rel=1e-6)
    assert "not that of the model" in repr(found) and "too few" in found.warnings[0] and found.plot().axes


@pytest.mark.parametrize(
    "age", [{"mortality": 0.1}, {"max_age": 30, "mortality": 0.1}], ids=["without age", "with age"]
)
def test_a_scenario_starts_from_the_baselines_settled_state_with_its_own_initial(solved, age):
    """Without the disease, a vaccination that begins at t = 0 leaves `exp(−(uptake + mortality) t)` of the change."""
    flows = {"S -> I": "1e-9*I/hosts", "I -> S": 1, "S -> V": "uptake"}
    model = fe.Compartments(
        compartments=["S", "I", "V"], infected=["I"], flows=flows, data={"uptake": 0, "seed": 1e-9}, **age
    )
    changes = {"campaign": {"uptake": 1}, "both": {"uptake": 1, "seed": 0.5}}
    found = fe.scenarios(fe.evolve, model, scenarios=changes, initial={"I": "seed"}, end_time=0.5, dt=0.05)
    # Those who reach max_age leave too, at a rate that is 0.005 of all hosts.
    deaths = 0.1 / -np.expm1(-0.1 * age.get("max_age", np.inf))
    vaccinated = -np.expm1(-(1 + deaths) / 2) / (1 + deaths)
    assert found.figure("campaign", "shares_V")["median"] == pytest.approx(vaccinated, rel=2e-3)
    assert found.figure("both", "shares_I")["median"] == pytest.approx(0.5 * np.exp(-(1 + deaths) / 2), rel=2e-3)
    assert found.figure("baseline", "shares_V")["median"] == 0 and len(solved) == 3


def test_a_cull_in_a_system_of_ones_own_acts_from_the_start(solved):
    reactions = {"u": "u*(1 - u) - cull*u", "v": "-v"}
    model = fe.ReactionDiffusion(
        diffusion={"u": 1, "v": 1}, reactions=reactions, infected="v", ahead={"u": 1}, data={"cull": 0}
    )
    found = fe.scenarios(
        fe.evolve, model, line(1, 1), scenarios={"cull": {"cull": 1}}, initial=0.1, end_time=1, dt=0.02
    )
    assert found.figure("cull", "totals_u")["median"] == pytest.approx(0.5, rel=1e-3)


def write_case(**sections):
    case = {
        "model": "compartments",
        "task": "evolve",
        "calendar": {"start": date(2029, 12, 31), "unit": "day"},
        "data": {"cure": 0.1},
        "initial": {"I": 0.5},
        "numerics": {"end_time": 28, "dt": 0.5},
        "parameters": FADING,
        "scenarios": {"drug": {"data.cure": "2*cure"}},
    }
    Path("case.toml").write_text(tomli_w.dumps(case | sections))


def test_the_forecast_goes_on_from_the_data_with_and_without_their_noise(solved):
    write_case(observations={"table": "seen.csv", "quantity": "cured", "error": "poisson"})
    Path("seen.csv").write_text("time,count\n2030-W01,250\n2030-W02,126\n")
    fit = fe.fit("case.toml", free="cure", pictures=False)
    found = fe.scenarios("case.toml", fitted=fit, draws=8)
    cure, rows = found.draws["data.cure"], found.to_pandas("forecast").set_index(["scenario", "count", "from_date"])
    assert np.log(cure).std() == pytest.approx(fit.standard_errors["cure"] / fit.estimates["cure"], rel=0.4)
    for name, rate in (("baseline", cure), ("drug", 2 * cure)):
        row, means = rows.loc[name, "cured", "2030-01-14"], 500 * (np.exp(-14 * rate) - np.exp(-21 * rate))
        assert list(row[["low", "median", "high"]]) == pytest.approx(np.quantile(means, [0.025, 0.5, 0.975]), rel=3e-3)
        chances = stats.poisson.cdf(np.arange(200)[:, None], means).mean(axis=1)
        assert list(row[["noisy_low", "noisy_high"]]) == pytest.approx(np.searchsorted(chances, [0.025, 0.975]), abs=1)
    (axes,) = found.plot().axes
    assert [250, 126] in [list(each.get_ydata()) for each in axes.lines]


def test_the_command_resumes_with_more_draws_and_leaves_out_a_draw_that_fails(solved):
    shares = {"data.cure": {"low": 0.05, "high": 0.15}, "initial": {"I": {"low": 0.1, "high": 1.3}}}
    write_case(uncertainty=shares, output={"pictures": False})
    first = command("scenarios", "case.toml", "--draws", 4, "--out", "out")
    assert first.code == 0 and "1 of the draws failed and are left out of all" in first.out
    before = read_table(Path("out/draws.csv"))["data.cure"]
    solved.clear()
    assert command("scenarios", "case.toml", "--draws", 8, "--out", "out", "--resume").code == 0
    assert len(solved) == 8 + 2 and (read_table(Path("out/draws.csv"))["data.cure"][:3] == before).all()
    assert command("scenarios", "case.toml", "--draws", 8, "--out", "afresh").code == 0
    for name in ("scenarios.csv", "forecast.csv"):
        assert Path("out", name).read_text() == Path("afresh", name).read_text()
    heading = "scenario,figure,median,low,high,difference_median,difference_low,difference_high"
    assert Path("out/scenarios.csv").read_text().startswith(heading)
    assert "differs" in command("scenarios", "case.toml", "--out", "out", "--resume", "--set", "population=9").err


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"scenarios": {"baseline": {"data.cure": 1}}}, "scenarios.baseline: is the name of the case"),
        ({"scenarios": {"a": {"data.cuer": 1}}}, "scenarios.a: data.cuer: is used by no rate"),
        ({"scenarios": {"a": {"end_time": 9}}}, "is the same for all scenarios"),
        ({"scenarios": {"a": {"data.cure": -1}}}, "scenarios.a: parameters.flows"),
        ({"scenarios": {"a": 3}}, "must change some keys"),
        ({"uncertainty": {"data.cure": {"low": 2, "high": 1}}}, "low must lie below high"),
        ({"uncertainty": {"data.cure": {"mean": 2}}}, "uncertainty.data.cure: must be"),
        ({"uncertainty": {"data.cure": 2}}, "must say how each key is drawn"),
        ({"uncertainty": {"data.cur": {"low": 1, "high": 2}}}, "did you mean 'cure'"),
    ],
)
def test_bad_input_is_refused_before_the_draws_are_run(solved, sections, words):
    write_case(**sections)
    done = command("scenarios", "case.toml")
    assert done.code == 2 and words in done.err and not solved


def test_a_fit_must_be_there_and_finished():
    write_case()
    assert "holds no fit" in command("scenarios", "case.toml", "--fitted", ".").err
    stopped = {"format": 1, "status": "running", "estimates": {}, "standard_errors": {}, "correlations": {}}
    Path("fit.json").write_text(json.dumps(stopped))
    assert "has not finished" in command("scenarios", "case.toml", "--fitted", ".").err


@pytest.mark.slow
def test_the_example_of_weekly_cases_in_a_process_of_its_own():
    assert command("example", "weekly_cases").code == 0
    coarse = {"mesh.size": 25, "dt": 3.5, "estimate_error": False, "beta": 0.45}
    found = fe.scenarios("weekly_cases.toml", workers=1, **coarse)
    rows = found.to_pandas("forecast").query("scenario == 'soon' and count == 'protected'")
    by_region = rows.groupby("region")["median"].sum()
    assert by_region["all"] == pytest.approx(found.figure("soon", "counts_protected")["median"])
    assert len(by_region) == 42 and by_region.drop("all").sum() == pytest.approx(by_region["all"])
    assert not rows.query("from_date < '2030-03-18'")["high"].any()
