"""One step of Kim's scheme at 10,000 nodes and 100 ages, against a direct solve for each age."""

import os
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.cases import SEASONAL, stepper, unit_square
from benchmarks.measure import best, require_same, timed
from fem_epi.core.threads import VARIABLE, core_count
from fem_epi.kernels.compiling.compiler import width_for

DT, STEPS = 0.01, 20


def superlu(matrix):
    from scipy.sparse.linalg import splu

    def solve(diagonal, right):
        whole = matrix + sparse.diags_array(diagonal, format="csc")
        return splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve(right)

    return solve


def qdldl(matrix):
    from qdldl import Solver

    upper = sparse.csc_matrix(sparse.triu(matrix + sparse.eye_array(matrix.shape[0])))
    places, solver = upper.indptr[1:] - 1, Solver(upper, upper=True)
    own = matrix.diagonal()

    def solve(diagonal, right):
        upper.data[places] = own + diagonal
        solver.update(upper, upper=True)
        return solver.solve(right)

    return solve


def ngsolve(matrix):
    import ngsolve as ng
    from netgen.meshing import Mesh

    # Only a matrix that a form has assembled can be refactored, so one is made with this pattern and then filled.
    ours, mesh = unit_square(matrix.shape[0]).mesh, Mesh(dim=2)
    mesh.AddPoints(np.column_stack([ours.points, np.zeros(len(ours.points))]))
    mesh.AddElements(dim=2, index=mesh.AddRegion("all", dim=2), data=ours.cells.astype(np.int32), base=0)
    u, v = (space := ng.H1(ng.Mesh(mesh), order=1)).TnT()
    theirs = ng.BilinearForm(space, symmetric=True).Add(u * v * ng.dx).Assemble().mat
    rows, columns, _ = map(np.array, theirs.COO())
    inverse, values = theirs.Inverse(inverse="sparsecholesky"), theirs.AsVector().FV().NumPy()
    values[:] = matrix[rows, columns]
    places, own = np.flatnonzero(rows == columns), matrix.diagonal()
    given, found = theirs.CreateColVector(), theirs.CreateColVector()

    def solve(diagonal, right):
        values[places], given.FV().NumPy()[:] = own + diagonal, right
        inverse.Update()
        found.data = inverse * given
        return found.FV().NumPy().copy()

    # NGSolve's factor does not keep its matrix alive.
    solve.matrix = theirs
    return solve


class Plain:
    """Kim's step by its formula, for `SEASONAL`. Each of the `threads` has its own solver and its share of the ages."""

    def __init__(self, space, hosts, scale, make_solver, threads):
        matrix = sparse.csc_array(DT * space.stiffness(SEASONAL.diffusion))
        self.mass, self.hosts, self.ages = space.mass, hosts, DT * np.arange(len(hosts))
        self.solvers = [make_solver(matrix) for _ in range(threads)]
        x, y = space.mesh.points.T
        self.by_place = 1 + 0.5 * np.sin(3 * x) * np.cos(2 * y)
        self.births = 0.5 * scale * DT * 10 * self.ages * (1 - self.ages)

    def step(self, number, before):
        later, season = np.zeros_like(before), 1 + 0.5 * np.cos(2 * np.pi * number * DT)

        def share(thread):
            for j in range(1 + thread, len(before), len(self.solvers)):
                a, v = self.ages[j], self.hosts[j]
                g = DT * season * (1 + a) * self.by_place
                diagonal = 1 + DT * (1 / (1 - a) + 0.2) + g * (v + before[j])
                right = before[j - 1] + 2 * g * v * before[j]
                later[j] = self.solvers[thread](self.mass * diagonal, self.mass * right)

        if len(self.solvers) == 1:
            share(0)
        else:
            with ThreadPoolExecutor(len(self.solvers)) as pool:
                list(pool.map(share, range(len(self.solvers))))
        later[0] = self.births @ later
        return later


