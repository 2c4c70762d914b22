"""What counts by region, and data that follow time, add to a run. Each row is a ratio of processor times."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

import fem_epi as fe
from benchmarks.measure import require_same
from fem_epi.core.calendar import interval_edges

CALENDAR = fe.Calendar("2030-01-01", "day")
SEASON = "(1 + 0.3*cos(2*pi*t/365))"
WEST, SOUTH, SIDE = 10.0, 45.0, 2.0


def districts(nodes, across=10):
    """A square of `across` by `across` districts, each with its census."""
    corners, width = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]), SIDE / across
    features = [
        {
            "type": "Feature",
            "properties": {"name": f"{i}-{j}", "people": 5000 * (1 + (i * j) % 7)},
            "geometry": {"type": "Polygon", "coordinates": [((corners + [i, j]) * width + [WEST, SOUTH]).tolist()]},
        }
        for i, j in np.ndindex(across, across)
    ]
    return fe.Space(fe.mesh.from_outline({"type": "FeatureCollection", "features": features}, 205 / nodes**0.5))


def season_maps(path, starts, pixels=100):
    """The season from each of those days to the next, on a grid that covers the districts."""
    axes = {"time": starts[:-1], "lat": np.linspace(-0.1, SIDE + 0.1, pixels) + SOUTH}
    axes["lon"] = axes["lat"] - SOUTH + WEST
    units = {"time": "days since 2030-01-01", "lat": "degrees_north", "lon": "degrees_east"}
    with netcdf_file(path, "w") as file:
        for name, values in axes.items():
            file.createDimension(name, len(values))
            variable = file.createVariable(name, "d", (name,))
            variable[:], variable.units = values, units[name]
        season = 1 + 0.3 * np.cos(np.pi * (starts[:-1] + starts[1:]) / 365)
        file.createVariable("season", "f", tuple(axes))[:] = season[:, None, None]
    return {"season": {"raster": path}}


def epidemic(season, data=None, **more):
    sums = {"sick": {"of": "I"}, "everyone": {"of": "hosts"}}
    return fe.Compartments(
        compartments=["S", "E", "I", "R"],
        infected=["E", "I"],
        density="people",
        diffusion=2,
        sums=sums,
        flows={"S -> E": f"0.4*{season}*sick/everyone", "E -> I": 0.3, "I -> R": 0.25, "R -> S": 0.005},
        data={"people": {"field": "people", "counts": True}, **(data or {})},
        calendar=CALENDAR,
        **more,
    )


def run(model, space, days, repeats=3, **keys):
    """The least processor time of a few runs of a model made afresh, as a fit makes it; and the cases."""
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        result = fe.evolve(model(), space, 1e-4, end_time=days, dt=1, every=days, estimate_error=False, **keys)
        seconds.append(time.process_time() - started)
    return min(seconds), result.cases


def rows(outline=None, nodes=2000, days=364):
    space, found = districts(nodes), []
    counts, where = {"reported": {"flow": "E -> I", "share": 0.3}}, f"{space.nodes} nodes, {days} days"
    with tempfile.TemporaryDirectory() as scratch:
        edges = {every: interval_edges(every, days + 62, CALENDAR) for every in ("month", "day")}
        stacks = {every: season_maps(Path(scratch, f"{every}.nc"), each) for every, each in edges.items()}
        for kind, age, keys in (("without age", {}, {}), ("with age", {"max_age": 29120}, {"age_step": 1456})):
            model = partial(epidemic, **age)
            plain, cases = run(partial(model, SEASON), space, days, **keys)
            counted, _ = run(partial(model, SEASON, counts=counts), space, days, regions={"every": "week"}, **keys)
            ratio = f"{counted / plain:.2f} × a run without"
            found.append((f"weekly counts in 100 regions, {kind}", ratio, f"{where}; {counted:.2f} s"))
            for every, data in stacks.items():
                first = "" if age else f"; {run(partial(model, 'season', data), space, days, 1)[0]:.2f} s at first"
                mapped, same = run(partial(model, "season", data), space, days, **keys)
                require_same(cases, same, 0.02, "the run on maps")
                ratio = f"{mapped / plain:.2f} × an expression in t"
                found.append((f"a map for each {every}, {kind}", ratio, f"{where}; {mapped:.2f} s{first}"))
    return found
