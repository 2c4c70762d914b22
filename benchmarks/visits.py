"""What commuters add to a step and to the memory. `python -m benchmarks.visits 0.1` runs it at a tenth of the size."""

import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import fem_epi as fe
from fem_epi.core.observer import Observer
from fem_epi.core.solution import Solution
from fem_epi.engines.cohort.scheme import CompartmentsScheme
from fem_epi.solvers.options import Job, Need, Numerics

NODES, REGIONS, PAIRS = 50_000, 3000, 100_000
DT, STEPS, ROUNDS = 0.5, 6, 5


def country(scale, folder):
    """A square with nodes 1 km apart, cut into regions round random towns, most of whose commuters stay near."""
    random, count, side = np.random.default_rng(0), round(REGIONS * scale), (NODES * scale) ** 0.5
    mesh = fe.mesh.rectangle(side, side, size=1)
    middles = mesh.points[mesh.cells].mean(axis=1)
    towns = KDTree(middles[random.choice(len(middles), count, replace=False)])
    owners, pairs = towns.query(middles)[1], set()
    regions = dict(
        zip(map(str, range(count)), np.split(np.argsort(owners), np.bincount(owners).cumsum()), strict=False)
    )
    while (missing := round(PAIRS * scale) - len(pairs)) > 0:
        origins = random.integers(count, size=missing)
        ends = towns.query(towns.data[origins] + 10 * random.standard_t(3, (missing, 2)))[1]
        pairs |= {(i, j) for i, j in zip(origins.tolist(), ends.tolist(), strict=True) if i != j}
    sizes, table = np.bincount(owners, mesh.cell_areas), Path(folder, f"commuters{scale}.csv")
    table.write_text(
        "from,to,count\n" + "\n".join(f"{i},{j},{round(min(sizes[[i, j]]) * 10)}" for i, j in pairs), "utf-8"
    )
    return fe.Space(replace(mesh, regions=regions)), table


def influenza(table=None, **keys):
    return fe.Compartments(
        compartments=list("SEIR"),
        infected=["E", "I"],
        density=1000,
        diffusion=1,
        visits=table and {"table": table, "share": {"I": 0.2, "default": 0.4}},
        sums={"met": {"of": "I", "per": "hosts", "visits": bool(table)}},
        flows={"S -> E": "0.6*met", "E -> I": 0.5, "I -> R": 0.3},
        **keys,
    )


def stepper(model, space):
    numerics = Numerics(dt=DT, end_time=DT * STEPS * ROUNDS, age_step=DT if model.max_age else None)
    job = Job(Need.RUN, numerics, initial={"I": "0.01*(x < 20)"})
    return CompartmentsScheme(model, space, job, Observer()).stepper(Solution())


def step_seconds(models, space):
    """The least processor time of a step of each, taken in turns."""
    steppers, seconds = [stepper(each, space) for each in models], np.zeros((ROUNDS, len(models)))
    for turn, number in np.ndindex(seconds.shape):
        started = time.process_time()
        for step in range(turn * STEPS + 1, (turn + 1) * STEPS + 1):
            steppers[number].advance(step)
        seconds[turn, number] = (time.process_time() - started) / STEPS
    return seconds.min(axis=0)


def kept_bytes(model, space):
    tracemalloc.start()
    run = stepper(model, space)
    run.advance(1)
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return size


def rows(outline, scale=1.0):
    found, added = [], []
    with tempfile.TemporaryDirectory() as folder:
        space, table = country(scale, folder)
        size = f"{len(space.mesh.regions):,} regions and {round(PAIRS * scale):,} pairs on {space.nodes:,} nodes"
        for title, keys in (
            (f"a step of SEIR with visits between {size}", {}),
            ("the same with 20 ages", {"max_age": 10}),
        ):
            plain, visited = step_seconds([influenza(**keys), influenza(table, **keys)], space)
            detail = f"{1e3 * visited:.3g} ms against {1e3 * plain:.3g} ms without visits"
            found.append((title, f"{visited / plain:.2f} times", detail))
        for part, (space, table) in ((part, country(part, folder)) for part in (scale / 4, scale)):
            stepper(influenza(table), space)
            extra = kept_bytes(influenza(table), space) - kept_bytes(influenza(), space)
            added.append(extra / (space.nodes + PAIRS * part))
    detail = f"{added[0]:.0f} bytes at a quarter of the size"
    return [*found, ("the memory that they add, for each node and pair", f"{added[1]:.0f} bytes", detail)]


if __name__ == "__main__":
    print("\n".join(" | ".join(row) for row in rows(None, float(sys.argv[1]))))
