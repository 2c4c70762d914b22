"""Whether figures lie within their stated errors on random belts, barriers and hot spots, against finite volumes."""

import re
import warnings
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

import fem_epi as fe

LENGTH, END_TIME = 10.0, 3.0
KINDS = ("belt", "narrow belt", "barrier", "slow strip", "town", "crowded town", "hot spot")


@dataclass
class Landscape:
    """An SIS infection with recovery at the rate 1. Its rates are expressions that NumPy reads too.

    It lives on a line, or on a disc, where x stands for the distance from the centre.
    """

    size: float
    transmission: str
    diffusion: str
    start: str
    edges: list[float]
    density: str = "1"
    contacts: str = "I/hosts"
    barriers: dict[float, float] = field(default_factory=dict)
    on_disc: bool = False

    def written(self, rate):
        return re.sub(r"\bx\b", "hypot(x, y)", rate) if self.on_disc else rate


def random_landscape(kind, seed, on_disc=False):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    size, k = float(rng.choice([0.4, 0.25, 0.2, 0.1, 0.05])), round(10 ** rng.uniform(-0.8, 0.5), 3)
    low, high = round(rng.uniform(0.2, 1.1), 2), round(rng.uniform(2.5, 5), 2)

    def belt(narrowest, widest):
        start = round(rng.uniform(0.5, 6.5), 3)
        return start, round(start + rng.uniform(narrowest, widest), 3)

    def within(ends, inside, outside):
        return f"where((x > {ends[0]}) & (x < {ends[1]}), {inside}, {outside})"

    hot, other, seeded = belt(0.02, 0.3) if kind == "narrow belt" else belt(0.8, 3), belt(0.05, 3), belt(0.5, 3)
    high = round(high / (hot[1] - hot[0]) ** 0.5, 2) if kind == "narrow belt" else high
    found = Landscape(size, within(hot, high, low), str(k), within(seeded, 0.1, 0), [*hot, *other, *seeded])
    if kind == "hot spot" or (kind == "barrier" and seed % 2):
        found.transmission = f"{low} + {high}*exp(-((x - {hot[1]})/{10 ** rng.uniform(-0.5, 0.3):.3f})**2)"
        found.start = f"0.1*exp(-(x - {seeded[0]})**2)"
    if kind == "barrier":
        place = hot[0] if seed % 4 == 0 else round(hot[1] + rng.uniform(-1.5, 0.4), 3)
        found.barriers = {max(place, 0.31): round(10 ** rng.uniform(-2, 0.5), 3)}
    elif kind == "slow strip":
        found.diffusion = within(other, round(k * 10 ** rng.uniform(-1.3, 0.7), 4), k)
    elif kind.endswith("town"):
        found.density = within(hot if seed % 2 else other, round(rng.uniform(2, 8), 1), 1)
        found.contacts = "I" if kind == "crowded town" else "I/hosts"
    if on_disc:
        found.on_disc, found.size = True, float(rng.choice([0.6, 0.8, 1.0]))
    return found


def problem(land):
    model = fe.Compartments(
        compartments=["S", "I"],
        infected=["I"],
        diffusion=land.written(land.diffusion),
        flows={"S -> I": f"({land.written(land.transmission)})*{land.contacts}", "I -> S": 1},
        **({} if land.density == "1" else {"density": land.written(land.density)}),
    )
    angles = 2 * np.pi * (np.arange(501) % 500) / 500
    shape = np.column_stack([np.cos(angles), np.sin(angles)]) if land.on_disc else 1
    barriers = [{"line": place * shape, "permeability": each} for place, each in land.barriers.items()]
    mesh = (fe.mesh.disc if land.on_disc else fe.mesh.interval)(LENGTH, land.size)
    return model, fe.Space(mesh, barriers=barriers)


def solved(land):
    """Each figure, with its stated error."""
    with warnings.catch_warnings(action="ignore"):
        state = fe.steady(*problem(land))
        run = fe.evolve(*problem(land), {"I": land.written(land.start)}, end_time=END_TIME)
    figures = {"r0": (state, "r0"), "steady": (state, "prevalence"), "run": (run, "prevalence")}
    sources = ("step_error", "mesh_error")
    return {
        name: (result.summary[key], sum((result.summary.get(each) or {}).get(key, 0.0) for each in sources))
        for name, (result, key) in figures.items()
    }


def by_finite_volumes(land, fineness):
    """Cell-centred, with a face on every jump and barrier. The unknown is the infected share of the hosts."""
    breaks = np.unique([0, *land.edges, *land.barriers, LENGTH])
    counts = fineness * np.ceil(np.diff(breaks) / 0.04).astype(int)
    faces = np.append(np.concatenate([*map(np.linspace, breaks, breaks[1:], counts, [False] * len(counts))]), LENGTH)
    x, widths = (faces[1:] + faces[:-1]) / 2, np.diff(faces)
    beta, k, density, start = (
        eval(each, {"x": x, "where": np.where, "exp": np.exp}) + 0 * x
        for each in (land.transmission, land.diffusion, land.density, land.start)
    )
    beta = beta * density if land.contacts == "I" else beta
    halves, mass = widths / (2 * k * density), widths * density
    resistances = halves[1:] + halves[:-1]
    for place, permeability in land.barriers.items():
        resistances[faces[1:-1] == place] += 1 / permeability
    links, mass = (faces[1:-1] / resistances, x * mass) if land.on_disc else (1 / resistances, mass)
    leaving = (np.append(links, 0) + np.append(0, links)) / mass
    movement = sparse.diags_array([links / mass[1:], -leaving, links / mass[:-1]], offsets=[-1, 0, 1], format="csc")

    def growth(r0):
        matrix = beta / r0 - 1 - leaving, links / np.sqrt(mass[1:] * mass[:-1])
        return eigh_tridiagonal(*matrix, eigvals_only=True, select="i", select_range=(len(x) - 1,) * 2)[0]

    def change(_, share):
        return movement @ share + beta * share * (1 - share) - share

    def jacobian(_, share):
        return sparse.csc_array(movement + sparse.diags_array(beta * (1 - 2 * share) - 1))

    steady = np.ones(len(x))
    for _ in range(25):
        steady -= spsolve(jacobian(0, steady), change(0, steady))
    end = solve_ivp(change, (0, END_TIME), start, "Radau", jac=jacobian, rtol=1e-7, atol=1e-10).y[:, -1]
    return np.array([brentq(growth, 0.1, 100), mass @ steady / mass.sum(), mass @ end / mass.sum()])


def exact(land):
    coarse, fine = (by_finite_volumes(land, each) for each in (2, 4))
    return dict(zip(("r0", "steady", "run"), (4 * fine - coarse) / 3, strict=True))


def ratios(kind, seed, on_disc=False):
    """Of each figure's true error to its stated one."""
    land = random_landscape(kind, seed, on_disc)
    found = solved(land)
    return [abs(found[name][0] - right) / found[name][1] for name, right in exact(land).items() if right > 1e-9]


def rows(outline):
    for title, seeds, on_disc in (("a line", range(100, 115), False), ("a disc", range(100, 102), True)):
        found = np.concatenate([ratios(kind, seed, on_disc) for kind in KINDS for seed in seeds])
        detail = f"{len(found)} figures; true over stated error: median {np.median(found):.2f}, worst {found.max():.2f}"
        yield f"on {title}, within twice the stated error", f"{(found <= 2).mean():.1%}", detail
