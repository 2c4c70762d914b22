"""How a compartment moves, as a model declares it. A new kind of movement is a subclass of `Movement`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.transport.fluxes import Fluxes

if TYPE_CHECKING:
    from fem_epi.operators.space import Space
    from fem_epi.operators.transport.transport import Transport

# A rate of place, its values at the nodes, or None for hosts that spread evenly.
Density = Coefficient | Array | None


def density_at_nodes(space: "Space", density: Density) -> Array:
    """One value for each node; ones where there is no density."""
    values = density(space.sites) if isinstance(density, Coefficient) else 1.0 if density is None else density
    return np.broadcast_to(np.ravel(values), space.nodes).astype(float)


@dataclass(frozen=True)
class Movement(ABC):
    """A subclass is a frozen dataclass that gives its `fluxes`. Its rates are fields, and may follow age and place."""

    # Whether hosts in proportion to the density stay so in a closed domain, and fronts follow the theory of diffusion.
    # Only then may one well-mixed place stand for a whole mesh.
    is_diffusive: ClassVar[bool] = False

    @abstractmethod
    def fluxes(self, space: "Space", density: Array, **at: Any) -> Fluxes:
        """`at` gives the rates their other variables, one number each."""

    def as_multiple(self, space: "Space") -> "tuple[float, Movement] | None":
        """A factor, and the one unit movement of its class whose fluxes it multiplies. Multiples share a step."""
        return None

    @property
    def rates(self) -> dict[str, Coefficient]:
        """By the names of their fields."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Coefficient)}

    @property
    def is_still(self) -> bool:
        """Hosts that do not move have no boundary condition."""
        return all(each.constant == 0 for each in self.rates.values())

    def depends_on(self, variable: str) -> bool:
        return any(each.depends_on(variable) for each in self.rates.values())

    def on(self, space: "Space", density: Density = None, keeps_boundary: bool = False, **at: Any) -> "Transport":
        """With `keeps_boundary` even a still one has the boundary conditions, as for hosts who move at other ages."""
        # A model is declared without loading the compiler.
        from fem_epi.operators.transport.transport import Transport

        values = density_at_nodes(space, density)
        if space.is_one_place or (self.is_still and not keeps_boundary):
            return Transport.still(space.mass, values)
        return Transport(space.mass, values, space.fixed, self.fluxes(space, values, **at).between(values > 0))
