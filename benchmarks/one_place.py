"""A model without a mesh: a run, a state, and a fit of three keys."""

import numpy as np

import fem_epi as fe
from benchmarks.measure import best, require_same

TRUTH, DAYS = {"beta": 0.6, "onset": 0.4, "cure": 0.2}, np.arange(5.0, 100, 5)


def seir(**keys):
    flows = {"S -> E": "beta*I/hosts", "E -> I": "onset", "I -> R": "cure"}
    return fe.Compartments(compartments=["S", "E", "I", "R"], infected=["E", "I"], population=1e5, flows=flows, **keys)


def rows(outline):
    run = {"initial": {"I": 1e-4}, "end_time": 100}
    given, truth = best(fe.evolve, seir(data=TRUTH), dt=0.5, estimate_error=False, **run)
    chosen, _ = best(fe.evolve, seir(data=TRUTH), **run)
    steady, _ = best(fe.steady, seir(data=TRUTH, mortality=1e-3))
    values = np.concatenate([np.interp(DAYS, truth.series["time"], truth.series[name]) for name in "EI"]) / 1e5
    observed = {"quantity": np.repeat(["E", "I"], len(DAYS)), "time": np.tile(DAYS, 2), "value": values}
    start = seir(data={name: 1.2 * value for name, value in TRUTH.items()})
    observed["sd"] = np.full(len(values), 1e-3)
    fitting, found = best(fe.fit, fe.evolve, start, observations=observed, free=list(TRUTH), **run)
    require_same(list(TRUTH.values()), list(found.estimates.values()), 1e-2, "the fit")
    return [
        ("one place: a run of 200 steps", f"{1e3 * given:.0f} ms", f"{1e3 * chosen:.0f} ms with its step and errors"),
        ("one place: the endemic state", f"{1e3 * steady:.0f} ms", ""),
        ("one place: a fit of three keys", f"{fitting:.1f} s", f"as long as {fitting / given:.0f} such runs"),
    ]
