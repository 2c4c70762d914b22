"""`compartments` with age: a human life in daily steps, steady states with stays of days, and maps of sensitivity."""

import tempfile

import fem_epi as fe
from benchmarks.measure import apart, best, require_same, timed

QUIET = {"progress": False}
SEIR = {
    "compartments": ["S", "E", "I", "R"],
    "infected": ["E", "I"],
    "max_age": 100,
    "diffusion": 100,
    "mortality": "0.0001*exp(0.08*a)",
    "density": "1 + 9*exp(-((x - 40)^2 + (y - 40)^2)/200)",
    "sums": {"sick": {"of": "I"}, "everyone": {"of": "hosts"}},
    "pulses": [{"flow": "S -> R", "share": 0.6, "age": 1}],
}
FOXES = fe.Compartments(
    compartments=["S", "I", "R"],
    infected=["I"],
    max_age=5,
    period=1,
    data={"beta": 4, "cull": 0.2, "roam": 0.1, "base": 0.4, "breed": 4, "room": 0.3}
    | {"season": 0.5, "recover": 2, "kill": 0.5, "wane": 0.8},
    diffusion="0.02 + roam*exp(-a)",
    mortality="base + 0.1*a + cull*(1 - cos(pi*x/2))",
    births="breed*(1 + 0.8*cos(2*pi*t))*adults/(1 + adults/(room + 0.15*cos(pi*x/2)))",
    sums={"adults": {"of": "hosts", "weight": "b^2/(1 + b^2)"}, "sick": {"of": "I"}},
    flows={"S -> I": "beta*(1 + season*sin(2*pi*t))*sick", "I -> R": "recover", "I -> death": "kill", "R -> S": "wane"},
)


def measles(contact, **more):
    return fe.Compartments(
        **SEIR, flows={"S -> E": f"{contact}*sick/everyone", "E -> I": 365 / 8, "I -> R": 73}, **more
    )


def land(size):
    return fe.Space(fe.mesh.rectangle(126, 126, size))


def daily(days):
    model, steps = measles("1000*(1 + 0.1*cos(2*pi*t))", period=1), {"dt": 1 / 365, "age_step": 1}
    options = {"estimate_error": False, "pictures": False, "overwrite": True, "every": 0.25, **steps, **QUIET}
    with tempfile.TemporaryDirectory() as folder:
        fe.evolve(model, land(7), 1e-4, end_time=2 / 365, out=folder, **options)
        space, start = land(2), fe.steady(measles(1000), land(2), age_step=1, estimate_error=False, **QUIET)
        seconds, result = timed(fe.evolve, model, space, start, end_time=days / 365, out=folder, **options)
    require_same(result.population, start.population, 1e-3, "the number of hosts")
    return seconds, space.nodes


def rows(outline):
    ((year, nodes), memory), (_, short_memory) = apart(daily, 365), apart(daily, 36)
    space, line = land(3.2), fe.Space(fe.mesh.interval(2, 0.025))
    (even_time, even), (uneven_time, uneven) = (
        best(fe.steady, measles(contact), space, repeats=2, **QUIET) for contact in ("1000", "1000*(1 + 1e-9*x)")
    )
    require_same(even.prevalence, uneven.prevalence, 2e-3, "the state on the mesh")
    steps = {"dt": 1 / 24, "estimate_error": False, **QUIET}
    (plain, threshold), (maps, found) = (best(task, FOXES, line, **steps) for task in (fe.threshold, fe.sensitivity))
    require_same(threshold.r0, found.r0, 1e-6, "the sensitivity's r0")
    return [
        (
            f"a year of seasonal SEIR in daily steps, 100 cohorts on {nodes:,} nodes",
            f"{year:.0f} s, {memory:.2f} GB",
            f"{short_memory:.2f} GB for a tenth of the steps",
        ),
        (
            f"steady SEIR with stays of days in a life of 100 years on {space.nodes:,} nodes, with its errors",
            f"{uneven_time:.1f} s",
            f"age_step {uneven.age_step:.3g}; {even_time:.2g} s where the shares are the same everywhere",
        ),
        (
            "`sensitivity` with age and season, maps for ten constants, against `threshold`",
            f"{maps / plain:.1f} times",
            f"{maps:.2g} s; {plain:.2g} s",
        ),
    ]