def our_step(space, dt=DT, steps=STEPS):
    """The median seconds of a step with its totals, after a first one, and the stepper."""
    ours = stepper(SEASONAL, space, dt)

    def step(number):
        ours.advance(number)
        ours.totals(number)

    with threadpool_limits(1, "blas"):
        return float(np.median([timed(step, number)[0] for number in range(1, steps + 1)][1:])), ours


def bandwidth(entries):
    """Bytes each second, read and written, of `a += b` on all cores."""
    pairs = [(np.ones(entries), np.ones(entries)) for _ in range(core_count())]
    repeats = max(1, 50_000_000 // entries)

    def add(pair):
        for _ in range(repeats):
            np.add(*pair, out=pair[0])

    with ThreadPoolExecutor(len(pairs)) as pool:
        seconds, _ = best(lambda: list(pool.map(add, pairs)))
    return 24 * entries * len(pairs) * repeats / seconds


def traffic(ours, number):
    """The passes in a step, and the bytes that it moves if each array is read or written once in each use."""
    (part,) = ours.parts
    solver, (nodes, ages) = part.component.steps.solver, part.infected.shape
    passes, relax = [], solver._relax

    def counted(factor, terms, x, *controls):
        iterations = relax(factor, terms, x, *controls)
        # A pass reads the factor's entries twice, and reads or writes eight vectors as wide as its kernel.
        passes.extend([8 * (2 * len(factor.triangular.entries) + 8 * width_for(x.shape[1]) * nodes)] * iterations)
        return iterations

    with patch.object(solver, "_relax", counted):
        ours.advance(number)
    # Outside the passes, rates, terms, gathering, scattering and totals go over all ages about 20 times.
    return len(passes), sum(passes) + 20 * 8 * nodes * ages


def rows(outline):
    from ngsolve import SetNumThreads, TaskManager

    space = unit_square(10_000)
    seconds, ours = our_step(space)
    hosts, before = (np.ascontiguousarray(each) for each in ours.on_mesh(STEPS))
    passes, moved = traffic(ours, STEPS + 1)
    answer, scale = ours.on_mesh(STEPS + 1)[1], ours.parts[0].component.hosts.scale

    def peer(make_solver, threads):
        taken, theirs = best(Plain(space, hosts, scale, make_solver, threads).step, STEPS + 1, before)
        return taken, require_same(answer, theirs, 1e-10, make_solver.__name__)

    counts, table = sorted({1, core_count()}), []
    with threadpool_limits(1, "blas"):
        peers = {"SuperLU": [peer(superlu, k) for k in counts], "QDLDL": [peer(qdldl, k) for k in counts]}
        peers["NGSolve"] = [peer(ngsolve, 1)]
        SetNumThreads(core_count())
        with TaskManager():
            peers["NGSolve"].append(peer(ngsolve, 1))
    for name, runs in peers.items():
        (taken, gap), alone = min(runs), runs[0][0]
        detail = (
            f"{1e3 * seconds:.1f} ms; {1e3 * taken:.0f} ms, or {1e3 * alone:.0f} on one core; they differ by {gap:.0e}"
        )
        table.append((f"Kim's step, 10,000 nodes × 100 ages, against {name}", f"{taken / seconds:.1f} times", detail))
    os.environ[VARIABLE] = "1"
    alone, _ = our_step(space)
    memory, cache = bandwidth(50_000_000), bandwidth(300_000)
    return [
        *table,
        (
            f"that step on {core_count()} cores against one",
            f"{alone / seconds:.2f} times",
            f"{1e3 * alone:.1f} ms on one",
        ),
        (
            "bytes moved in that step",
            f"{moved / seconds / 1e9:.0f} GB/s",
            f"{moved / 1e6:.0f} MB in {passes} passes; `a += b` reaches {memory / 1e9:.0f} GB/s from memory and "
            f"{cache / 1e9:.0f} GB/s from the last cache",
        ),
    ]
