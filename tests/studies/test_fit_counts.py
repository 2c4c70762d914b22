"""Fits to counts, against a plain ODE solver and SciPy's distributions."""

import json
import re
import signal
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from helpers import command
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize, minimize_scalar

import fem_epi as fe
from fem_epi.studies.fitting import forward
from fem_epi.studies.fitting.free_keys import FreeKey
from fem_epi.studies.fitting.likelihood import Likelihood, Uncertainty
from fem_epi.studies.fitting.noise import Noise
from fem_epi.studies.fitting.observations import read_observations
from fem_epi.studies.fitting.search import LikelihoodSearch

WEEKS = 7 * np.arange(13)
SIR = {
    "compartments": ["S", "I", "R"],
    "infected": ["I"],
    "population": 1e4,
    "flows": {"S -> I": "beta*I/hosts", "I -> R": 0.25},
    "counts": {"reported": {"flow": "S -> I", "share": "reporting"}},
}
RUN = {"initial": {"I": 1e-3}, "end_time": 200}


def course(beta):
    """The susceptible and the infected at the start of each week."""

    def change(time, u):
        return -beta * u[0] * u[1] / 1e4, beta * u[0] * u[1] / 1e4 - u[1] / 4

    return solve_ivp(change, (0, 84), [9990, 10], "DOP853", WEEKS, rtol=1e-9, atol=1e-9).y


def weekly(beta, reporting):
    return -reporting * np.diff(course(beta)[0])


def negative_binomial(mean, dispersion):
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def fitted(counts, error, free=("beta", "reporting"), **options):
    seen = fe.Observations(
        table={"time": WEEKS[1:], "count": counts}, quantity="reported", interval="ending", error=error
    )
    model = fe.Compartments(**SIR, data={"beta": 0.6, "reporting": 0.2})
    return fe.fit(fe.evolve, model, observations=seen, free=free, **RUN, **options)


def likeliest(logarithm, start):
    found = minimize(lambda logs: -logarithm(*np.exp(logs)), np.log(start), method="Nelder-Mead", tol=1e-5)
    return np.exp(found.x), -found.fun


COUNTS = negative_binomial(weekly(0.45, 0.3), 0.1).rvs(random_state=1)


@pytest.mark.parametrize("noise", [Noise("poisson"), Noise("negative-binomial", 0.3), Noise("normal", 4.0)])
def test_the_distributions_are_scipys(noise):
    mean, seen = np.array([0.2, 3, 3, 40, 40, 900]), np.array([0.0, 1, 9, 4, 60, 880])
    laws = {"poisson": stats.poisson, "negative-binomial": lambda mean: negative_binomial(mean, 0.3)}
    law = laws.get(noise.error, lambda mean: stats.norm(mean, 4))
    density, step = (
        (lambda at: getattr(law(at), "logpmf" if noise.error in laws else "logpdf")(seen)),
        noise.error in laws,
    )
    assert noise.log_density(seen, mean) == pytest.approx(density(mean), rel=1e-6)
    assert noise.deviance(seen, mean) == pytest.approx(2 * (density(seen + 1e-12) - density(mean)), rel=1e-6)
    assert noise.variance(mean) == pytest.approx(law(mean).var())
    assert noise.log_chance(seen, np.full(6, np.inf), mean) == pytest.approx(law(mean).logsf(seen - step), abs=1e-6)
    assert noise.log_chance(np.full(6, -np.inf), seen, mean) == pytest.approx(law(mean).logcdf(seen), abs=1e-6)
    drawn = noise.drawn(np.full(40_000, 40.0), np.random.default_rng(0))
    assert (drawn.mean(), drawn.var()) == pytest.approx((40, law(40).var()), rel=0.04)


def test_a_censored_count_far_from_its_mean_still_shows_the_way():
    chances = Noise("poisson").log_chance(np.zeros(2), np.full(2, 4.0), np.array([1e4, 2e4]))
    assert chances[1] - chances[0] == pytest.approx(-1e4 + 4 * np.log(2), rel=1e-6)


