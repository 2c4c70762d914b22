"""How time and memory grow with the nodes, the ages and the steps."""

import tempfile

import fem_epi as fe
from benchmarks.cases import SEASONAL, coast, unit_square
from benchmarks.measure import apart, best, timed
from benchmarks.step import our_step


def step(nodes, ages):
    return our_step(unit_square(nodes), 1 / ages, steps=10)[0]


def run(steps):
    with tempfile.TemporaryDirectory() as folder:
        options = {"dt": 0.01, "every": 0.5, "pictures": False, "progress": False, "out": folder, "overwrite": True}
        options["estimate_error"] = False
        fe.evolve(SEASONAL, unit_square(100), 0.1, end_time=0.1, **options)
        return timed(fe.evolve, SEASONAL, unit_square(10_000), 0.1, end_time=steps / 100, **options)[0]


def nonlocal_front():
    kernel = {"shape": "gaussian", "width": 3}
    model = fe.Environment(diffusion=1, decay=1, shedding=1, recovery=1, infection="2*u/(1 + u)", kernel=kernel)
    space = fe.Space(fe.mesh.disc(129, size=1))
    return timed(
        fe.evolve, model, space, "0.5*(hypot(x, y) < 9)", dt=0.2, end_time=4, estimate_error=False, progress=False
    )[0], space.nodes


def rows(outline):
    def growth(work, small, large):
        (short, less), (long, more) = small, large
        return work, f"{long / short:.1f} times", f"{long:.3g} s, {more:.2f} GB; {short:.3g} s, {less:.2f} GB"

    base = apart(step, 10_000, 100)
    meshing, (space, _) = best(coast, outline, 1.585, repeats=2)
    (seconds, nodes), peak = apart(nonlocal_front)
    return [
        growth("a step at 100,000 nodes × 100 ages against 10,000", base, apart(step, 100_000, 100)),
        growth("a step with 1,000 ages against 100", base, apart(step, 10_000, 1000)),
        growth("`evolve` into a folder, 2,000 steps against 200", apart(run, 200), apart(run, 2000)),
        (f"meshing the outline to {space.nodes:,} nodes, and assembly", f"{meshing:.1f} s", ""),
        (f"a Gaussian kernel 3 edges wide on {nodes:,} nodes", f"{peak:.2f} GB", f"{seconds:.1f} s for 20 steps"),
    ]
