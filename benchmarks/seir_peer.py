"""A seasonal SEIR with age and space, by the method of lines in JAX with diffrax.

Age is discretised spectrally, at Gauss points, with the births as an upwind flux. The rates are smooth, so this needs
far fewer unknowns than elements of low order. Space is a given matrix, applied as a stencil. In the model with jumps,
two such elements meet at the age of vaccination, and the solver starts afresh wherever a term begins or ends.
"""

from itertools import pairwise

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag

jax.config.update("jax_enable_x64", True)

# A fox-like host, in years and kilometres. The young die more, roam further and are infected less.
MAX_AGE, ONSET, RECOVERY, DEATH = 6, 12, 6, 18
AGE_BANDS = (0, 1, 2, 4, 6)
# The jumps: a share is vaccinated at one age, and transmission falls by a share in a part of each year.
VACCINATION_AGE, COVERAGE, HOLIDAYS, FALL = 1, 0.3, (6 / 12, 8 / 12), 0.4
# The share of the points that lie below that age.
YOUNG = 0.25


def births(t):
    return (1 + jnp.cos(2 * jnp.pi * (t - 0.25))) ** 2


def mortality(a):
    return 0.4 + 0.8 * np.exp(-a)


def survival(a):
    return np.exp(-0.4 * a - 0.8 * (1 - np.exp(-a)))


def diffusion(a):
    return 5 + 15 * np.exp(-a)


def susceptibility(a):
    return 1 - 0.8 * np.exp(-2 * a)


def season(t):
    return 1 + 0.3 * jnp.cos(2 * jnp.pi * t)


def transmission(x, y):
    return 30 * (1 + 0.3 * np.cos(x / 6) * np.cos(y / 8))


def exposed_share(a, x, y):
    return 0.05 * (1 - np.exp(-(a**2))) * np.exp(-(x**2 + y**2) / 100)


class Element:
    """The slope in age is `within @ u - entering * inflow`: the discontinuous Galerkin method."""

    def __init__(self, points, youngest, oldest):
        (nodes, weights), half = legendre.leggauss(points), (oldest - youngest) / 2
        basis = np.linalg.inv(legendre.legvander(nodes, points - 1))
        at_start, self.at_end = legendre.legval(-1, basis), legendre.legval(1, basis)
        self.ages, self.weights = youngest + half * (1 + nodes), half * weights
        self.entering = at_start / self.weights
        self.within = legendre.legval(nodes, legendre.legder(basis)).T / half + np.outer(self.entering, at_start)
        edges = np.clip((np.array(AGE_BANDS) - youngest) / half - 1, -1, 1)
        self.in_bands = half * np.diff(legendre.legval(edges, legendre.legint(basis))).T


class Ages:
    """One element, or two. Then `arriving * (reaching @ u)` is the flux into the second."""

    def __init__(self, points, has_jumps):
        young = round(YOUNG * points)
        spans = [(young, 0, VACCINATION_AGE), (points - young, VACCINATION_AGE, MAX_AGE)]
        parts = [Element(*each) for each in spans] if has_jumps else [Element(points, 0, MAX_AGE)]
        self.ages, self.weights, self.in_bands, entering, at_end = (
            np.hstack([getattr(part, name) for part in parts])
            for name in ("ages", "weights", "in_bands", "entering", "at_end")
        )
        is_first = np.arange(points) < len(parts[0].ages)
        self.entering, self.arriving, self.reaching = entering * is_first, entering * ~is_first, at_end * is_first
        self.within = block_diag(*(part.within for part in parts)) - np.outer(self.arriving, self.reaching)


def stencil(laplacian):
    """The product with a sparse matrix of few diagonals, along the last axis."""
    count, offsets = laplacian.shape[0], np.unique(np.subtract(*laplacian.nonzero()[::-1]))
    reach = np.abs(offsets).max()
    diagonals = {k: np.pad(laplacian.diagonal(k), (max(-k, 0), max(k, 0))) for k in offsets}

    def product(u):
        padded = jnp.pad(u, [(0, 0)] * (u.ndim - 1) + [(reach, reach)])
        return sum(each * padded[..., reach + k : reach + k + count] for k, each in diagonals.items())

    return product


def equations(grid, places, laplacian):
    """The right-hand side, and the start: the disease-free state, in closed form, with some hosts exposed."""
    a, spread, contact = grid.ages[..., None], stencil(laplacian), transmission(*places.T)

    def change(t, u, term):
        s, e, i, _ = u
        force = term * season(t) * contact * (grid.weights @ i)
        infections = susceptibility(a) * force * s
        born = births(t) * grid.entering[:, None]
        flows = jnp.stack([born - infections, infections - ONSET * e, ONSET * e - (RECOVERY + DEATH) * i, RECOVERY * i])
        if grid.arriving.any():
            doses = COVERAGE * grid.arriving[:, None] * (grid.reaching @ s)
            flows = flows + jnp.array([-1.0, 0, 0, 1])[:, None, None] * doses
        return flows + diffusion(a) * spread(u) - mortality(a) * u - grid.within @ u

    share, vaccinated = exposed_share(a, *places.T), COVERAGE * (grid.arriving != 0)[:, None]
    shares = [(1 - share) * (1 - vaccinated), share, 0 * share, (1 - share) * vaccinated]
    return change, births(-a) * survival(a) * jnp.stack(shares)


def compiled(places, laplacian, end, has_jumps, points, solver, adaptive=True):
    """A function of the tolerance, or of the step, that gives (compartments, bands, nodes) at the end."""
    grid = Ages(points, has_jumps)
    change, start = equations(grid, places, laplacian)

    def solve(start, control, begin, end, term):
        # The proportional term spares rejections where stability limits the step.
        controller = diffrax.PIDController(control, control / 100, pcoeff=0.3, icoeff=0.4)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(change),
            getattr(diffrax, solver)(),
            begin,
            end,
            None if adaptive else control,
            start,
            args=term,
            stepsize_controller=controller if adaptive else diffrax.ConstantStepSize(),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
        )
        return solution.ys[0]

    run = jax.jit(solve).lower(start, 1e-3, 0.0, 1.0, 1.0).compile()
    jumps = [year + each for year in range(int(end) + 1) for each in HOLIDAYS if has_jumps and year + each < end]

    def through_terms(control):
        state = start
        for number, span in enumerate(pairwise([0.0, *jumps, float(end)])):
            state = run(state, control, *span, 1 - FALL * (number % 2))
        return grid.in_bands @ np.asarray(state)

    return through_terms