def test_poisson_counts_with_censored_ones():
    counts = np.random.default_rng(0).poisson(weekly(0.45, 0.3))

    def logarithm(beta, reporting):
        law = stats.poisson(weekly(beta, reporting))
        return np.where(counts < 30, law.logcdf(29), law.logpmf(counts)).sum()

    found, (estimates, best) = (
        fitted([each if each >= 30 else "<30" for each in counts], "poisson"),
        likeliest(logarithm, [0.45, 0.3]),
    )
    assert list(found.estimates.values()) == pytest.approx(estimates, rel=1e-3)
    assert found.log_likelihood == pytest.approx(best, abs=0.05) and len(found.warnings) == 1


def test_the_negative_binomial_is_the_default_and_poisson_is_found_wanting():
    found = fitted(COUNTS, None)
    estimates, best = likeliest(
        lambda *keys: negative_binomial(weekly(*keys[:2]), keys[2]).logpmf(COUNTS).sum(), [0.45, 0.3, 0.1]
    )
    assert list(found.estimates.values()) == pytest.approx(estimates[:2], rel=2e-3) and not found.warnings
    assert found.log_likelihood == pytest.approx(best, abs=0.02)
    # What is reported allows for the two keys that were fitted.
    assert 1.1 < found.noise["observations"]["dispersion"] / estimates[2] < 1.5
    narrow = fitted(COUNTS, "poisson")
    assert not narrow.fits_well and 'give error = "negative-binomial"' in narrow.warnings[0]
    assert list(found.to_pandas()["key"]) == ["beta", "reporting"] and len(found.to_pandas("residuals")) == 12


def test_a_normal_error_gives_the_intervals_of_linear_regression():
    """The counts are proportional to `reporting`, and then the profile's interval is Student's too."""
    x = weekly(0.6, 1)
    y = 0.3 * x + np.random.default_rng(0).normal(0, 8, 12) + 20
    slope = x @ y / (x @ x)
    sd = np.sqrt(np.sum((y - slope * x) ** 2) / 11)
    error, half = sd / np.linalg.norm(x), stats.t.ppf(0.975, 11) * sd / np.linalg.norm(x)
    found = fitted(y, "normal", "reporting", profile=True, dt=0.1)
    assert (found.estimates["reporting"], found.standard_errors["reporting"]) == pytest.approx((slope, error), rel=3e-3)
    assert found.noise["observations"]["sd"] == pytest.approx(sd, rel=3e-3)
    assert np.subtract(found.intervals["reporting"], found.estimates["reporting"]) == pytest.approx(
        [-half, half], rel=0.01
    )


@pytest.mark.slow
def test_the_profile_of_few_counts_is_lopsided_as_the_likelihood_is():
    counts = np.random.default_rng(3).poisson(weekly(0.33, 0.004))

    def profile(beta):
        shape = weekly(beta, 1)
        return stats.poisson(shape * counts.sum() / shape.sum()).logpmf(counts).sum()

    best = minimize_scalar(lambda beta: -profile(beta), bounds=(0.2, 0.6))
    ends = [brentq(lambda beta: profile(beta) + best.fun + 1.9207, best.x, far) for far in (0.1, 1)]
    found = fitted(counts, "poisson", profile=True)
    assert (
        found.intervals["beta"] == pytest.approx(ends, abs=0.01 * np.ptp(ends)) and found.interval_method == "profile"
    )


def test_a_compartment_is_counted_and_the_start_of_the_outbreak_found():
    seen = {"quantity": "I", "time": WEEKS[1:], "count": course(0.45)[1, 1:].round()}
    model = fe.Compartments(**SIR, data={"beta": 0.6, "reporting": 1})
    found = fe.fit(fe.evolve, model, observations=seen, free=["beta", "initial.I"], initial={"I": 1e-5}, end_time=84)
    assert list(found.estimates.values()) == pytest.approx([0.45, 1e-3], rel=0.02)


