"""A seasonal SEIR with age and space, by the method of lines in JAX with diffrax.

Age is discretised spectrally, at Gauss points, with the births as an upwind flux. The rates are smooth, so this needs
far fewer unknowns than elements of low order. Space is a given matrix, applied as a stencil.
"""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

jax.config.update("jax_enable_x64", True)

# A fox-like host, in years and kilometres. The young die more, roam further and are infected less.
MAX_AGE, ONSET, RECOVERY, DEATH = 6, 12, 6, 18
AGE_BANDS = (0, 1, 2, 4, 6)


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


class Ages:
    """The slope in age is `within @ u - entering * births`: the discontinuous Galerkin method, on one element."""

    def __init__(self, points):
        (nodes, weights), half = legendre.leggauss(points), MAX_AGE / 2
        basis = np.linalg.inv(legendre.legvander(nodes, points - 1))
        at_birth = legendre.legval(-1, basis)
        self.ages, self.weights = half * (1 + nodes), half * weights
        self.entering = at_birth / self.weights
        self.within = legendre.legval(nodes, legendre.legder(basis)).T / half + np.outer(self.entering, at_birth)
        self.in_bands = half * np.diff(legendre.legval(np.array(AGE_BANDS) / half - 1, legendre.legint(basis))).T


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

    def change(t, u, _):
        s, e, i, _ = u
        force = season(t) * contact * (grid.weights @ i)
        infections = susceptibility(a) * force * s
        born = births(t) * grid.entering[:, None]
        flows = jnp.stack([born - infections, infections - ONSET * e, ONSET * e - (RECOVERY + DEATH) * i, RECOVERY * i])
        return flows + diffusion(a) * spread(u) - mortality(a) * u - grid.within @ u

    share = exposed_share(a, *places.T)
    return change, births(-a) * survival(a) * jnp.stack([1 - share, share, 0 * share, 0 * share])


def compiled(places, laplacian, end, points, solver, adaptive=True):
    """A function of the tolerance, or of the step, that gives (compartments, bands, nodes) at the end."""
    grid = Ages(points)
    change, start = equations(grid, places, laplacian)

    def solve(start, control):
        # The proportional term spares rejections where stability limits the step.
        controller = diffrax.PIDController(control, control / 100, pcoeff=0.3, icoeff=0.4)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(change),
            getattr(diffrax, solver)(),
            0.0,
            end,
            None if adaptive else control,
            start,
            stepsize_controller=controller if adaptive else diffrax.ConstantStepSize(),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
        )
        return grid.in_bands @ solution.ys[0]

    run = partial(jax.jit(solve).lower(start, 1e-3).compile(), start)
    return lambda control: np.asarray(run(control))
