"""A connected part of the domain, with its rates, steps and hosts."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from fem_epi.core.arrays import Array
from fem_epi.engines.age_sis.grid import SISGrid
from fem_epi.engines.age_sis.hosts import Hosts, Steps
from fem_epi.engines.age_sis.rates import SISRates
from fem_epi.operators.transport.operator import Operator
from fem_epi.solvers.iterates import Iterates
from fem_epi.solvers.perron.ground_state import GroundStateTransform

StepsType = TypeVar("StepsType", bound=Steps)


@dataclass(frozen=True, eq=False)
class Component(Generic[StepsType]):
    """Free nodes that exchange hosts. As a rule they are all those of a piece of the mesh."""

    piece: int
    nodes: Array
    operator: Operator
    rates: SISRates
    steps: StepsType
    ground_state: GroundStateTransform
    hosts: Hosts
    iterates: Iterates

    @property
    def grid(self) -> SISGrid:
        return self.rates.grid

    @property
    def inherited(self) -> Array | float:
        """The infected newborn for each unit of `∫ β i`."""
        return self.rates.model.vertical_transmission * self.hosts.scale

    @property
    def by_node(self) -> Array:
        """The hosts that each node stands for, in the mean over the phases."""
        return self.operator.mass * self.hosts.summed(self.grid.weights).mean(axis=1)