def test_a_figure_and_a_date_beside_counts():
    locked = SIR | {"flows": {"S -> I": "(beta if t < lockdown else 0.1)*I/hosts", "I -> R": 0.25}}
    calendar = {"start": date(2029, 12, 31), "unit": "day"}

    def model(day):
        return fe.Compartments(**locked, data={"beta": 0.5, "reporting": 1, "lockdown": day}, calendar=calendar)

    truth = fe.evolve(model(date(2030, 1, 17)), initial=1e-3, end_time=42, regions={"every": "week"})
    rows = truth.tables["region_series"]
    tables = [
        {
            "table": {"from": rows["from_date"], "to": rows["to_date"], "count": rows["reported"].round()},
            "quantity": "reported",
            "error": "poisson",
        },
        {"table": {"value": truth.prevalence_max, "sd": 0.01}, "quantity": "prevalence_max"},
    ]
    found = fe.fit(fe.evolve, model(date(2030, 1, 12)), observations=tables, free="lockdown", initial=1e-3, end_time=42)
    assert found.estimates["lockdown"] == pytest.approx(17, abs=0.05) and "interval 2030-01-16 to 2030-01-17" in repr(
        found
    )


def test_cases_by_age_in_a_steady_state_before_and_after_time_zero():
    """Of 100 births a year, those still susceptible at an age are `exp(−force × age)`."""
    flows, counts = {"S -> R": "force"}, {"seen": "S -> R"}
    model = fe.Compartments(
        compartments=["S", "R"],
        infected=[],
        max_age=50,
        population=5000,
        flows=flows,
        counts=counts,
        data={"force": 0.3},
    )
    lengths, bands = np.array([2, 1]), -np.diff(np.exp(-0.1 * np.array([0, 5, 50])))
    rows = {"from": [-3.5, 4], "to": [-1.5, 5], "age": ["0-4", "5+"], "count": 100 * lengths * bands}
    seen = fe.Observations(table=rows, quantity="seen", error="normal")
    found = fe.fit(fe.steady, model, observations=seen, free="force", age_step=0.5, estimate_error=False)
    assert found.estimates["force"] == pytest.approx(0.1, rel=2e-3)


def write_districts():
    """Two districts that do not meet, so each has the course of a well-mixed place."""
    boxes = [[[[x, 0], [x + 1, 0], [x + 1, 1], [x, 1], [x, 0]]] for x in (0, 2)]
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": box}}
        for name, box in zip(("St. Émile", "Port"), boxes, strict=True)
    ]
    Path("map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    lines = [
        f"2030-W{k + 1:02};{a:.0f};{b:.0f}"
        for k, (a, b) in enumerate(zip(weekly(0.45, 1), weekly(0.6, 1), strict=True))
    ]
    Path("weekly.csv").write_text("\n".join(["Week;ST EMILE;Harbour", *lines]))
    case = {
        "model": "compartments",
        "task": "evolve",
        "calendar": {"start": date(2029, 12, 31), "unit": "day"},
        "mesh": {"outline": "map.geojson", "size": 1, "projected": True},
        "data": {"beta": 0.5, "reporting": 1},
        "initial": RUN["initial"],
        "numerics": {"end_time": date(2030, 3, 24), "estimate_error": False, "dt": 0.5},
        "parameters": SIR | {"population": 2e4, "diffusion": 0},
        "observations": {
            "table": "weekly.csv",
            "quantity": "reported",
            "columns": {"time": "Week", "count": "*"},
            "names": {"Harbour": "Port"},
            "error": "poisson",
        },
    }
    Path("case.toml").write_text(tomli_w.dumps(case), encoding="utf-8")


