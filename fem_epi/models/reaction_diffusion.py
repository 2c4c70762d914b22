"""The public interface for reaction-diffusion models."""

import inspect
import keyword
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, refuse_unknown, suggest
from fem_epi.data.expressions.expression import CONSTANTS
from fem_epi.data.expressions.formula import Formula, symbol
from fem_epi.data.maps.map import MAP_KEYS
from fem_epi.data.maps.sites import COORDINATES, Sites
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.translation import as_formula
from fem_epi.data.settings import OptionalNumberSetting, Parser, Rate, Setting, as_given, positive, rate
from fem_epi.models.model import Model
from fem_epi.models.movement import DriftSetting, JumpsSetting, read_movements
from fem_epi.operators.coupling.coupling import Reach
from fem_epi.operators.coupling.dispersal import Dispersal
from fem_epi.operators.transport.movement import Movement

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

ByName = Setting[Mapping[str, Rate], dict[str, Any]]
ANY_SIGN = (-math.inf, math.inf)
# Columns and fields that results have already.
TAKEN = {"time", "z", "front_position", "arrival_time", "lyapunov", *COORDINATES, *CONSTANTS}
# The midpoint rule on this many phases gives the mean of a seasonal term, where only a start is needed.
PHASES = 48


@dataclass(frozen=True)
class SpeciesPulse:
    """A `share` of the species `source` becomes `target`, or leaves: at a `phase` of each period, or once at `time`."""

    source: str
    target: str | None
    share: Coefficient
    phase: float | None = None
    time: float | None = None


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

    period: OptionalNumberSetting = Setting(
        positive, "The time after which rates that depend on `t` repeat.", "T", default=None
    )

    def system(self) -> "ReactionDiffusion":
        return self._system

    @cached_property
    def _system(self) -> "ReactionDiffusion":
        raise NotImplementedError

    def on(self, space: "Space | None") -> "SystemModel":
        """The model as it is on that space."""
        return self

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
    """Species `u` with `u_t = div(d grad u − v u) + f`.

    `diffusion` maps each species to its d, and so names them. `reactions` maps each to its f: an expression or function
    of the species, the place, the time `t`, `data`, `terms` and `nonlocal_terms`. It must not be negative where the
    species is 0. `infected` lists the species that are absent without the disease; the first is the one that is
    tracked. The disease-free state is what the others settle to from the densities `ahead`.

    `terms` names intermediate values, each of which may use those before it. `nonlocal_terms` maps a name to
    `{"of": species, "kernel": ...}`, for the integral of the kernel against that species. `incidence` gives the part of
    each infected species' reaction that is new infection; `r0` is reported only if it is given.

    Example:
        A patch of length 2 with a hostile rim is too small for an infection that would spread on an unbounded one.

        >>> model = fe.ReactionDiffusion(
        ...     diffusion={"u": 1},
        ...     reactions={"u": "2*u*(1 - u) - u"},
        ...     incidence={"u": "2*u*(1 - u)"},
        ...     infected=["u"],
        ... )
        >>> result = fe.threshold(model, fe.Space(fe.mesh.interval(2, 0.05), "dirichlet"))
        >>> round(result.r0, 2), round(result.domain_r0, 2)
        (2.0, 0.58)
    """

    name = "reaction-diffusion"
    has_hosts: ClassVar[bool] = False

    diffusion: ByName = Setting(_by_name, "Each species' d, of place. This names the species.", "L²/T")
    drift: DriftSetting = Setting(
        as_given, "v, of t and place: one value, a list of two on a plane, or a table of those.", "L/T", default=None
    )
    jumps: JumpsSetting = Setting(
        as_given, 'Leaps, as in `{"rate": 2, "kernel": ...}`. The rate, in 1/T, may be a table by name.', default=None
    )
    reactions: ByName = Setting(_by_name, "Each species' f.", "N/(L² T)")
    infected: Setting[str | Sequence[str], list[str]] = Setting(
        _names, "The species that are absent ahead of a front; the first is tracked."
    )
    ahead: ByName = Setting(_by_name, "The disease-free densities of the other species.", "N/L²", default={})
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
        refuse_unknown(self.incidence, species if self.has_hosts else self.infected, "parameters.incidence")
        known = [*species, *self.nonlocal_terms]
        if len({*known, *self.terms}) < len(known) + len(self.terms):
            raise InputError("a species and a term, or two terms, have the same name; rename one", "parameters.terms")
        # The name is the time's, unless the model has taken it.
        self._clock = [] if "t" in (*known, *self.terms) else ["t"]
        self.convolutions = {name: self._convolution(name, term) for name, term in self.nonlocal_terms.items()}
        self.diffusions = [self._coefficient("diffusion", name, [], (0, math.inf)) for name in species]
        self.movements = self._movements()
        self._read_reactions()

    def _read_reactions(self) -> None:
        """`rates` are all that the reactions are made of, and `given_terms` those that do not read the state."""
        species, known = self.species, [*self.species, *self.nonlocal_terms]
        self.named_terms: dict[str, Coefficient] = {}
        for name in self.terms:
            self.named_terms[name] = self._coefficient("terms", name, [*known, *self._clock], ANY_SIGN)
            known = [*known, name]
        self.given_terms = {
            name: term for name, term in self.named_terms.items() if term.variables <= {"x", *self._clock}
        }
        self._ahead = [self._coefficient("ahead", name, list(self.given_terms), (0, math.inf)) for name in species]
        self.parts = {
            part: [self._coefficient(part, name, [*known, *self._clock], ANY_SIGN) for name in species]
            for part in ("reactions", "incidence")
        }
        self.rates = [*self.named_terms.values(), *self.parts["reactions"], *self.parts["incidence"], *self._ahead]

    def system(self) -> "ReactionDiffusion":
        return self

    @property
    def _own_fields(self) -> Sequence[str]:
        return self.species

    def notes(self) -> list[str]:
        read = {name for rate in self.coefficients() for name in rate.names}
        return super().notes() + [
            f"parameters.{part}.{name} is used by no reaction, so it has no effect"
            for part in ("terms", "nonlocal_terms")
            for name in self._values[part]
            if name not in read
        ]

    def formulas(self) -> tuple[list[Formula], list[Formula]]:
        """Each species' reaction, and its incidence."""
        names = {name: symbol(name) for name in (*self.species, *self.convolutions)}
        for name, term in self.named_terms.items():
            names[name] = as_formula(term, names)
        change, incidence = ([as_formula(each, names) for each in part] for part in self.parts.values())
        return change, incidence

    def key_of(self, species: int) -> str:
        """Where its reaction was given."""
        return self.parts["reactions"][species].key

    @property
    def populations(self) -> Mapping[str, Sequence[str]]:
        """The species of each, if they are hosts."""
        return {}

    @property
    def stages(self) -> Mapping[str, Sequence[str]]:
        """The species that the user knows only as their sum, by its name."""
        return {}

    @property
    def densities(self) -> Sequence[Coefficient | None]:
        """For each species, the map that its movement keeps to, if there is one."""
        return [None] * len(self.species)

    @cached_property
    def population_rows(self) -> list[list[int]]:
        """The numbers of each population's species. Those that are no hosts count as one."""
        return [list(map(self.species.index, each)) for each in self.populations.values() or [self.species]]

    @cached_property
    def compartments(self) -> dict[str, list[int]]:
        """The numbers of the species that each of the user's names stands for."""
        names = list(map(self.compartment_of, self.species))
        return {name: [k for k, each in enumerate(names) if each == name] for name in dict.fromkeys(names)}

    @cached_property
    def tracked(self) -> list[int]:
        """The numbers of the species whose sum marks a front."""
        return self.compartments[self.compartment_of((self.infected or self.species)[0])]

    def compartment_of(self, species: str) -> str:
        return next((name for name, stages in self.stages.items() if species in stages), species)

    def folded(self, values: Array) -> Array:
        """From a row for each species to one for each of the `compartments`."""
        return np.add.reduceat(values, [rows[0] for rows in self.compartments.values()]) if self.stages else values

    @property
    def without_imports(self) -> "ReactionDiffusion":
        """Without the infections that happen where nobody is infected, if the model may have such."""
        return self

    @property
    def pulses(self) -> Sequence[SpeciesPulse]:
        return ()

    @property
    def integrands(self) -> Mapping[str, Formula]:
        """For each nonlocal term that is not of one species, what it is of. Those that read it come later."""
        return {}

    @property
    def varies_in_space(self) -> list[str]:
        """The keys of the rates that vary in space."""
        moving = [rate for each in self.movements for rate in each.rates.values()]
        every = [*self.diffusions, *moving, *filter(None, self.densities), *self.rates]
        return [each.key for each in (*every, *(pulse.share for pulse in self.pulses)) if each.depends_on("x")]

    @property
    def timed(self) -> list[Coefficient]:
        """The terms, reactions, incidences and rates of movement that read the time."""
        every = list(self.rates) if self._clock else []
        every += dict.fromkeys(rate for each in self.movements for rate in each.rates.values())
        return [each for each in every if each.depends_on("t")]

    @property
    def varies_in_time(self) -> list[str]:
        """The keys of the rates and pulses that vary in time."""
        return [each.key for each in (*self.timed, *(pulse.share for pulse in self.pulses))]

    def state_ahead(self, sites: Sites | None) -> Array:
        """(species, sites), or (species, 1) if it is the same everywhere. Terms enter by their mean over the period."""
        times = (np.arange(PHASES)[None] + 0.5) / PHASES * self.period if self.period else np.zeros((1, 1))
        means = {name: term(sites, t=times).mean(axis=1, keepdims=True) for name, term in self.given_terms.items()}
        return np.array(np.broadcast_arrays(*(each(sites, **means)[:, 0] for each in self._ahead)))

    def _movements(self) -> list[Movement]:
        """How each species moves on a mesh. The engines learn it from here alone."""

        def read(
            given: Any, key: str, names: Sequence[str], variables: str, limits: tuple[float, float]
        ) -> Coefficient:
            return Coefficient(given, key, variables.replace("t", "t" * (not _has_own_t(given))), self.data, limits)

        def tabled(given: Any, key: str) -> Mapping[str, Any] | None:
            if not isinstance(given, Mapping) or set(given) & {"table", *MAP_KEYS} - set(self.species):
                return None
            refuse_unknown(given, [*self.species, "default"], key)
            return given

        diffusions = dict(zip(self.species, self.diffusions, strict=True))
        found = read_movements(
            diffusions, self.drift, self.jumps, section=self.section, read=read, tabled=tabled, data=self.data
        )
        return list(found.values())

    def _coefficient(self, part: str, name: str, known: list[str], limits: tuple[float, float]) -> Coefficient:
        given = self._values[part].get(name, 0.0)
        if isinstance(given, Coefficient):
            return given
        if self._clock and _has_own_t(given):
            known = [each for each in known if each != "t"]
        return Coefficient(given, f"parameters.{part}.{name}", [*known, "x"], self.data, limits)

    def _convolution(self, name: str, term: Any) -> tuple[int, Dispersal]:
        key = f"parameters.nonlocal_terms.{name}"
        if not isinstance(term, Mapping) or set(term) != {"of", "kernel"} or term["of"] not in self.species:
            raise InputError(f"must be {{ of = species, kernel = ... }}, with one of {', '.join(self.species)}", key)
        kernel = term["kernel"]
        # A declaration that is lowered onto this model has read its own.
        is_read: bool = isinstance(kernel, Reach)
        return self.species.index(term["of"]), kernel if is_read else Dispersal(kernel, f"{key}.kernel", self.data)


def timed_rate(variables: str, highest: float = math.inf) -> Parser[Coefficient]:
    """For a rate of those variables and of time."""
    return lambda value, key, data: rate(variables + "t" * (not _has_own_t(value)), highest)(value, key, data)


def _has_own_t(given: Any) -> bool:
    """A function's argument `t` that has a default is a constant of its own, and not the time."""
    parameter = inspect.signature(given).parameters.get("t") if inspect.isfunction(given) else None
    return parameter is not None and parameter.default is not parameter.empty
