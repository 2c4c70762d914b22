"""Kim's scheme as it is written: one sparse solve for each age. It shares no code with the package."""

import numpy as np
import skfem
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve
from skfem.models.poisson import laplace, mass


def matrices(mesh, diffusion, dirichlet):
    """Lumped mass, stiffness, and the free nodes."""
    kind, element = (
        (skfem.MeshTri, skfem.ElementTriP1) if mesh.dimension == 2 else (skfem.MeshLine1, skfem.ElementLineP1)
    )
    grid = kind(mesh.points.T.copy(), mesh.cells.T.copy())
    basis = skfem.Basis(grid, element())
    free = grid.interior_nodes() if dirichlet else np.arange(len(mesh.points))
    return np.ravel(mass.assemble(basis).sum(axis=1))[free], diffusion * laplace.assemble(basis)[free][:, free], free


class Reference:
    """Rates are functions of (t, a, x), and contact of (t, a, b). States are (ages, nodes[, columns])."""

    def __init__(self, mesh, dirichlet, dt, *, max_age, period, diffusion, vertical_transmission, **rates):
        self.m, self.a, self.free = matrices(mesh, diffusion, dirichlet)
        self.x, self.dt, self.q, self.rates = mesh.points[self.free, 0], dt, vertical_transmission, rates
        self.ages, self.phases = dt * np.arange(round(max_age / dt)), round(period / dt)
        self.shape = (len(self.ages), len(self.m))
        self.scale = brentq(lambda s: self._leading(lambda n, v: self.step_hosts(n, v, s))[0] - 1, 0.05, 6, xtol=1e-14)
        v = [self._leading(lambda n, v: self.step_hosts(n, v, self.scale))[1][..., None]]
        for n in range(1, self.phases):
            v.append(self.step_hosts(n, v[-1], self.scale))
        v = np.array(v)[..., 0]
        self.hosts = v / np.mean([self.total(each) for each in v])

    def total(self, state):
        return self.dt * state.sum(axis=0) @ self.m

    def rate(self, name, n, j):
        return self.rates[name](n * self.dt, self.ages[j], self.x) + 0 * self.x

    def solve(self, diagonal, right):
        matrix = sparse.csc_matrix(sparse.diags(self.m * (1 + self.dt * diagonal)) + self.dt * self.a)
        return spsolve(matrix, self.m[:, None] * right).reshape(right.shape)

    def with_births(self, n, state, factor):
        weights = [factor * self.dt * self.rate("fertility", n, j)[:, None] for j in range(len(state))]
        state[0] = sum(w * each for w, each in zip(weights[1:], state[1:], strict=True)) / (1 - weights[0])
        return state

    def step_hosts(self, n, before, scale):
        later = [self.solve(self.rate("mortality", n, j), before[j - 1]) for j in range(1, len(before))]
        return self.with_births(n, np.array([before[0], *later]), scale)

    def step(self, n, before, divisor=1.0, about=None):
        """With `about`, linearised: `before` then holds disturbances of those infected."""
        v, later, dt = self.hosts[n % self.phases], before.copy(), self.dt
        for j in range(1, len(before)):
            g = self.rate("transmission", n, j) / divisor
            row = dt * self.rates["contact"](n * dt, self.ages[j], self.ages) / divisor + 0 * self.ages
            force, loss = np.tensordot(row, before, 1), self.rate("mortality", n, j) + self.rate("recovery", n, j)
            state = before[..., 0] if about is None else about[0]
            right = before[j - 1] + dt * v[j][:, None] * (2 * g[:, None] * before[j] + force)
            if about is not None:
                right -= dt * about[1][j][:, None] * (g[:, None] * before[j] + force)
            later[j] = self.solve(loss + g * v[j] + g * state[j] + row @ state, right)
        return self.with_births(n, later, self.q * self.scale / divisor)

    def march(self, prevalence, steps):
        states = [prevalence * self.hosts[0]]
        for n in range(1, steps + 1):
            states.append(self.step(n, states[-1][..., None])[..., 0])
        return np.array(states)

    def _leading(self, step):
        size = np.prod(self.shape)
        columns = np.eye(size).reshape(*self.shape, size)
        for n in range(1, self.phases + 1):
            columns = step(n, columns)
        roots, vectors = np.linalg.eig(columns.reshape(size, size))
        return roots.real.max(), np.abs(vectors[:, roots.real.argmax()]).reshape(self.shape)

    def multiplier(self, cycle=None, divisor=1.0):
        """The leading Floquet multiplier of a periodic state, or of the state without infection."""
        cycle = np.zeros((self.phases, *self.shape)) if cycle is None else cycle
        return self._leading(lambda n, y: self.step(n, y, divisor, (cycle[n - 1], cycle[n % self.phases])))[0]
