"""Fits to counts and scenarios: how often the intervals cover the truth, and how long a ministry's problem takes."""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from datetime import date
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from warnings import simplefilter

import numpy as np
import tomli_w
from scipy.integrate import solve_ivp

import fem_epi as fe
from benchmarks.measure import best, timed

WEEKS, PEOPLE, DISPERSION = 7 * np.arange(17), 1e5, 0.1
TRUTH = {"data.beta": 0.42, "data.reporting": 0.3, "initial.I": 2e-4}
TOWN = {
    "model": "compartments",
    "task": "evolve",
    "data": {"beta": 0.5, "reporting": 0.2},
    "initial": {"I": 1e-4},
    "numerics": {"end_time": int(WEEKS[-1])},
    "output": {"pictures": False},
    "parameters": {
        "compartments": ["S", "I", "R"],
        "infected": ["I"],
        "population": PEOPLE,
        "flows": {"S -> I": "beta*I/hosts", "I -> R": 0.25},
        "counts": {"reported": {"flow": "S -> I", "share": "reporting"}},
    },
}
COUNTRY_TRUTH = {"data.beta": 0.36, "data.reporting": 0.25, "data.spread": 6, "data.seed": 1e-3}
COUNTRY = {
    "model": "compartments",
    "task": "evolve",
    "calendar": {"start": date(2029, 12, 31), "unit": "day"},
    "data": {
        "people": {"field": "people", "counts": True},
        **{"beta": 0.4, "reporting": 0.2, "spread": 4, "seed": 2e-3, "uptake": 0.003, "campaign": 180},
    },
    "initial": {"I": "seed*exp(-((x - 90)^2 + (y - 110)^2)/800)"},
    "numerics": {"end_time": 364},
    "output": {"pictures": False},
    "parameters": {
        "compartments": ["S", "E", "I", "R"],
        "infected": ["E", "I"],
        "density": "people",
        "diffusion": "spread",
        "flows": {"S -> E": "beta*I/hosts", "E -> I": 0.3, "I -> R": 0.2, "S -> R": "uptake*(t >= campaign)"},
        "counts": {"reported": {"flow": "E -> I", "share": "reporting"}},
    },
    "observations": {"table": "weekly.csv", "quantity": "reported"},
    "scenarios": {"early": {"data.campaign": 90}, "none": {"data.uptake": 0}},
}


def noisy(means, dispersion, seed):
    generator = np.random.default_rng(seed)
    return generator.poisson(means * (generator.gamma(1 / dispersion, dispersion, len(means)) if dispersion else 1))


def town_series(error, seed):
    """The means come from a plain ODE solver."""
    beta, reporting, first = TRUTH.values()

    def change(time, u):
        return -beta * u[0] * u[1], beta * u[0] * u[1] - u[1] / 4

    susceptible = solve_ivp(change, WEEKS[[0, -1]], [1 - first, first], "DOP853", WEEKS, rtol=1e-10, atol=1e-13).y[0]
    counts = noisy(-PEOPLE * reporting * np.diff(susceptible), DISPERSION * (error != "poisson"), seed)
    return {"from": WEEKS[:-1], "to": WEEKS[1:], "quantity": "reported", "count": counts}


def covered(error, profile, seed):
    """For each key, whether its interval holds the truth."""
    simplefilter("ignore", fe.ResultWarning)
    model, seen = fe.Compartments(**TOWN["parameters"], data=TOWN["data"]), town_series(error, seed)
    observations, run = fe.Observations(table=seen, error=error), {"initial": TOWN["initial"], **TOWN["numerics"]}
    found = fe.fit(
        fe.evolve, model, observations=observations, free=list(TRUTH), profile=profile, progress=False, **run
    )
    assert found.status == "done", seed
    return [found.intervals[key][0] < truth < found.intervals[key][1] for key, truth in TRUTH.items()]


def coverage(error, series=200, profile=False):
    with ProcessPoolExecutor(mp_context=get_context("forkserver")) as pool:
        shares = 100 * np.mean(list(pool.map(partial(covered, error, profile), range(series))), axis=0)
    return (
        f"95 % intervals{' by the profile' * profile} that hold the truth, in {series} series with a {error} error",
        f"{shares.min():.1f} to {shares.max():.1f} %",
        ", ".join(f"{key} {share:.1f} %" for key, share in zip(TRUTH, shares, strict=True)),
    )


def town():
    """The whole command, in a fresh process."""
    seen = town_series("negative-binomial", 0)
    lines = (
        f"reported,{start},{end},{count}"
        for start, end, count in zip(seen["from"], seen["to"], seen["count"], strict=True)
    )
    Path("town.csv").write_text("\n".join(["quantity,from,to,count", *lines]))
    Path("town.toml").write_text(tomli_w.dumps(TOWN | {"observations": {"table": "town.csv"}}))
    words = [sys.executable, "-m", "fem_epi", "fit", "town.toml", *(f"--free={key}" for key in TRUTH), "--out=town"]
    seconds, _ = best(subprocess.run, [*words, "--overwrite"], check=True, capture_output=True)
    inside, found = best(fe.fit, "town.toml", free=list(TRUTH), progress=False)
    return (
        "a well-mixed fit of three keys, as a command",
        f"{seconds:.1f} s",
        f"{inside:.1f} s for its {found.solves} solves",
    )


def write_country(side, nodes):
    """A square of 400 km, cut into `side`² regions of uneven population, and a year of their weekly counts."""
    width, people = 400 / side, np.random.default_rng(0).lognormal(np.log(5e6 / side**2), 0.7, side**2).round()
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"R{k}", "people": people[k]},
            "geometry": {"type": "Polygon", "coordinates": [(width * (corners + divmod(k, side))).tolist()]},
        }
        for k in range(side**2)
    ]
    Path("country.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    mesh = {"outline": "country.geojson", "projected": True, "name": "name", "size": 412 / nodes**0.5}
    Path("country.toml").write_text(tomli_w.dumps(COUNTRY | {"mesh": mesh}))
    truth = fe.run("country.toml", COUNTRY_TRUTH | {"output.regions": {"every": "week"}, "estimate_error": False})
    rows = truth.tables["region_series"]
    counts = zip(
        rows["region"], rows["from_date"], rows["to_date"], noisy(rows["reported"], DISPERSION, 0), strict=True
    )
    Path("weekly.csv").write_text("\n".join(["region,from,to,count", *(",".join(map(str, row)) for row in counts)]))
    return truth.nodes


def country(side=10, nodes=2000, draws=200):
    nodes = write_country(side, nodes)
    seconds, found = timed(fe.fit, "country.toml", free=list(COUNTRY_TRUTH), out="fitted", progress=False)
    off = max(abs(found.estimates[key] - truth) / found.standard_errors[key] for key, truth in COUNTRY_TRUTH.items())
    later, compared = timed(fe.scenarios, "country.toml", fitted="fitted", draws=draws, out="compared", progress=False)
    return [
        (
            f"a fit of four keys to {side**2} regions × 52 weeks, on {nodes:,} nodes",
            f"{seconds:.0f} s",
            f"{found.solves} solves; the estimates are within {off:.1f} standard errors of the truth",
        ),
        (f"3 scenarios × {len(compared.draws['draw'])} draws of it", f"{later:.0f} s", "on all cores"),
    ]


def rows(outline):
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        timings = [town(), *country()]
    return [*timings, coverage("poisson"), coverage("negative-binomial")]
