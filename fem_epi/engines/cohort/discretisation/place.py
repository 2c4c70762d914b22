"""Where the hosts live: the nodes of a mesh, or one well-mixed place that stands for them all."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, degree
from fem_epi.data.maps.sites import Sites
from fem_epi.engines.cohort.discretisation.equations import FlowEquations
from fem_epi.models.compartments.system import FlowSystem, Population
from fem_epi.operators.space import Space
from fem_epi.operators.transport.movement import density_at_nodes


@dataclass(frozen=True, eq=False)
class Place:
    """`density` is ρ, scaled to the population. Without a `space` nothing moves."""

    space: Space | None
    sites: Sites | None
    mass: Array
    density: Array

    @classmethod
    def on(cls, population: Population, space: Space) -> "Place":
        density = population.density_scale(space) * density_at_nodes(space, population.density)
        return cls(space, space.sites, space.mass, density)

    @classmethod
    def well_mixed(cls, density: float, sites: Sites | None = None) -> "Place":
        return cls(None, sites, np.ones(1), np.array([density], float))

    def __len__(self) -> int:
        return len(self.mass)

    def open_to(self, model: FlowSystem, name: str) -> Array:
        """1 at the nodes that can hold that compartment. One that does not move has no boundary condition."""
        is_held = self.space is not None and model.movements[name].held(self.space)
        return 1.0 * (self.density > 0) * np.logical_not(is_held)


def uneven_rates(model: FlowSystem) -> list[str]:
    """The keys of those that vary in space, movement aside."""
    moving = {rate for each in model.movements.values() if each.keeps_density for rate in each.rates.values()}
    return [each.key for each in model.rates if each.depends_on("x") and each not in moving]


def has_even_shares(model: FlowSystem, place: Place, equations: FlowEquations, born: Mapping[str, Formula]) -> bool:
    """Whether the state of those equations is exactly that of one place, times the density."""
    assert place.space is not None
    shares = [model.formula(each.share) for each in model.instants if each.moment != "time"]
    degrees = [(each, 0) for each in (*equations.losses.values(), *equations.gains.values(), *shares)]
    degrees += [(each, 1) for each in born.values() if each.value != 0]
    uneven = {name for name, each in model.integrals.items() if each.reaches or "x" in each.form.variables}
    uneven |= {name for name, each in model.integrals.items() if len(set(map(model.home, each.reads))) > 1}
    stays_even = place.space.closed and all(model.movements[name].keeps_density for name in equations.names)
    if not stays_even or any("x" in each.variables or each.symbols & uneven for each, _ in degrees):
        return False
    return np.ptp(place.density) == 0 or all(_degree(model, each) == power for each, power in degrees)


def _degree(model: FlowSystem, formula: Formula) -> float:
    """The power of the hosts' density that it scales with; NaN if there is none."""
    return degree(formula, lambda name: model.integrals[name].power if name in model.integrals else 1)
