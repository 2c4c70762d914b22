"""Small models, and ways to run the command."""

import contextlib
import gc
import io
import json
import subprocess
import sys
import tracemalloc
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import tomli_w
from scipy.spatial import Delaunay

import fem_epi as fe
from fem_epi.cli import main
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.transport.diffusion import Diffusion

ROOT = Path(__file__).parents[1]
SIS = {
    "max_age": 1,
    "diffusion": 0.03,
    "mortality": "1/(1 - a)",
    "fertility": "1 + 10*a*(1 - a)",
    "transmission": "1 + a",
    "vertical_transmission": 0.6,
}
VERTICAL = {
    "susceptible_diffusion": 1,
    "infected_diffusion": 0.5,
    "birth": 2,
    "infected_birth": 1.5,
    "mortality": 0.5,
    "crowding": 1,
    "disease_mortality": 0.3,
    "transmission": 2,
    "vertical_transmission": 0.6,
}
ENVIRONMENT = {"diffusion": 1, "decay": 1, "shedding": 1, "recovery": 1, "infection": "2*u/(1 + u)"}
SIR = {"max_age": np.inf, "susceptible_diffusion": 2, "infected_diffusion": 1, "transmission": 2, "recovery": 1}
TWO_GROUPS = {
    "groups": ["males", "females"],
    "max_age": 1,
    "susceptible_diffusion": 1,
    "infected_diffusion": [0.5, 1],
    "transmission": [[5, 0.5], [0.5, 0.5]],
    "latency": [[0.2, 0.5], [0.5, 0.2]],
    "mortality": 1,
}


def sis(**changes):
    return fe.AgeSIS(**SIS | changes)


def square(size=0.25, boundary="no-flux"):
    return fe.Space(fe.mesh.rectangle(1, 1, size), boundary)


def line(length, size, boundary="no-flux"):
    return fe.Space(fe.mesh.interval(length, size), boundary)


def diffusion_operator(space, diffusion, density=None):
    """On all nodes."""
    rate = diffusion if isinstance(diffusion, Coefficient) else Coefficient(diffusion, "rate", "", {})
    return Diffusion(rate).on(space, density).operator(np.arange(space.nodes))


def scattered_mesh(seed, count=12):
    """The unit square with random inner nodes, as Delaunay triangles: often not weakly acute at its sides."""
    inner = np.random.default_rng(seed).uniform(0.08, 0.92, (count, 2))
    points = np.vstack([[[0, 0], [1, 0], [1, 1], [0, 1]], inner])
    return fe.mesh.Mesh(points, Delaunay(points).simplices.astype(np.int64))


def write_case(path="case.toml", **sections):
    """A small `age-sis` case, with the given sections merged in."""
    case = {
        "model": "age-sis",
        "task": "steady",
        "mesh": {"shape": "rectangle", "width": 1, "height": 1, "size": 0.25},
        "parameters": SIS,
        "numerics": {"dt": 0.1},
        "output": {"pictures": False},
    }
    for name, part in sections.items():
        replaces = not isinstance(part, dict) or name == "mesh" or (name == "parameters" and "model" in sections)
        case[name] = part if replaces else case.get(name, {}) | part
    Path(path).write_text(tomli_w.dumps(case), encoding="utf-8")
    return str(path)


def raster(pixels, west, north, step, crs=None, path="r.tif", **options):
    import rasterio

    bands = pixels.reshape(-1, *pixels.shape[-2:])
    grid = {"crs": crs, "transform": rasterio.Affine(step, 0, west, 0, -step, north), "dtype": pixels.dtype, **options}
    with rasterio.open(path, "w", "GTiff", bands.shape[2], bands.shape[1], len(bands), **grid) as file:
        file.write(bands)
    return path


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(word) for word in words])
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue())


def start(*words, **options):
    words = [sys.executable, "-m", "fem_epi", *map(str, words)]
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def summary(folder):
    def refuse(name):
        raise AssertionError(f"{name} is not strict JSON")

    return json.loads(Path(folder, "summary.json").read_text(), parse_constant=refuse)


def peak_bytes(call, *arguments):
    """The most memory that the call holds at once, whatever this process did before.

    pathlib interns the name of every file, and Python rebuilds its table of interned strings, at some 8 MB, whenever
    the whole process has used up its slots. So nothing is interned while we measure.
    """
    with patch("sys.intern", str):
        gc.collect()
        tracemalloc.start()
        try:
            call(*arguments)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()


def orders(errors):
    return np.log2(np.abs(np.divide(errors[:-1], errors[1:])))


def with_slow(names, slow):
    """The names as the parameters of a test, of which some are marked as slow."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


def assert_adjoint(forwards, backwards, weights, shape, within=1e-11, free=1):
    """⟨Jv, w⟩ = ⟨v, J*w⟩ in the inner product with those weights on the nodes, for vectors of either sign."""
    v, w = free * np.random.default_rng(0).normal(size=(2, *shape))
    terms = weights * forwards(v.copy()) * w
    assert terms.any()
    gap = abs(np.sum(weights * v * backwards(w.copy())) - terms.sum()) / np.linalg.norm(terms)
    assert gap < within, f"the two products differ by {gap:.2g} of their size"


def taylor_orders(r0_with, constants, derivatives, step):
    """Of `r0(p + h v) − r0(p) − h ∇r0·v` as h is halved twice: 2 for the right gradient, and else tending to 1."""
    shares = np.random.default_rng(0).uniform(0.5, 1, len(constants))
    direction = {name: share * value for (name, value), share in zip(constants.items(), shares, strict=True)}
    slope, r0 = sum(derivatives[name] * change for name, change in direction.items()), r0_with(constants)
    remainders = np.array(
        [
            r0_with({name: constants[name] + h * change for name, change in direction.items()}) - r0 - h * slope
            for h in (step, step / 2, step / 4)
        ]
    )
    return np.log2(np.abs(remainders[:-1] / remainders[1:]))
