"""Known rates are recovered, the intervals mean what they claim, and bad observations are refused by their row."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import SIR, command, line, sis, write_case
from scipy.stats import binom, norm

import fem_epi as fe
from fem_epi.studies.fitting import forward
from fem_epi.studies.fitting.observations import read_observations

QUICK = {"dt": 0.125, "scheme": "second-order", "estimate_error": False}
PLACES = [0.0, 0.25, 0.6, 1.0]
RATES = {"transmission": 0, "contact": "beta", "recovery": "gamma*(1 + 3*x)", "vertical_transmission": 0.2}


def model(beta=12.0, gamma=1.0, **changes):
    return sis(**RATES | changes, data={"beta": beta, "gamma": gamma})


def local_prevalences(of, places=PLACES, **options):
    state = fe.steady(of, line(1, 0.25), **QUICK | options)
    shares = [np.interp(places, state.mesh.points[:, 0], state.fields[name]) for name in ("infected", "hosts")]
    return shares[0] / shares[1]


def survey(sd=0.01):
    return {"quantity": "prevalence", "x": PLACES, "value": local_prevalences(model()), "sd": sd}


def fitted(start, observations, free=("beta", "gamma"), **options):
    return fe.fit(fe.steady, start, line(1, 0.25), observations=observations, free=free, **QUICK | options)


@pytest.mark.parametrize("start", [(20, 0.5), (3, 3)], ids=["endemic", "dies out"])
def test_known_rates_are_recovered(start):
    assert fe.steady(model(*start), line(1, 0.25), **QUICK).endemic == (start[0] > 10)
    found = fitted(model(*start), survey())
    assert found.status == "done" and found.warnings == [] and found.deviance < 1e-6
    assert found.estimates == pytest.approx({"beta": 12, "gamma": 1}, rel=1e-4)


@pytest.mark.slow
def test_the_intervals_cover_the_truth_as_often_as_they_claim():
    """Without diffusion each place follows the logistic curve."""
    rates = {"diffusion": {"u": 0}, "reactions": {"u": "beta*u*(1 - u) - gamma*u"}, "infected": "u"}
    logistic, space = fe.ReactionDiffusion(**rates, data={"beta": 3, "gamma": 1}), line(1, 0.5)
    times, rng, covered = np.array([0.5, 1, 1.5, 2]), np.random.default_rng(1), []
    run = {"initial": 0.1, "dt": 0.5, "end_time": 2, "estimate_error": False}
    for _ in range(40):
        seen = {
            "quantity": "u",
            "time": times,
            "value": rng.normal(2 / (3 + 17 * np.exp(-2 * times)), 0.01),
            "sd": 0.01,
        }
        found = fe.fit(fe.evolve, logistic, space, observations=seen, free=["beta", "gamma"], **run)
        covered += [
            found.intervals[name][0] < truth < found.intervals[name][1] for name, truth in (("beta", 3), ("gamma", 1))
        ]
    assert 0.88 <= np.mean(covered) <= 0.995


def test_a_binomial_survey_by_age_and_season():
    truth = model(contact="beta*(1 + 0.5*cos(2*pi*t))", period=1)
    cycle = fe.periodic(truth, line(1, 0.25), age_bands=[0.25, 0.5], **QUICK)
    rows = [(label, band, phase) for label, band in (("0-0.25", "0_to_0.25"), ("0.5+", "0.5_to_1")) for phase in (2, 5)]
    shares = [
        np.divide(
            *(line(1, 0.25).mass @ cycle.frames[phase].fields[f"{name}_age_{band}"] for name in ("infected", "hosts"))
        )
        for _, band, phase in rows
    ]
    lines = [
        f"prevalence;{label};{3 + phase / 8};{1e6 * share:.0f};1000000"
        for (label, _, phase), share in zip(rows, shares, strict=True)
    ]
    Path("survey.csv").write_text(
        "\r\n".join(["A survey", "Quantity;Age;Time;Positive;Tested", *lines]).replace(".", ","), "utf-16"
    )
    found = fe.fit(
        fe.periodic,
        truth.replace(data={"beta": 9, "gamma": 2}),
        line(1, 0.25),
        observations="survey.csv",
        free=["beta", "gamma=0.1:10"],
        **QUICK,
    )
    assert found.estimates == pytest.approx({"beta": 12, "gamma": 1}, rel=1e-3)
    assert found.residuals["sd"] == pytest.approx(np.sqrt(np.multiply(shares, 1 - np.array(shares)) / 1e6), rel=1e-3)


def test_arrival_times_give_the_diffusion_even_from_a_front_that_does_not_arrive():
    def front(diffusion):
        return fe.InfectionAge(**SIR | {"susceptible_diffusion": 0, "infected_diffusion": "k"}, data={"k": diffusion})

    run = {"initial": "(x < 1)*exp(-a)", "dt": 0.25, "end_time": 12, "estimate_error": False}
    times = fe.evolve(front(1), line(20, 0.5), **run).fields["arrival_time"][[10, 30]]
    seen = {"quantity": "arrival_time", "x": [5, 15], "value": times, "sd": 0.1}
    assert fe.fit(fe.evolve, front(0.2), line(20, 0.5), observations=seen, free="k", **run).estimates[
        "k"
    ] == pytest.approx(1, rel=1e-3)


def test_two_keys_that_enter_as_a_product_are_not_identifiable():
    both = sis(**RATES | {"contact": "beta*contacts"}, data={"beta": 3, "contacts": 3, "gamma": 2})
    found = fitted(both, survey(), ["beta", "contacts", "gamma"])
    assert found.estimates["beta"] * found.estimates["contacts"] == pytest.approx(12, rel=1e-3)
    assert found.intervals["beta"] is None and found.standard_errors["contacts"] is None
    assert found.standard_errors["gamma"] == pytest.approx(fitted(model(), survey()).standard_errors["gamma"], rel=0.01)
    assert any("beta and contacts are not identifiable" in text for text in found.warnings)


def test_a_failing_solver_does_not_end_the_fit(monkeypatch):
    real, calls = forward.solve, []

    def failing(task, scheme):
        calls.append(1)
        return (
            replace(real(task, scheme), status="not-converged", warnings=["it failed"])
            if len(calls) in (1, 3, 6)
            else real(task, scheme)
        )

    monkeypatch.setattr(forward, "solve", failing)
    found = fitted(model(20, 0.5), survey())
    assert found.estimates["beta"] == pytest.approx(12, rel=1e-4) and "no answer at 3 trial" in found.warnings[0]


def test_warnings_of_the_numerical_error_a_poor_fit_and_a_bound():
    assert "numerical error" in fitted(model(), survey(sd=1e-4), estimate_error=True).warnings[0]
    assert not any("numerical" in text for text in fitted(model(), survey(sd=0.2), estimate_error=True).warnings)
    texts = " ".join(fitted(model(gamma=2), survey(sd=1e-3), ["beta", "gamma=1.5:3"]).warnings)
    assert "gamma ends at a bound" in texts and "fits worse" in texts


def test_the_command_keeps_its_best_point_and_goes_on(monkeypatch):
    parameters = model().given
    case = write_case(
        mesh={"shape": "interval", "length": 1, "size": 0.25},
        parameters=parameters,
        data={"beta": 20, "gamma": 0.5},
        numerics=QUICK,
        output={"pictures": True},
    )
    Path("seen.csv").write_text(
        "quantity,x,value,sd\n"
        + "".join(f"prevalence,{x},{value},0.01\n" for x, value in zip(PLACES, survey()["value"], strict=True))
    )
    words = [
        "fit",
        case,
        "--observations",
        "seen.csv",
        "--free",
        "data.beta",
        "--free",
        "data.gamma=0.1:10",
        "--out",
        "out",
    ]
    real, solved = forward.solve, []

    def stopping(task, scheme):
        solved.append(scheme.model.data["beta"])
        if len(solved) == 8:
            raise KeyboardInterrupt
        return real(task, scheme)

    monkeypatch.setattr(forward, "solve", stopping)
    assert command(*words).code == 130
    stopped = json.loads(Path("out/fit.json").read_text())
    assert stopped["status"] == "interrupted" and stopped["estimates"]["data.beta"] != 20
    assert "differs" in command(*words, "--resume", "--set", "diffusion=1").err
    assert command(*words, "--resume").code == 0 and solved[8] == pytest.approx(stopped["estimates"]["data.beta"])
    done = json.loads(Path("out/fit.json").read_text())
    assert done["estimates"]["data.gamma"] == pytest.approx(1, rel=1e-4) and done["intervals"]["data.beta"][0] < 12
    assert fe.run("out/fitted.toml").prevalence == pytest.approx(
        fe.steady(model(), line(1, 0.25), **QUICK).prevalence, rel=1e-4
    )
    assert Path("out/residuals.png").exists() and len(Path("out/residuals.csv").read_text().splitlines()) == 5


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("prevalence,,,5,4,,,,", "positive is 5 and tested is 4"),
        ("prevalence,0.1,0.1,,,North,,,", "no region 'North'"),
        ("prevalence,0.1,0.1,,,,3,,", "lies 2 off the mesh"),
        ("prevalence,0.1,0.1,,,,,,7", "time 7 is outside the run"),
        ("prevalence,0.1,0.1,,,,,5-9,", "no host is of age 5 to 10"),
        ("prevalence,0.1,0.1,,,,,4-Jan,", "not an age band"),
        ("prevalance,0.1,0.1,,,,,,", "did you mean 'prevalence'"),
        ("prevalence,0.1,,,,,,,", "give value and sd"),
        ("prevalence,12,1,,,,,,", "a share of 1"),
        ("hosts,,,1,2,,,,", "no share"),
    ],
)
def test_a_bad_observation_is_refused_by_its_row(row, words):
    Path("seen.csv").write_text(
        f"quantity,value,sd,positive,tested,region,x,age,time\nprevalence,0.1,0.1,,,,,,\n{row}\n"
    )
    with pytest.raises(fe.InputError, match=f"observations: row 3: .*{words}"):
        fe.fit(fe.evolve, model(), line(1, 0.5), observations="seen.csv", free="beta", initial=0.1, end_time=1, **QUICK)


@pytest.mark.parametrize(
    ("free", "words"),
    [
        ("data.bta", "did you mean 'beta'"),
        ("beta=1:2", "within its bounds"),
        ("recovery", "Free a number"),
        ("dt", "cannot be fitted"),
        ([], "free"),
    ],
)
def test_a_bad_free_key(free, words):
    with pytest.raises(fe.InputError, match=words):
        fitted(model(), survey(), free)


def test_age_bands_are_read_as_in_other_tables():
    def ages(*labels):
        return [each.ages for each in read_observations({"quantity": "R", "age": labels, "value": 0.5, "sd": 1})[0]]

    assert ages("0-4", "5-9", "10+", None, "3") == [(0, 5), (5, 10), (10, np.inf), None, (3, 4)]
    assert ages("0-5", "5-10") == [(0, 5), (5, 10)]


def test_the_uncertainty_and_the_deviance_of_two_surveys_have_their_closed_forms():
    """The prevalence is `1 − 1/beta`, and the pooled surveys give it as 0.75."""
    closed = fe.Compartments(
        compartments=["S", "I"],
        infected=["I"],
        diffusion=1,
        data={"beta": 3},
        flows={"S -> I": "beta*I/hosts", "I -> S": 1},
    )
    seen = {"quantity": "I", "positive": [290, 310], "tested": 400}
    found = fe.fit(fe.steady, closed, line(1, 0.5), observations=seen, free="beta", estimate_error=False)
    error = 16 * np.sqrt(0.75 * 0.25 / 800)
    assert (found.estimates["beta"], found.standard_errors["beta"]) == pytest.approx((4, error), rel=1e-4)
    assert found.intervals["beta"] == pytest.approx(4 * np.exp(norm.ppf([0.025, 0.975]) * error / 4), rel=1e-4)
    perfect, pooled = (binom.logpmf([290, 310], 400, shares).sum() for shares in ([290 / 400, 310 / 400], 0.75))
    assert found.deviance == pytest.approx(2 * (perfect - pooled), rel=1e-4)


def test_an_observation_without_a_time_is_the_mean_over_the_run():
    fading = fe.ReactionDiffusion(diffusion={"u": 0}, reactions={"u": "-k*u"}, infected="u", data={"k": 1})
    seen = {"quantity": "u", "value": [(1 - np.exp(-2)) / 2], "sd": 0.01}
    found = fe.fit(
        fe.evolve,
        fading,
        line(1, 0.5),
        observations=seen,
        free="k",
        initial=1,
        dt=0.05,
        end_time=1,
        estimate_error=False,
    )
    assert found.estimates["k"] == pytest.approx(2, rel=3e-3)
