"""A reaction-diffusion system all of whose species are hosts: what `compartments` without age comes down to."""

from collections.abc import Mapping, Sequence
from typing import Any

from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import Setting, as_given
from fem_epi.models.reaction_diffusion import ByName, ReactionDiffusion, SpeciesPulse
from fem_epi.operators.transport.movement import Movement


def _density(value: Any, key: str, data: Data) -> Coefficient:
    return value if isinstance(value, Coefficient) else Coefficient(value, key, "x", data)


class HostSystem(ReactionDiffusion):
    """Its reproduction number on a domain is called `r0`, and its initial values are shares of the hosts.

    `incidence` may list the species that new infections are taken from as well, with that negative part.
    """

    has_hosts = True

    # Whoever lowers a model onto this one has checked its names.
    diffusion: ByName = Setting(as_given, "Each species' d, of place. This names the species.", "L²/T")
    movement: Setting[Mapping[str, Movement], Mapping[str, Movement]] = Setting(
        as_given, "Each species' `Movement`, of which d is the diffusive part."
    )
    reactions: ByName = Setting(as_given, "Each species' f.", "N/(L² T)")
    ahead: ByName = Setting(as_given, "Where the search for the disease-free state starts.", "N/L²", default={})
    terms: ByName = Setting(as_given, "Named values, each of which may use those before it.", default={})
    nonlocal_terms: ByName = Setting(as_given, "Named integrals of a `kernel` against the species `of`.", default={})
    incidence: ByName = Setting(as_given, "The part of each f that is new infection.", "N/(L² T)", default={})
    density: Setting[Any, Coefficient | None] = Setting(  # type: ignore[assignment]
        _density, "The map that movement keeps to.", "N/L²", default=None
    )
    pulses: Setting[Sequence[SpeciesPulse], Sequence[SpeciesPulse]] = Setting(  # type: ignore[assignment]
        as_given, "Shares that are moved at an instant.", default=()
    )

    def _movements(self) -> list[Movement]:
        return [self.movement[name] for name in self.species]
