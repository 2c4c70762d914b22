"""Where Kim's scheme departs from the model, and the warnings that say so."""

import math
from typing import Any

import numpy as np

from fem_epi.engines.age_sis.components import Component
from fem_epi.engines.age_sis.grid import SISGrid
from fem_epi.engines.age_sis.hosts import Hosts
from fem_epi.solvers.options import spelled_step

# An age class keeps itself infected from `dt γ v = 1` on.
RISKY, SAFE = 0.7, 0.35
# `I(n, j) ≤ V(n, j)` follows from `I(n − 1, j) ≤ V(n, j)`. Where hosts of one age grow fewer with time that can fail,
# and only this bound is left.
SEASONAL_CEILING = 2.0
# A cohort with less than this share of the largest one's newborn is all but empty.
EMPTY = 0.01


def prevalence_ceiling(hosts: Hosts) -> float:
    return 1.0 if hosts.profile.shape[2] == 1 else SEASONAL_CEILING


def has_empty_cohorts(hosts: Hosts) -> bool:
    newborn = hosts.profile[0].sum(axis=0)
    return bool(newborn.min() < EMPTY * newborn.max())


def warnings(components: list[Component[Any]]) -> list[str]:
    found = _passed_bands(components[0])
    if any(has_empty_cohorts(each.hosts) for each in components):
        found.append(
            "births stop for a season, and Kim's scheme loses the infection that it hands on to an empty cohort; "
            'check the result with a smaller dt, or use scheme = "second-order"'
        )
    return found


def _passed_bands(component: Component[Any]) -> list[str]:
    """A band holds its lower end. Rates of a step are first taken at the age `dt`, and those of a sum at 0."""
    model, grid, found = component.rates.model, component.grid, []
    for rate in model.rates:
        taken = grid.ages if rate in (model.fertility, model.contact) else grid.ages[1:]
        edges = np.concatenate([[0], grid.breaks(rate, "a").jumps, [model.max_age]])
        firsts = np.searchsorted(taken, edges - 1e-9 * grid.dt)
        if len(passed := np.flatnonzero(np.diff(firsts) == 0)):
            others = f", and {len(passed) - 1} more" * (len(passed) > 1)
            found.append(
                f"{rate.key}: Kim's scheme takes it at single ages, and passes over the band from {edges[passed[0]]:g} "
                f"to {edges[passed[0] + 1]:g}{others}; "
                'use scheme = "second-order", which takes its mean, or a smaller dt'
            )
    return found


def step_warning(contagion: float, grid: SISGrid) -> list[str]:
    """`contagion` is the largest `γ v`."""
    if grid.dt * contagion < RISKY:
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
