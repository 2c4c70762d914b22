"""How a compartment moves, as a model declares it. A new kind of movement is a subclass of `Movement`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fem_epi.core.arrays import Array, ratio
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.operators.transport.fluxes import Fluxes

if TYPE_CHECKING:
    from fem_epi.operators.coupling.dispersal import Dispersal
    from fem_epi.operators.space import Space
    from fem_epi.operators.transport.leaps import Leaps
    from fem_epi.operators.transport.transport import Transport

# A rate of place, its values at the nodes, or None for hosts that spread evenly.
Density = Coefficient | Array | None
# Where nobody is of some age, its hosts keep to this share of the density, so that next to none come in.
RAREST = 1e-9
# Times, and their shares in a mean.
Times = tuple[Sequence[float] | Array, Sequence[float] | Array]


def density_at_nodes(space: "Space", density: Density) -> Array:
    """One value for each node; ones where there is no density."""
    values = density(space.sites) if isinstance(density, Coefficient) else 1.0 if density is None else density
    return np.broadcast_to(np.ravel(values), space.nodes).astype(float)


@dataclass(frozen=True)
class Movement(ABC):
    """A subclass is a frozen dataclass that gives its `fluxes`. Its rates are fields, of time, age and place.

    The `names` of those who move, a compartment's and then its population's, choose their conditions and barriers.
    If their age profile differs between places, `by_age` is the factor on the density that those of each age keep to.
    """

    names: tuple[str, ...] = field(default=(), kw_only=True)
    by_age: Coefficient | None = field(default=None, kw_only=True)
    # Their greatest age, if they have one.
    life: float | None = field(default=None, kw_only=True, compare=False)

    @abstractmethod
    def fluxes(self, space: "Space", density: Array, **at: Any) -> Fluxes:
        """`at` gives the rates their other variables, one number each."""

    def leaps(self, space: "Space", density: Array, **at: Any) -> "Leaps | None":
        """Its movement between nodes that are no neighbours."""
        return None

    @property
    def drift(self) -> list[Coefficient]:
        """The components of its velocity, if one was given."""
        return []

    @property
    def jumps(self) -> "tuple[Coefficient, Dispersal] | None":
        """The rate and the kernel of its jumps, if it makes any."""
        return None

    @property
    def drifts(self) -> bool:
        return any(each.constant != 0 for each in self.drift)

    @property
    def keeps_density(self) -> bool:
        """Whether hosts in proportion to the density stay so in a closed domain, so that one place stands for all."""
        return not (self.drifts or self.by_age)

    @property
    def is_diffusive(self) -> bool:
        return not (self.drifts or self.jumps)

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
        return all(each.constant == 0 for each in self.rates.values() if each is not self.by_age)

    @property
    def feels_boundary(self) -> bool:
        """Hosts that neither diffuse nor drift have no boundary condition."""
        return not self.is_still

    def held(self, space: "Space") -> Array:
        """Whether each node is held at 0."""
        return space.seen_by(self.names).fixed & self.feels_boundary

    def within(self, space: "Space") -> Self:
        """With only the names that matter there, so that all who move alike are equal."""
        return replace(self, names=tuple(name for name in self.names if name in space.named))

    def depends_on(self, variable: str) -> bool:
        return any(each.depends_on(variable) for each in self.rates.values())

    def may_read(self, constant: str) -> bool:
        """Whether a constant of the data may change it. A kernel does not say which it was made of."""
        return bool(self.jumps) or any(constant in each.data for each in self.rates.values())

    def signature(self, space: "Space", **at: Any) -> tuple[str, ...]:
        """Equal at two times or ages if the rates are, but for round-off. Such moments can share their steps."""
        values = (each(space.sites, **at)[:, 0] for each in self.rates.values() if each.variables & set(at))
        return tuple(f"{each @ _random_weights(len(each)):.11g}" for each in values)

    def on(
        self,
        space: "Space",
        density: Density = None,
        keeps_boundary: bool = False,
        during: Times = ([0.0], [1.0]),
        **at: Any,
    ) -> "Transport":
        """If it follows time, its mean `during` some times.

        With `keeps_boundary` even a still one has the boundary conditions, as for hosts who move at other ages.
        """
        # A model is declared without loading the compiler.
        from fem_epi.operators.transport.transport import Transport

        space, values = space.seen_by(self.names), density_at_nodes(space, density)
        if space.is_one_place or (self.is_still and not keeps_boundary):
            return Transport.still(space.mass, values)
        moments = [(at | {"t": time}, share) for time, share in zip(*during, strict=True)]
        moments = moments if self.depends_on("t") else [(at, 1.0)]
        leaps = [(found, share) for each, share in moments if (found := self.leaps(space, values, **each))]
        mean = replace(leaps[0][0], rate=sum(each.rate * share for each, share in leaps)) if leaps else None
        if not (self.feels_boundary or keeps_boundary):
            return replace(Transport.still(space.mass, values), leaps=mean)
        fluxes = Fluxes.mean((self._fluxes_at_age(space, values, each), share) for each, share in moments)
        return Transport(space.mass, values, space.fixed, fluxes.between(values > 0), leaps=mean)

    def _fluxes_at_age(self, space: "Space", density: Array, at: dict[str, Any]) -> Fluxes:
        if self.by_age is None:
            return self.fluxes(space, density, **at)
        factors = self.by_age(space.sites, **at)[:, 0]
        factors = np.maximum(ratio(factors, factors.max()), RAREST)
        own = self.fluxes(space, density * factors, **at)
        heads, tails = factors[own.edges.T]
        return Fluxes(own.edges, own.forward / heads, own.backward / tails, own.outflow / factors)


@lru_cache(8)
def _random_weights(count: int) -> Array:
    return np.random.default_rng(0).uniform(0.5, 1.5, count)
