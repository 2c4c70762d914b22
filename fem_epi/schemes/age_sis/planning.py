"""Chooses the grid for a task, and refuses one that will not fit in memory."""

import math

from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.fem.space import Space
from fem_epi.models.age_sis import AgeSIS
from fem_epi.schemes.age_sis.grid import Grid
from fem_epi.schemes.age_sis.seasons import seasonal_rates
from fem_epi.solvers.options import Job, spelled_step

# Kim's scheme lets an age class keep itself infected from `dt γ v = 1` on.
RISKY, SAFE = 0.7, 0.35


def plan_grid(model: AgeSIS, space: Space, job: Job, second_order: bool) -> Grid:
    """It has one phase unless the task or a season calls for more."""
    numerics = job.numerics
    steps = numerics.steps_in(model.max_age, "max_age", model.period)
    phases = numerics.steps_in(model.period, "period", model.max_age) if model.period else 1
    if steps < 2:
        raise InputError("leaves no age but 0; use at most half of max_age", "numerics.dt")
    dt = model.max_age / steps if abs(numerics.dt * steps / model.max_age - 1) > 1e-14 else numerics.dt
    cyclic = job.task == "periodic" or (job.task != "steady" and seasonal_rates(model, space, job))
    return Grid(dt, steps, phases if cyclic else 1, second_order)


def memory_needed(model: AgeSIS, space: Space, grid: Grid, task: str) -> float:
    """In bytes."""
    phases = grid.phases
    rates = [model.mortality, model.fertility] + [model.transmission, model.recovery] * (task != "evolve")
    sizes = {"x": space.nodes, "a": grid.steps, "t": phases}
    entries = sum(len(grid.lags) * math.prod(sizes[name] for name in rate.variables) for rate in rates)
    cycle = space.nodes * grid.steps * phases
    if task == "evolve":
        entries += (22 if grid.second_order else 9) * space.nodes * grid.steps
        entries += 2 * cycle * any(rate.depends_on("x") for rate in rates)
    else:
        entries += (3 + 12 * model.contact.depends_on("a")) * cycle + 60 * space.nodes * phases
    if model.contact.constant != 0:
        rows = grid.steps if model.contact.depends_on("a") else 1
        entries += 4 * rows * grid.steps * (phases if model.contact.depends_on("t") else 1)
    return 8.0 * (entries + 6 * phases * phases + 100 * grid.steps) + 5000 * space.nodes


def require_fit(model: AgeSIS, space: Space, grid: Grid, task: str) -> None:
    what = f"{space.nodes} nodes, {grid.steps:.6g} ages and {grid.phases:.6g} phases"
    cure = "use a larger dt or a larger mesh size"
    require_memory(memory_needed(model, space, grid, task), what, cure, "numerics.dt")


def step_warning(contagion: float, grid: Grid) -> list[str]:
    """`contagion` is the largest `γ v`."""
    if grid.second_order or grid.dt * contagion < RISKY:
        return []
    smaller = spelled_step(grid.dt * grid.steps, grid.steps * math.ceil(grid.dt * contagion / SAFE))
    return [
        f"dt * transmission * hosts reaches {grid.dt * contagion:.3g}; near 1, Kim's scheme lets one age class keep "
        f'itself infected, which the model does not. Use dt = {smaller}, or scheme = "second-order"'
    ]


def excess_warning(prevalence: float) -> list[str]:
    """`prevalence` is the largest at any age and node."""
    if prevalence <= 1 + 1e-8:
        return []
    return [
        f"the infected exceed the hosts at some ages, by up to {prevalence - 1:.2%}: Kim's scheme allows that where "
        'the hosts are seasonal and nearly all infected. Use a smaller dt, or scheme = "second-order", which does not'
    ]
