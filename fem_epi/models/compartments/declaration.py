"""The keys of `compartments`, and what follows from them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fem_epi.core.errors import InputError, blame
from fem_epi.core.populations import CASES
from fem_epi.data.maps.sites import Sites
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import OptionalNumberSetting, Rate, Setting, positive
from fem_epi.models.compartments.lowering import host_system
from fem_epi.models.compartments.names import name_list
from fem_epi.models.compartments.populations import FurtherPopulation, Names, PopulationKeys
from fem_epi.models.compartments.reading import read_system
from fem_epi.models.compartments.screening import idle_conditions, lack_of_threshold, lost_arrivals, screen
from fem_epi.models.compartments.slips import idle_visits, likely_slips
from fem_epi.models.compartments.system import HOSTS, FlowSystem
from fem_epi.models.compartments.terms import Terms
from fem_epi.models.compartments.transmission import (
    among_residents,
    counting,
    note_on_steps,
    strains_in,
    without_invaders,
)
from fem_epi.models.host_system import HostSystem
from fem_epi.models.model import Model, NoThreshold

if TYPE_CHECKING:
    from fem_epi.operators.space import Space


def _table(value: Any, key: str, data: Data) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table by name, not {value!r}")
    return dict(value)


def _list(value: Any, key: str, data: Data) -> Any:
    if not isinstance(value, Mapping | list | tuple):
        raise InputError(f'must be a list, as in [{{ flow = "S -> R", share = 0.8, age = 1 }}], not {value!r}')
    return value


def _infected(value: Any, key: str, data: Data) -> list[str]:
    return [] if isinstance(value, list | tuple) and not value else name_list(value, key, data)


def _populations(value: Any, key: str, data: Data) -> dict[str, PopulationKeys]:
    if HOSTS in (tables := _table(value, key, data)):
        raise InputError("are declared at the top of [parameters]; give this population another name", f"{key}.{HOSTS}")
    return {name: FurtherPopulation(given, f"{key}.{name}", data) for name, given in tables.items()}


class Compartments(Model, PopulationKeys):
    """Hosts `u_c(t, a, x)` in any compartments c, with or without age:

        u_c,t + u_c,a = div(k_c ρ grad(u_c/ρ)) − μ_c u_c + Σ_d r_dc u_d − Σ_d r_cd u_c          u_c(t, 0, x) = B_c

    Without age, B is a source. A rate r is for each host in its source. It may use `t`, `a`, place, `data`, the sums,
    and the compartments or their total `hosts` at the same age and place. Any units serve if they agree: T for time
    and age, L for length and N for hosts.

    A sum is `{"of": names}`, the integral of those compartments over all ages b. It may have a `weight` of t, a, b and
    place, or `contacts`, a square table that weights the share in each band; and a `kernel` that spreads it over the
    domain. `per` divides it by a total, and with `visits` it is formed among those present where commuters meet.

    In place of a rate, a flow may have a stay: `{"mean": 8, "shape": 4}` for a gamma distribution, or `{"after": 8}`
    for a fixed time. Vectors, reservoirs and second species are further `populations`.

    Example:
        >>> measles = fe.Compartments(
        ...     compartments=["S", "I", "R"],
        ...     infected=["I"],
        ...     diffusion=1,
        ...     mortality=0.02,
        ...     flows={"S -> I": "300*I/hosts", "I -> R": 29.98},
        ... )
        >>> round(fe.threshold(measles).r0, 2)
        10.0
    """

    name = "compartments"

    infected: Names = Setting(_infected, "The compartments that are empty in the disease-free state.")
    period: OptionalNumberSetting = Setting(positive, "Of the rates that follow a season.", "T", default=None)
    flows: Setting[Mapping[str, Rate], dict[str, Any]] = Setting(
        _table, 'The rates r, as in `{"S -> I": "3*I/hosts", "I -> death": 2}`.', "1/T"
    )
    sums: Setting[Mapping[str, Mapping[str, Any]], dict[str, Any]] = Setting(
        _table, 'Integrals by name, as in `{"sick": {"of": "I"}}`.', default={}
    )
    pulses: Setting[Sequence[Mapping[str, Any]], Any] = Setting(
        _list, 'Each `{"flow": "S -> R", "share": 0.8}` with an `age`, a `phase` or a `time`.', default=()
    )
    counts: Setting[Mapping[str, Any], dict[str, Any]] = Setting(
        _table, 'Those who pass through flows, as in `{"reported": {"flow": "E -> I", "share": 0.3}}`.', default={}
    )
    terms: Setting[Mapping[str, Rate], dict[str, Any]] = Setting(
        _table, "Named expressions for any rate to use. Each may use those before it.", default={}
    )
    populations: Setting[Mapping[str, Mapping[str, Any]], dict[str, PopulationKeys]] = Setting(
        _populations, "Further ones by name, each with its own keys from `compartments` to `births`.", default={}
    )

    new_infections: Setting[str | Sequence[str] | None, list[str] | None] = Setting(
        name_list, 'The flows, or `"births of W"`, that `r0` counts. By default all that infect.', default=None
    )
    resident: Names = Setting(
        _infected, "The infected that have settled already. `r0` is then that of the others.", default=()
    )

    def _complete(self) -> None:
        self._terms = Terms(self.data)
        self.system = read_system(self, {HOSTS: self, **self.populations}, self._terms)
        self._values["density"] = self.system.density
        screen(self.system, None)
        self._read_views()

    def _read_views(self) -> None:
        self._views: dict[str, Compartments] = {}
        system = self.system
        if self.resident:
            with blame("parameters.resident"):
                system = among_residents(system, self.resident)
            # A front is followed in the first of the infected.
            whole = replace(self.system, infected=list(dict.fromkeys([*system.infected, *self.system.infected])))
            self.system = replace(whole, residents=frozenset(whole.infected) - set(system.infected))
            self._views["residents"] = self._seen_as(without_invaders(whole, system.infected))
            self._views["invaders"] = self._seen_as(system)
        if self.new_infections:
            with blame("parameters.new_infections"):
                counted = self._seen_as(counting(system, self.new_infections))
            self._views["counted"] = self._invaders._views["counted"] = counted

    def _seen_as(self, system: FlowSystem) -> "Compartments":
        view = object.__new__(type(self))
        vars(view).update(vars(self), system=system, _views={})
        return view

    @property
    def _residents(self) -> "Compartments | None":
        return self._views.get("residents")

    @property
    def _invaders(self) -> "Compartments":
        return self._views.get("invaders", self)

    @property
    def _counted(self) -> "Compartments":
        return self._views.get("counted", self._invaders)

    @property
    def _has_movement(self) -> bool:
        return any(each.has_movement for each in self.system.populations.values()) or bool(self.dispersal_kernels())

    @property
    def _at_home(self) -> "Compartments":
        if not any("visits" in each.given for each in (self, *self.populations.values())):
            return self
        tables = {key: self.given.get(key, {}) for key in ("sums", "populations")}
        without = {
            key: {name: {part: each[part] for part in each if part != "visits"} for name, each in table.items()}
            for key, table in tables.items()
        }
        return self.replace(visits=None, **without)

    def _lack_of_threshold(self, sites: Sites | None, end_time: float | None) -> NoThreshold | None:
        return lack_of_threshold(self.system, sites, end_time)

    def _strains(self) -> list[list[str]]:
        return strains_in(self.system)

    def _notes_on_r0(self) -> list[str]:
        return note_on_steps(self._counted.system)

    @property
    def main_initial(self) -> str:
        return self.system.main_initial

    @property
    def _own_fields(self) -> Sequence[str]:
        return list(self.system.stages)

    @property
    def _populations(self) -> Mapping[str, Sequence[str]]:
        return {name: each.compartments for name, each in self.populations.items()}

    @property
    def count_names(self) -> Sequence[str]:
        return [CASES, *self.system.counts]

    @property
    def _counts(self) -> Mapping[str, str]:
        return {name: each.population for name, each in self.system.counts.items()}

    @property
    def _stays(self) -> Mapping[str, float]:
        stages = {name: len(each) for name, each in self.system.stages.items()}
        return stages | {name: each.after for name, each in self.system.clocks.items()}

    def _density_of(self, population: str) -> Coefficient | None:
        return self.system.populations[population].density

    def on(self, space: "Space | None") -> HostSystem:
        """A model without age, as a reaction-diffusion system."""
        return host_system(self.system, space)

    def _notes_on(self, space: "Space") -> list[str]:
        sums, home = self.system.integrals.values(), self.system.home
        kernels = {each.kernel: home(each.of[0]).density for each in sums if each.kernel}
        losses = [note for kernel, density in kernels.items() for note in kernel.losses(space, density)]
        return losses + lost_arrivals(self.system, space.sites) + idle_conditions(self.system, space.named)

    def first_pulses(self) -> list[tuple[str, float]]:
        timed = (each for each in self.system.instants if each.moment != "age")
        return list(dict.fromkeys((each.share.key.removesuffix(".share"), each.at) for each in timed))

    def notes(self) -> list[str]:
        unused = [f"no rate uses the term {name!r}" for name in self.terms if name not in self._terms.used]
        return super().notes() + likely_slips(self.system) + unused + idle_visits(self.system, self.sums)
