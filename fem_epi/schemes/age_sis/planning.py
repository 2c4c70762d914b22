"""Chooses the grid for a task, and refuses or warns of what will not go well on it."""

import math

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.memory import require_memory
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.sites import Sites
from fem_epi.fem.space import Space
from fem_epi.models.age_sis import AgeSIS
from fem_epi.schemes.age_sis.grid import Grid
from fem_epi.solvers.options import Numerics, spelled_step

# Kim's scheme lets an age class keep itself infected from `dt γ v = 1` on.
RISKY, SAFE = 0.7, 0.35


def plan_grid(model: AgeSIS, space: Space, numerics: Numerics, task: str) -> Grid:
    steps = numerics.steps_in(model.max_age, "max_age", model.period)
    phases = numerics.steps_in(model.period, "period", model.max_age) if model.period else 1
    if steps < 2:
        raise InputError("leaves no age but 0; use at most half of max_age", "numerics.dt")
    grid = Grid(
        model.max_age / steps if abs(numerics.dt * steps / model.max_age - 1) > 1e-14 else numerics.dt,
        steps,
        phases,
        numerics.scheme == "second-order",
    )
    cyclic = [model.mortality, model.fertility] + [model.transmission, model.recovery, model.contact] * (
        task != "evolve"
    )
    _require_fit(model, space, grid, task, any(rate.depends_on("t") for rate in cyclic) and task != "steady")
    seasonal = [rate for rate in cyclic if _varies(rate, space, grid)]
    if seasonal and task == "steady":
        raise InputError('varies in time, so there is no steady state; use task = "periodic"', seasonal[0].key)
    if seasonal or task == "periodic":
        period = model.required(
            "period", f"{seasonal[0].key} varies in time, so give its period" if seasonal else "give it"
        )
        for rate in seasonal:
            _require_period(rate, period, space, grid)
        return grid
    return Grid(grid.dt, steps, 1, grid.second_order)


def _sampled(rate: Coefficient, space: Space, grid: Grid, times: Array) -> Array:
    """At a few nodes and ages, with the times along the first axis."""
    sites = Sites(space.mesh, _some(np.flatnonzero(~space.fixed), 200))
    ages = _some(grid.ages[: grid.steps], 40) + grid.dt / 2
    return rate(sites, t=times[:, None, None], a=ages[None, None, :], b=ages[None, :, None])


def _some(values: Array, most: int) -> Array:
    return values[np.unique(np.linspace(0, len(values) - 1, most).astype(int))]


def _off_grid_times(grid: Grid) -> Array:
    """Round-off would put a time on the grid on either side of a jump there."""
    return grid.dt * (_some(np.arange(max(grid.phases, 2)), 100) + 0.381966)


def _varies(rate: Coefficient, space: Space, grid: Grid) -> bool:
    if not rate.depends_on("t"):
        return False
    span = grid.dt * grid.steps
    times = np.concatenate([grid.phase_times()[:400], _off_grid_times(grid), span * np.geomspace(1e-3, 1e4, 100)])
    return bool(np.ptp(_sampled(rate, space, grid, times), axis=0).any())


def _require_period(rate: Coefficient, period: float, space: Space, grid: Grid) -> None:
    times = _off_grid_times(grid)
    values = _sampled(rate, space, grid, times)
    for periods in (1, 7, 101):
        later = _sampled(rate, space, grid, times + periods * period)
        wrong = np.abs(later - values) > 1e-5 * periods * values.max(axis=0)
        if wrong.any():
            at = np.unravel_index(wrong.argmax(), wrong.shape)
            raise InputError(
                f"does not have the period {period:g}: it is {values[at]:.6g} at t = {times[at[0]]:.6g} and "
                f"{later[at]:.6g} at t = {times[at[0]] + periods * period:.6g}; correct the rate or `period`",
                rate.key,
            )


def screen_rates(model: AgeSIS, space: Space, grid: Grid, steps: int) -> None:
    """Looks ahead over a whole run, so that a rate that goes bad late is as a rule refused at once."""
    for rate in (model.transmission, model.recovery, model.contact):
        if rate.depends_on("t"):
            times = grid.dt * _some(np.arange(1, steps + 1), 100_000 if rate.variables == {"t"} else 300)
            _sampled(rate, space, grid, times)


def _require_fit(model: AgeSIS, space: Space, grid: Grid, task: str, seasonal: bool) -> None:
    phases = grid.phases if seasonal or task == "periodic" else 1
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
    what = f"{space.nodes} nodes, {grid.steps:.6g} ages and {phases:.6g} phases"
    needed = 8.0 * (entries + 6 * phases * phases + 100 * grid.steps) + 5000 * space.nodes
    require_memory(needed, what, "use a larger dt or a larger mesh size", "numerics.dt")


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
