"""Hosts that are not what the user would expect, and the warnings that say so."""

from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.engines.age_sis.components import Component
from fem_epi.engines.age_sis.plan import SISPlan
from fem_epi.mesh.quality import locate
from fem_epi.operators.transport.operator import Operator

Components = list[Component[Any]]

# Each step loses about 1e-16 of the hosts for each edge that they cross, so this many crossings cost 1e-5 of them.
MAX_CROSSINGS = 1e11
# The share of the hosts that must be out of place for a warning.
FAR = 0.2
# The same for those of an earlier result: on the same ages, and on others, whose own error moves some.
CHANGED, CHANGED_ON_OTHER_AGES = 1e-4, 0.05


def require_resolvable(operator: Operator, max_age: float) -> None:
    """Refuses movement so fast that round-off would swamp the births and deaths."""
    stiffness = operator.stiffness
    crossings = max_age * -stiffness.data[stiffness.data < 0].sum() / operator.mass.sum()
    if not crossings <= MAX_CROSSINGS:
        raise InputError(
            f"is so large that a host crosses {crossings:.2g} edges of the mesh in a life, and round-off would spoil "
            f"the result. Check its unit, or make it {10 * crossings / MAX_CROSSINGS:.0e} times smaller, which still "
            "mixes the hosts fully",
            "parameters.diffusion",
        )


def host_warnings(plan: SISPlan, components: Components) -> list[str]:
    placed = _lost_births(plan, components) if plan.model.births else _piled(plan, components)
    return placed + _replaced(plan, components)


def _displaced(first: Array, second: Array) -> float:
    """The share of one distribution that must move to make the other."""
    return float(np.abs(first / first.sum() - second / second.sum()).sum() / 2)


def _piled(plan: SISPlan, components: Components) -> list[str]:
    """Without given births, the hosts are an eigenfunction, which gathers wherever their rates are slightly better."""
    model = plan.model
    causes = [rate.key.partition(".")[2] for rate in model.host_rates if rate.depends_on("x")]
    causes += ["the loss through the boundary"] * (model.density is not None and not plan.space.closed)
    if not causes:
        return []
    hosts = [each.by_node for each in components]
    moved = sum(
        own.sum() * _displaced(own, each.operator.mass * (1 if model.density else each.ground_state.first_mode[0]))
        for own, each in zip(hosts, components, strict=True)
    ) / sum(own.sum() for own in hosts)
    if moved < FAR:
        return []
    cure = "give `births`, which fixes the newborn of each place"
    if not model.density:
        cure += ", or give the map as `density` and keep mortality and fertility even"
    return [
        f"the hosts are far from {'`density`' if model.density else 'even'}: through {' and '.join(causes)}, "
        f"{moved:.0%} of them have piled up elsewhere, since over the generations they gather where they do best. "
        f"To keep them in place, {cure}"
    ]


def _lost_births(plan: SISPlan, components: Components) -> list[str]:
    assert plan.model.births is not None
    found, empty = [], plan.density == 0
    if empty.any():
        born = plan.model.births.unchecked(plan.space.sites, t=plan.grid.phase_times()[None, :])
        if (lost := empty & (born > 0).any(axis=1)).any():
            found.append(
                f"parameters.births is left out at {lost.sum()} nodes where `density` is 0, which hold no hosts: "
                f"at {locate(plan.space.mesh.points[lost])}"
            )
    if plan.model.vertical_transmission and any(
        ((each.hosts.scale == 0) & (each.hosts.profile[0] > 0)).any() for each in components
    ):
        found.append(
            "some of `births` fall where or when no host is fertile, so those newborn inherit no infection; "
            "`fertility` says who the mothers are"
        )
    return found


def _replaced(plan: SISPlan, components: Components) -> list[str]:
    """Only the prevalence of an earlier result is carried over."""
    carried, grid = plan.job.carried, plan.grid
    if carried is None:
        return []
    ages, earlier = carried["ages"], carried["hosts"][0]
    now = np.zeros((len(grid.ages), plan.space.nodes))
    for each in components:
        now[:, each.nodes] = (each.hosts.at_phase(0) * each.rates.density).T
    same_ages = len(ages) == len(grid.ages) and np.allclose(ages, grid.ages)
    if not same_ages:
        from scipy.interpolate import make_interp_spline

        earlier = make_interp_spline(ages, earlier, k=1)(np.minimum(grid.ages, ages[-1]))
    before, after, changed = (grid.weights @ each @ plan.space.mass for each in (earlier, now, np.abs(now - earlier)))
    if changed <= 2 * before * (CHANGED if same_ages else CHANGED_ON_OTHER_AGES):
        return []
    how = (
        "those that `births` keeps up"
        if plan.model.births
        else "balanced by a new fertility scale, which undoes a cull"
    )
    return [
        f"initial.result: only its prevalence is kept. Its {before:.4g} hosts are replaced at once by this model's own "
        f"{after:.4g}, {how}; by age and place they differ by {changed / before:.1%}. "
        + ("" if plan.model.births else "With `births`, a cull thins the hosts. ")
        + "To follow the hosts through a change, use `compartments`"
    ]
