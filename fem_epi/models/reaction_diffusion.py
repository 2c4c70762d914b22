"""The public interface for reaction-diffusion models."""

import keyword
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown, suggest
from fem_epi.data.coefficient import Coefficient
from fem_epi.data.expression import CONSTANTS
from fem_epi.data.named import Data
from fem_epi.data.settings import Rate, Setting
from fem_epi.data.sites import COORDINATES, Sites
from fem_epi.fem.dispersal import Dispersal
from fem_epi.models.model import Model

if TYPE_CHECKING:
    from fem_epi.fem.space import Space

ByName = Setting[Mapping[str, Rate], dict[str, Any]]
ANY_SIGN = (-math.inf, math.inf)
# Columns and fields that results have already.
TAKEN = {"time", "z", "front_position", "arrival_time", "lyapunov", *COORDINATES, *CONSTANTS}


def _by_name(value: Any, key: str, data: Data) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"must map names to values, as in {{ infected = 1 }}, not {value!r}")
    for name in value:
        if not str(name).isidentifier() or keyword.iskeyword(name) or name in TAKEN or name in data:
            raise InputError(f"{name!r} cannot stand in an expression, or means something else; rename it")
    return dict(value)


def _names(value: Any, key: str, data: Data) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not names:
        raise InputError("must list the species that carry the infection")
    return list(dict.fromkeys(map(str, names)))


class SystemModel(Model):
    """A model that can be written as a `ReactionDiffusion`, and may know more about itself than that does."""

    def system(self) -> "ReactionDiffusion":
        raise NotImplementedError

    @property
    def main_initial(self) -> str:
        return self.system().infected[0]

    def equilibrium(self) -> list[float] | None:
        """The attracting state, if it has a closed form. Asked only when no rate varies in space."""
        return None

    def caveats(self, speed_is_minimal: bool | None) -> list[str]:
        """Where a result lies outside what has been proved; the argument is None without a wave. Asked likewise."""
        return []

    def monitors(self, space: "Space") -> dict[str, Callable[[Array], float]]:
        """More columns for the series, as functions of the (species, nodes) densities. Asked likewise."""
        return {}


class ReactionDiffusion(SystemModel):
    """Species `u` with `u_t = div(d grad u) + f`.

    `diffusion` maps each species to its d, and so names them. `reactions` maps each to its f: an expression or function
    of the species, the place, `data`, `terms` and `nonlocal_terms`. It must not be negative where the species is 0.
    `infected` lists the species that are absent ahead of a front; the first is the one that is tracked. `ahead` gives
    the steady densities of the others there.

    `terms` names intermediate values, each of which may use those before it. `nonlocal_terms` maps a name to
    `{"of": species, "kernel": ...}`, for the integral of the kernel against that species. `incidence` gives the part of
    each infected species' reaction that is new infection; `r0` is reported only if it is given.
    """

    name = "reaction-diffusion"

    diffusion: ByName = Setting(_by_name, "Each species' d, of place. This names the species.", "L²/T")
    reactions: ByName = Setting(_by_name, "Each species' f.", "N/(L² T)")
    infected: Setting[str | Sequence[str], list[str]] = Setting(
        _names, "The species that are absent ahead of a front; the first is tracked."
    )
    ahead: ByName = Setting(_by_name, "The densities of the others there.", "N/L²", default={})
    terms: ByName = Setting(_by_name, "Named values, each of which may use those before it.", default={})
    nonlocal_terms: ByName = Setting(_by_name, "Named integrals of a `kernel` against the species `of`.", default={})
    incidence: ByName = Setting(
        _by_name, "The part of each infected species' f that is new infection, for `r0`.", "N/(L² T)", default={}
    )

    def _complete(self) -> None:
        self.species = species = list(self.diffusion)
        for name in self.infected:
            if name not in species:
                raise InputError(f"{name!r} is not a species; {suggest(name, species)}", "parameters.infected")
        refuse_unknown(self.reactions, species, "parameters.reactions")
        refuse_unknown(self.ahead, [name for name in species if name not in self.infected], "parameters.ahead")
        refuse_unknown(self.incidence, self.infected, "parameters.incidence")
        known = [*species, *self.nonlocal_terms]
        if len({*known, *self.terms}) < len(known) + len(self.terms):
            raise InputError("a species and a term, or two terms, have one name; rename one", "parameters.terms")
        self.spreads = {name: self._spread(name, term) for name, term in self.nonlocal_terms.items()}
        self.diffusions = [self._coefficient("diffusion", name, [], (0, math.inf)) for name in species]
        self._terms = {}
        for name in self.terms:
            self._terms[name] = self._coefficient("terms", name, known, ANY_SIGN)
            known = [*known, name]
        fixed = [name for name, term in self._terms.items() if term.variables <= {"x"}]
        self._ahead = [self._coefficient("ahead", name, fixed, (0, math.inf)) for name in species]
        self._parts = {
            part: [self._coefficient(part, name, known, ANY_SIGN) for name in species]
            for part in ("reactions", "incidence")
        }

    def system(self) -> "ReactionDiffusion":
        return self

    @property
    def varies_in_space(self) -> list[str]:
        """The keys of whatever does."""
        every = [*self.diffusions, *self._terms.values(), *self._parts["reactions"], *self._ahead]
        return [each.key for each in every if each.depends_on("x")]

    def state_ahead(self, sites: Sites | None) -> Array:
        """(species, sites), or (species, 1) if it is the same everywhere."""
        fixed = {name: term(sites) for name, term in self._terms.items() if term.variables <= {"x"}}
        return np.array(np.broadcast_arrays(*(each(sites, **fixed)[:, 0] for each in self._ahead)))

    def evaluator(self, sites: Sites | None, part: str = "reactions") -> Callable[[dict[str, Any]], list[Any]]:
        """From the species and nonlocal terms by name, as flat arrays, to each species' reaction or incidence."""
        fixed: dict[str, Any] = {name: term.constant for name, term in self._terms.items() if term.constant is not None}
        fixed |= {name: term(sites)[:, 0] for name, term in self._terms.items() if term.variables == {"x"}}
        terms = {name: term.bound(sites) for name, term in self._terms.items() if name not in fixed}
        functions = [each.bound(sites) for each in self._parts[part]]

        def evaluate(values: dict[str, Any]) -> list[Any]:
            values = {**fixed, **values}
            for name, term in terms.items():
                values[name] = term(values)
            return [function(values) for function in functions]

        return evaluate

    def _coefficient(self, part: str, name: str, known: list[str], limits: tuple[float, float]) -> Coefficient:
        given = self._values[part].get(name, 0.0)
        if isinstance(given, Coefficient):
            return given
        return Coefficient(given, f"parameters.{part}.{name}", [*known, "x"], self.data, limits)

    def _spread(self, name: str, term: Any) -> tuple[int, Dispersal]:
        key = f"parameters.nonlocal_terms.{name}"
        if not isinstance(term, Mapping) or set(term) != {"of", "kernel"} or term["of"] not in self.species:
            raise InputError(f"must be {{ of = species, kernel = ... }}, with one of {', '.join(self.species)}", key)
        kernel = term["kernel"]
        return self.species.index(term["of"]), kernel if isinstance(kernel, Dispersal) else Dispersal(
            kernel, f"{key}.kernel", self.data
        )
