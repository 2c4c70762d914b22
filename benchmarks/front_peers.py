"""One `vertical-si` front from a corner, solved by a plain radial method, by py-pde and by FiPy.

Each peer gives the seconds that it stepped, the seconds that it took to set up and compile, its points, and the
infected there.
"""

import time

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

RATES = {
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
CAPACITY = 1.5
# By dimension: the side of the domain, and an end at which the front is still well inside it.
EXTENT = {1: (100, 45), 2: (32, 12)}
# Seconds of CPU time after which a call is not repeated. No compilation here takes that long.
LONG = 30


def clocked(function):
    """The least CPU time of a few calls, what the first took beyond that, and the value. A long call is made once."""
    times = []
    while len(times) < 2 or (len(times) < 7 and sum(times[1:]) < 0.5):
        started = time.process_time()
        value = function()
        times.append(time.process_time() - started)
        if times[0] > LONG:
            break
    return min(times), times[0] - min(times), value


def seed(radius):
    return 0.1 * np.exp(-(radius**2) / 4)


def reactions(s, i):
    return (1.5 - s - 3 * i) * s + 0.6 * i, (0.1 + s - i) * i


def exact(dimension):
    """The infected at the end, by the radius: differences of order 4 on a fine grid, and an ODE solver."""
    (length, end), h = EXTENT[dimension], 1 / 16
    r = np.arange(h / 2, dimension**0.5 * length + 1, h)
    mirrored = sparse.eye_array(len(r), format="csr")[np.pad(np.arange(len(r)), 2, "symmetric")]
    second, first = (
        sparse.diags_array(stencil, offsets=range(5), shape=(len(r), len(r) + 4), dtype=float) @ mirrored / 12
        for stencil in ([-1, 16, -30, 16, -1], [1, -8, 0, 8, -1])
    )
    laplacian = sparse.csr_array(second / h**2 + sparse.diags_array((dimension - 1) / r) @ first / h)

    def change(time, u):
        s, i = u.reshape(2, -1)
        ds, di = reactions(s, i)
        return np.concatenate([laplacian @ s + ds, 0.5 * (laplacian @ i) + di])

    start = np.concatenate([np.full(len(r), CAPACITY), seed(r)])
    # The step keeps the scheme stable, so that no noise grows ahead of the front.
    run = solve_ivp(change, (0, end), start, t_eval=[end], rtol=1e-9, max_step=0.55 * h * h)
    return CubicSpline(r, run.y[len(r) :, 0])


def py_pde(dimension, size, solver):
    """With a right-hand side fused by hand in numba, at nine tenths of each solver's largest stable step."""
    import numba
    import pde

    # Its threads would spin, which counts as CPU time.
    pde.config["backend.numba.multithreading"] = "never"
    local = numba.njit(reactions)

    class Front(pde.PDEBase):
        def evolution_rate(self, state, t=0):
            raise NotImplementedError("only the compiled form is timed")

        def make_evolution_rate(self, state, backend):
            laplace = state.grid.make_operator("laplace", bc={"derivative": 0}, backend=backend)

            def rate(u, t):
                out = np.empty(u.shape)
                ds, di = laplace(u[0]).ravel(), laplace(u[1]).ravel()
                flat, result = np.ascontiguousarray(u).reshape(2, -1), out.reshape(2, -1)
                for k in range(len(ds)):
                    a, b = local(flat[0, k], flat[1, k])
                    result[0, k], result[1, k] = ds[k] + a, 0.5 * di[k] + b
                return out

            return rate

    length, end = EXTENT[dimension]
    grid = pde.CartesianGrid([(0, length)] * dimension, round(length / size))
    points = grid.cell_coords.reshape(-1, dimension)
    infected = seed(np.linalg.norm(points, axis=1)).reshape(grid.shape)
    start = pde.FieldCollection([pde.ScalarField(grid, CAPACITY), pde.ScalarField(grid, infected)])
    reach = {"euler": 2, "adams-bashforth": 1, "runge-kutta": 2.78}[solver]
    dt = end / np.ceil(end * (4 * dimension / size**2 + 4) / (0.9 * reach))

    def run(until=end):
        state = start.copy()
        step(state, 0, until)
        return state[1].data.ravel()

    started = time.process_time()
    step = pde.solvers.SolverBase.from_name(solver, Front(), backend="numba").make_stepper(start, dt)
    # Adams–Bashforth remembers its last state, so only the first run's answer is right. The later ones are as fast,
    # and so is a part of a long one.
    infected = run()
    first = time.process_time() - started
    share = 1 if first < 2 * LONG else 0.05
    seconds = clocked(lambda: run(share * end))[0] / share
    return seconds, first - seconds, points, infected


def fipy(size, dt):
    """On its own rectangular grid, which suits it better than triangles do. Strang splitting, with Crank–Nicolson."""
    import fipy as fp

    length, end = EXTENT[2]
    count = round(length / size)
    mesh = fp.Grid2D(dx=length / count, dy=length / count, nx=count, ny=count)
    points = mesh.cellCenters.value.T
    species = [fp.CellVariable(mesh, value=value) for value in (CAPACITY, seed(np.linalg.norm(points, axis=1)))]
    equations = [fp.TransientTerm() == fp.DiffusionTerm(d) for d in (1, 0.5)]
    solver, steps = fp.LinearPCGSolver(tolerance=1e-10, precon=None), round(end / dt)

    def react(span):
        u = np.array([each.value for each in species])
        first = np.array(reactions(*u))
        second = np.array(reactions(*(u + span / 2 * first)))
        third = np.array(reactions(*(u + span * (2 * second - first))))
        for each, value in zip(species, u + span / 6 * (first + 4 * second + third), strict=True):
            each.value = value

    def run():
        for _ in range(steps):
            react(end / steps / 2)
            for each, equation in zip(species, equations, strict=True):
                # Half an implicit step, extrapolated, is Crank–Nicolson with no explicit term to assemble.
                before = each.value.copy()
                equation.solve(each, dt=end / steps / 2, solver=solver)
                each.value = 2 * each.value - before
            react(end / steps / 2)

    started = time.process_time()
    run()
    return time.process_time() - started, 0.0, points, species[1].value
