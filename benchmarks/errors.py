"""How often the error estimates are right to a factor of 2, and what they add to a run."""

from functools import partial

import numpy as np

import fem_epi as fe
from benchmarks.cases import coast, foxes
from benchmarks.measure import best

FIGURES = ("r0", "prevalence")
# Below this share of its figure an error need not be right.
NEGLIGIBLE = 1e-5


def random_model(seed):
    """A fox-like host. A third have a breeding season, and half have rates that jump at a round age or at any."""
    rng = np.random.default_rng(seed)
    life, phase = int(rng.choice([2, 3, 4])), rng.uniform(0, 6.28)
    edge = rng.choice([0.5, 1.0, round(rng.uniform(0.4, 1.6), 1)])
    young = f"(1 + {rng.uniform(0.3, 2):.3f}*(a < {edge}))" if rng.random() < 0.5 else "1"
    fertile = f"(a > {edge})" if young != "1" else "a^2*exp(-a)"
    season = ["1", f"(1 + {rng.uniform(0.2, 0.9):.3f}*sin(2*pi*t))", "(t % 1 < 0.25)"][rng.integers(3)]
    strength = f"{rng.uniform(3, 9):.3f}*(1 + {rng.uniform(0, 0.9):.3f}*cos(2*pi*t + {phase:.3f}))"
    between = rng.random() < 0.5
    return fe.AgeSIS(
        max_age=life,
        period=1,
        diffusion=10 ** rng.uniform(-2.5, -1),
        mortality=f"{rng.uniform(0.1, 0.8):.3f}*{young}" + f" + 1/({life} - a)" * int(rng.integers(2)),
        fertility=f"{fertile}*{season}",
        transmission=0 if between else f"{strength}*(1 + 0.5*cos(pi*x))",
        contact=strength if between else 0,
        recovery=f"{rng.uniform(0.2, 1.5):.3f}*(1 + {rng.uniform(0, 1):.3f}*x^2)",
        vertical_transmission=rng.uniform(0.2, 0.9),
    )


def limits(runs):
    """Richardson's, from a run and one that is twice as fine."""
    return {name: (4 * runs[1].summary[name] - runs[0].summary[name]) / 3 for name in FIGURES}


def judged(result, source, limit):
    """For each figure whose error counts, the estimate over the truth."""
    truths = {name: abs(result.summary[name] - limit[name]) for name in FIGURES}
    estimates = result.summary[source] or dict.fromkeys(FIGURES, np.inf)
    return [
        estimates[name] / max(truths[name], 1e-300)
        for name in FIGURES
        if max(truths[name], estimates[name]) > NEGLIGIBLE * limit[name] > 0
    ]


def trial(seed):
    """The ratios of estimate to truth by the kind of run, and a chosen step's true errors over the accuracy."""
    model, space, plain = random_model(seed), fe.Space(fe.mesh.interval(1, 1 / 4)), {"estimate_error": False}
    limit = limits([fe.periodic(model, space, dt=1 / n, scheme="second-order", **plain) for n in (60, 120)])
    dt = 1 / np.random.default_rng(seed).choice([8, 12, 16, 20])
    runs = {scheme: fe.periodic(model, space, dt=dt, scheme=scheme) for scheme in ("second-order", "kim")}
    runs["chosen"] = fe.periodic(model, space)
    ratios = {kind: judged(run, "step_error", limit) for kind, run in runs.items() if run.status == "done"}
    meshes = [fe.Space(fe.mesh.interval(1, 1 / n)) for n in (16, 64, 128)]
    coarse, *fine = (
        fe.periodic(model, each, dt=1 / 12, scheme="second-order", estimate_error=each is meshes[0]) for each in meshes
    )
    ratios["mesh"] = judged(coarse, "mesh_error", limits(fine))
    return ratios, [abs(runs["chosen"].summary[name] / limit[name] - 1) / 1e-3 for name in FIGURES if limit[name]]


def reliability(count):
    trials = [trial(seed) for seed in range(count)]
    titles = {
        "second-order": "`step_error`, second order",
        "kim": "`step_error`, Kim's scheme",
        "chosen": "`step_error`, chosen step",
        "mesh": "`mesh_error`",
    }
    for kind, title in titles.items():
        ratios = np.concatenate([each.get(kind, []) for each, _ in trials])
        right = (ratios >= 0.5) & (ratios <= 2)
        detail = f"{len(ratios)} figures of {count} problems; {(ratios < 0.5).sum()} too small"
        yield f"{title}: within a factor of 2", f"{right.mean():.0%}", detail
    misses = np.concatenate([each for _, each in trials])
    yield (
        "a chosen step meets `accuracy`",
        f"{(misses <= 1).mean():.0%}",
        f"the worst error is {misses.max():.2f} times it",
    )


def cost(title, task, model, space, dt):
    plain, _ = best(task, model, space, dt=dt, scheme="second-order", estimate_error=False, repeats=2)
    whole, _ = best(task, model, space, dt=dt, scheme="second-order", repeats=2)
    return f"the estimates add to {title}", f"{whole / plain - 1:.0%}", f"{plain:.1f} s without, {whole:.1f} s with"


def rows(outline):
    space, latitude = coast(outline, 8)
    seasonal = foxes(latitude)
    steady = seasonal.replace(fertility="a^2*exp(-a)", transmission=f"5*(1 - 0.06*({latitude} - 50))")
    costs = [
        cost("a periodic state", fe.periodic, seasonal, space, 1 / 12),
        cost("a steady state", fe.steady, steady, space, 1 / 12),
        cost("a run in time", partial(fe.evolve, initial=0.1, end_time=10), seasonal, space, 1 / 12),
    ]
    return [*costs, *reliability(60)]
