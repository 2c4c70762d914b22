"""A reaction-diffusion system all of whose species are hosts: what `compartments` without age comes down to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.data.expressions.formula import Formula, Term, evaluate, number, substitute, symbol
from fem_epi.data.maps.sites import Sites
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import Setting, as_given
from fem_epi.models.reaction_diffusion import ByName, ReactionDiffusion, SpeciesPulse
from fem_epi.operators.transport.movement import Movement

Formulas = Setting[Mapping[str, Formula], Mapping[str, Formula]]
Groups = Setting[Mapping[str, Sequence[str]], Mapping[str, Sequence[str]]]


@dataclass(frozen=True)
class SpeciesCount:
    """Its rates by new `infections` and by `others`, and its share of each of the `pulses`, by their numbers."""

    infections: Formula
    others: Formula
    pulses: Mapping[int, Coefficient]
    shares: Sequence[Coefficient]


class HostSystem(ReactionDiffusion):
    """Its reproduction number on a domain is called `r0`, and its initial values are shares of the hosts.

    Its reactions are formulas in the species and the nonlocal terms. `incidence` may list the species that new
    infections are taken from as well, with that negative part.
    """

    has_hosts = True

    # Whoever lowers a model onto this one has checked its names.
    diffusion: ByName = Setting(as_given, "Each species' d, of place. This names the species.", "L²/T")
    movement: Setting[Mapping[str, Movement], Mapping[str, Movement]] = Setting(
        as_given, "Each species' `Movement`, of which d is the diffusive part."
    )
    reactions: Formulas = Setting(as_given, "Each species' f.", "N/(L² T)")  # type: ignore[assignment]
    infected: Setting[Sequence[str], list[str]] = Setting(as_given, "Those that are absent without the disease.")  # type: ignore[assignment]
    ahead: Formulas = Setting(as_given, "Where the search for the disease-free state starts.", "N/L²")  # type: ignore[assignment]
    rates: Setting[Sequence[Coefficient], Sequence[Coefficient]] = Setting(  # type: ignore[assignment]
        as_given, "Those that the formulas were made of."
    )
    nonlocal_terms: ByName = Setting(as_given, "Named integrals of a `kernel` against the species `of`.", default={})
    integrands: Formulas = Setting(as_given, "Of the nonlocal terms that are not of one species.", default={})  # type: ignore[assignment]
    incidence: Formulas = Setting(as_given, "The part of each f that is new infection.", "N/(L² T)")  # type: ignore[assignment]
    populations: Groups = Setting(as_given, "The species of each, the hosts first.")  # type: ignore[assignment]
    stages: Groups = Setting(as_given, "The species that each compartment is divided into.")  # type: ignore[assignment]
    densities: Setting[Sequence[Coefficient | None], Sequence[Coefficient | None]] = Setting(  # type: ignore[assignment]
        as_given, "For each species, the map that its movement keeps to.", "N/L²"
    )
    pulses: Setting[Sequence[SpeciesPulse], Sequence[SpeciesPulse]] = Setting(  # type: ignore[assignment]
        as_given, "Shares that are moved at an instant.", default=()
    )

    counts: Setting[Sequence[SpeciesCount], Sequence[SpeciesCount]] = Setting(
        as_given, "Those that were declared.", default=()
    )

    def formulas(self) -> tuple[list[Formula], list[Formula]]:
        return self._part("reactions"), self._part("incidence")

    @cached_property
    def without_imports(self) -> "HostSystem":
        absent: dict[Formula, Term] = dict.fromkeys(map(symbol, self.infected), 0.0)
        for name, (source, _) in self.convolutions.items():
            if substitute([self.integrands.get(name, symbol(self.species[source]))], absent)[0].value == 0:
                absent[symbol(name)] = 0.0
        imports = dict(zip(self.incidence, substitute(self.incidence.values(), absent), strict=True))
        if all(each.value == 0 for each in imports.values()):
            return self
        parts = {"reactions": self.reactions, "incidence": self.incidence}
        return self.replace(
            **{part: {name: each - imports.get(name, 0.0) for name, each in parts[part].items()} for part in parts}
        )

    def in_one_place(self) -> "HostSystem":
        """With each nonlocal term as its integrand, so that a whole stage of its reactions can be compiled."""
        local: dict[Formula, Term] = {}
        for name, (source, _) in self.convolutions.items():
            local[symbol(name)] = substitute([self.integrands.get(name, symbol(self.species[source]))], local)[0]
        parts = {"reactions": self.reactions, "incidence": self.incidence}
        parts = {key: dict(zip(each, substitute(each.values(), local), strict=True)) for key, each in parts.items()}
        return self.replace(nonlocal_terms={}, integrands={}, counts=(), **parts) if local else self

    def at_densities(self, densities: Array) -> "HostSystem":
        """With the search for the disease-free state starting from those of each species."""
        pairs = zip(self.species, densities.tolist(), strict=True)
        return self.replace(ahead={name: number(each) for name, each in pairs if name not in self.infected})

    def key_of(self, species: int) -> str:
        return "parameters.flows"

    def state_ahead(self, sites: Sites | None) -> Array:
        densities = (np.ravel(evaluate(each, lambda leaf: leaf.detail(sites))) for each in self._part("ahead"))
        return np.array(np.broadcast_arrays(*densities))

    def _part(self, part: str) -> list[Formula]:
        return [number(self._values[part].get(name, 0.0)) for name in self.species]

    def _read_reactions(self) -> None:
        self.given_terms = {k: rate for k, rate in enumerate(self.rates) if rate.variables <= {"x", "t"}}  # type: ignore[misc]

    def _movements(self) -> list[Movement]:
        return [self.movement[name] for name in self.species]