@pytest.mark.slow
def test_a_value_for_each_region_from_the_command_with_a_profile_that_resumes(monkeypatch):
    write_districts()
    words, real, calls = ["fit", "case.toml", "--free", "data.beta.regions", "--out", "out"], forward.solve, []

    def stopping(task, scheme):
        calls.append(1)
        ends = json.loads(Path("out/fit.json").read_text())["profile_ends"] if len(calls) > 1 else {}
        if sum(map(len, ends.values())) == 3:
            raise KeyboardInterrupt
        return real(task, scheme)

    with monkeypatch.context() as patch:
        patch.setattr(forward, "solve", stopping)
        assert command(*words, "--profile").code == 130
    stopped = json.loads(Path("out/fit.json").read_text())
    assert command(*words, "--profile", "--resume").code == 0
    done = json.loads(Path("out/fit.json").read_text())
    assert done["estimates"] == pytest.approx(
        {'data.beta.regions."St. Émile"': 0.45, "data.beta.regions.Port": 0.6}, rel=2e-3
    )
    assert done["profile_ends"]["data.beta.regions.Port"][0] == stopped["profile_ends"]["data.beta.regions.Port"][0]
    assert Path("out/fit.png").exists() and "St. Émile,0.0,2029-12-31" in Path("out/residuals.csv").read_text("utf-8")
    Path("weekly.csv").unlink()
    again = fe.fit("out/fitted.toml", free="data.beta.regions.Port")
    assert again.estimates["data.beta.regions.Port"] == pytest.approx(0.6, rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["observations.names={}"], 'row 2: the mesh has no region \'Harbour\'.* names = { "Harbour" = "Port" }'),
        (
            ["end_time=2030-02-01"],
            r"row 6: the time 2030-01-28 to 2030-02-04 is outside .* during = \[2029-12-31, 2030-02-01\]",
        ),
        (["observations.quantity=reportd"], "did you mean 'reported'"),
    ],
)
def test_refusals_name_the_row_and_the_key(changes, words):
    write_districts()
    done = command("fit", "case.toml", "--free", "beta", *(word for each in changes for word in ("--set", each)))
    assert done.code == 2 and re.search(words, done.err)


def test_two_spellings_of_one_region_are_asked_about():
    write_districts()
    Path("totals.csv").write_text("quantity,time,region,count\ncases,2030-W01,Port,3\ncases,2030-W02,PORT,5\n")
    done = command("fit", "case.toml", "--free", "beta", "--observations", "totals.csv")
    assert done.code == 2 and "row 3: " in done.err and 'names = { "PORT" = "Port" }' in done.err


@pytest.mark.slow
@pytest.mark.parametrize("error", ["poisson", "negative-binomial", "normal"])
def test_the_intervals_of_a_short_series_cover_the_truth(error):
    """Of exponential growth, which needs no solver."""
    weeks, generator, covered = np.arange(8), np.random.default_rng(0), []
    keys = [FreeKey("first", "first", 20, 0, np.inf), FreeKey("growth", "growth", 0.3, 0, np.inf)]
    noise = Noise(error, {"poisson": 0, "negative-binomial": 0.15, "normal": 9}[error])

    def predict(values):
        return forward.Trial(values["first"] * np.exp(values["growth"] * weeks), None, [])

    for _ in range(100):
        counts = noise.drawn(predict({"first": 20, "growth": 0.3}).predicted, generator)
        seen, _ = read_observations(fe.Observations(table={"time": weeks, "count": counts}, quantity="I", error=error))
        search = LikelihoodSearch(predict, keys, Likelihood(seen), lambda is_best: None)
        assert search.run(np.zeros(2), 100)
        slopes, means = (
            np.column_stack([each.slopes for each in search.differences(search.best)]),
            search.trial(search.best).predicted,
        )
        likelihood = search.likelihood.estimated(means, slopes)
        errors = Uncertainty.of(slopes * np.sqrt(likelihood.information(means))[:, None]).standard_errors
        covered += list(np.abs(search.best) < likelihood.quantile(2) * errors)
    assert 0.91 <= np.mean(covered) <= 0.99


def test_notes_come_before_any_work(monkeypatch):
    write_districts()
    Path("other.csv").write_text("quantity,time,count,remark\ncases,2030-W01,3,late\ncases,2030-W02,5,\n")
    monkeypatch.setattr(forward.Forward, "fix_steps", lambda *given: signal.raise_signal(signal.SIGINT))
    done = command("fit", "case.toml", "--free", "beta", "--observations", "other.csv")
    assert done.code == 130 and "remark are not used" in done.err and "[observations] is not used" in done.err
