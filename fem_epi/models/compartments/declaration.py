"""The keys of `compartments`, and what follows from them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from fem_epi.core.errors import InputError, blame
from fem_epi.data.expressions.formula import Formula, symbol, total
from fem_epi.data.maps.map import MAP_KEYS
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.rates.hosts import Inhabited, for_each_host
from fem_epi.data.rates.mixing import over_steps
from fem_epi.data.rates.translation import as_formula
from fem_epi.data.settings import (
    OptionalNumberSetting,
    OptionalRateSetting,
    Rate,
    Setting,
    as_given,
    positive,
    within_limits,
)
from fem_epi.models.compartments import parts
from fem_epi.models.compartments.lowering import host_system
from fem_epi.models.compartments.parts import HOSTS, Flow
from fem_epi.models.compartments.screening import screen
from fem_epi.models.compartments.slips import doubled_sources
from fem_epi.models.compartments.terms import Terms
from fem_epi.models.host_system import HostSystem
from fem_epi.models.model import Model
from fem_epi.operators.transport.diffusion import Diffusion
from fem_epi.operators.transport.movement import Movement

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

Names = Setting[str | Sequence[str], list[str]]
# Columns, fields and arrays that results have already.
IN_RESULTS = {
    *("time", "times", "age", "ages", "age_weights", "mass", "z", "prevalence", "incidence", "densities"),
    *("front_position", "arrival_time", "leading_mode"),
}


def _table(value: Any, key: str, data: Data) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table by name, not {value!r}")
    return dict(value)


def _list(value: Any, key: str, data: Data) -> Any:
    if not isinstance(value, Mapping | list | tuple):
        raise InputError(f'must be a list, as in [{{ flow = "S -> R", share = 0.8, age = 1 }}], not {value!r}')
    return value


class Compartments(Model):
    """Hosts `u_c(t, a, x)` in any compartments c, with or without age:

        u_c,t + u_c,a = div(k_c ρ grad(u_c/ρ)) − μ_c u_c + Σ_d r_dc u_d − Σ_d r_cd u_c          u_c(t, 0, x) = B_c

    Without age, B is a source. A rate r is for each host in its source. It may use `t`, `a`, place, `data`, the sums,
    and the compartments or their total `hosts` at the same age and place. Any units serve if they agree: T for time
    and age, L for length and N for hosts.

    A sum is `{"of": names}`, the integral of those compartments over all ages b. It may have a `weight` of t, a and b,
    or `contacts`, a square table that weights the share in each band; and a `kernel` that spreads it over the domain.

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

    compartments: Names = Setting(parts.name_list, "Their names. Hosts are in the first unless told otherwise.")
    infected: Names = Setting(parts.name_list, "The compartments that are empty in the disease-free state.")
    max_age: OptionalNumberSetting = Setting(
        positive, "The age that no host passes. Leave it out for a model without age.", "T", default=None
    )
    period: OptionalNumberSetting = Setting(positive, "Of the rates that follow a season.", "T", default=None)
    diffusion: Setting[Rate, Any] = Setting(
        as_given, "k, of a and place: one value, or a table by name with a `default`.", "L²/T"
    )
    mortality: Setting[Rate, Any] = Setting(as_given, "μ, of t, a and place; likewise.", "1/T", default=0.0)
    density: OptionalRateSetting = Setting(as_given, "ρ, where hosts live. By default 1.", "N/L²", default=None)
    population: OptionalNumberSetting = Setting(positive, "The total that ρ is scaled to.", "N", default=None)
    births: Setting[Rate | None, Any] = Setting(
        as_given,
        "B, of t, place and the sums: for the first compartment, or a table by name. By default it keeps hosts at ρ.",
        "N/(L² T)",
        default=None,
    )
    flows: Setting[Mapping[str, Rate], dict[str, Any]] = Setting(
        _table, 'The rates r, as in `{"S -> I": "3*I/hosts", "I -> death": 2}`.', "1/T"
    )
    sums: Setting[Mapping[str, Mapping[str, Any]], dict[str, Any]] = Setting(
        _table, 'Integrals by name, as in `{"sick": {"of": "I"}}`.', default={}
    )
    pulses: Setting[Sequence[Mapping[str, Any]], Any] = Setting(
        _list, 'Each `{"flow": "S -> R", "share": 0.8}` with an `age`, a `phase` or a `time`.', default=()
    )

    terms: Setting[Mapping[str, Rate], dict[str, Any]] = Setting(
        _table, "Named expressions for any rate to use. Each may use those before it.", default={}
    )

    def _complete(self) -> None:
        self._check_names()
        self._terms = self._read_terms()
        if self.density is not None:
            self._values["density"] = within_limits(self._terms.rate(self.density, "parameters.density", "x"))
        names, age = self.compartments, ["a"] * bool(self.max_age)
        self.integrals = self._sums()
        self.transitions = parts.read_flows(self.flows, names, ["t", *age, "x", *self.sums, *names, HOSTS], self._terms)
        self.diffusions = self._by_compartment("diffusion", [*age, "x"], None)
        self.movements = self._movements()
        self.mortalities = self._by_compartment("mortality", ["t", *age, "x"], 0.0)
        self.newborn = self._read_births()
        self.instants = parts.read_pulses(self.pulses, names, self.max_age, self.period, self._terms)
        self.symbols = {name: symbol(name) for name in (*names, *self.sums)}
        self.symbols[HOSTS] = total(map(symbol, names))
        local = [
            *names,
            HOSTS,
            *(name for name, each in self.integrals.items() if not (each.kernel or each.by_contact)),
        ]
        for_each_host(self.rates, self.density, local)
        for_each_host((self.newborn or {}).values(), self.density and Inhabited(self.density), local)
        self._formulas = {each: as_formula(each, self.symbols) for each in self.rates}
        if self.max_age:
            self._formulas = {each: over_steps(formula) for each, formula in self._formulas.items()}
        screen(self, None)

    @property
    def main_initial(self) -> str:
        return self.infected[0]

    @property
    def _own_fields(self) -> Sequence[str]:
        return self.compartments

    @property
    def rates(self) -> list[Coefficient]:
        """All that was given as a rate, a share or a weight, but for the density."""
        flows, shares = [each.rate for each in self.transitions], [each.share for each in self.instants]
        moving = [rate for each in self.movements.values() for rate in each.rates.values()]
        by_name = [*moving, *self.mortalities.values(), *(self.newborn or {}).values()]
        return list(dict.fromkeys([*flows, *by_name, *shares, *(each.weight for each in self.integrals.values())]))

    def formula(self, rate: Coefficient) -> Formula:
        """Of one of the `rates`, in symbols that are named as the compartments and the sums are."""
        return self._formulas[rate]

    def infects(self, flow: Flow | parts.Pulse) -> bool:
        """Whether those who take it are new infections."""
        return flow.target in self.infected and flow.source not in self.infected

    def density_scale(self, space: "Space | None") -> float:
        """The factor on `density` that gives the `population`."""
        if space is None:
            if self.population:
                raise InputError("needs a mesh to be spread over; give one, or a density", "parameters.population")
            return 1.0
        hosts = float((space.mass * (self.density(space.sites)[:, 0] if self.density else 1)).sum())
        if not hosts:
            raise InputError("is 0 everywhere, so there are no hosts; check it against the mesh", "parameters.density")
        return (self.population or hosts) / hosts

    def on(self, space: "Space | None") -> HostSystem:
        """A model without age, as a reaction-diffusion system."""
        return host_system(self, self.density_scale(space))

    def first_pulses(self) -> list[tuple[str, float]]:
        return [(each.share.key.removesuffix(".share"), each.at) for each in self.instants if each.moment != "age"]

    def notes(self) -> list[str]:
        notes = doubled_sources(self.transitions, self.infected)
        if self.newborn is None and any(each.depends_on("x") for each in self.mortalities.values()):
            notes.append(
                "mortality varies in space and births are left out, so births make up for it and it thins nothing; "
                f'write a cull as a flow "{self.compartments[0]} -> death", or give births'
            )
        if self.newborn is not None and self.population:
            notes.append("with births given, population only sets where the search for the hosts starts")
        read = {name for each in self.rates for name in each.variables}
        notes += [f"no rate uses the sum {name!r}" for name in self.sums if name not in read]
        notes += [f"no rate uses the term {name!r}" for name in self.terms if name not in self._terms.used]
        infections = [each.rate for each in self.transitions if self.infects(each)]
        if self.max_age and infections and not any(each.variables & set(self.sums) for each in infections):
            notes.append(
                f"hosts infect only those of their own age, as in {infections[0].key}; for all ages use a sum, "
                f'such as sick = {{ of = "{self.infected[-1]}" }}'
            )
        return super().notes() + notes

    def _read_terms(self) -> Terms:
        terms, state = Terms(self.data), [*self.compartments, HOSTS, *self.sums]
        for name, given in self.terms.items():
            with blame(key := f"parameters.terms.{name}"):
                parts.require_name(name, [*state, *self.data])
            terms.add(name, given, key, ["t", *"ab" * bool(self.max_age), "x", *state])
        return terms

    def _sums(self) -> dict[str, parts.Sum]:
        aged = bool(self.max_age)
        return {name: parts.read_sum(name, self.sums, self.compartments, aged, self._terms) for name in self.sums}

    def _movements(self) -> dict[str, Movement]:
        """How each compartment moves on a mesh. The engines learn it from here alone."""
        return {name: Diffusion(rate) for name, rate in self.diffusions.items()}

    def _check_names(self) -> None:
        taken = {*IN_RESULTS, *self.data} | ({"infected"} if self.infected != ["infected"] else set())
        with blame("parameters.compartments"):
            for name in self.compartments:
                parts.require_name(name, taken)
        with blame("parameters.infected"):
            for name in self.infected:
                parts.require_compartment(name, self.compartments)
            if self.compartments[0] in self.infected:
                raise InputError(
                    f"has {self.compartments[0]!r}, which hosts start in; list an uninfected compartment first"
                )
        if HOSTS in self.data:
            raise InputError("is the name of the total of the compartments; rename it", f"data.{HOSTS}")

    def _names_in(self, part: str, *others: str) -> Mapping[str, Any] | None:
        """The table by compartment, if that is what the key holds, and not an entry as in `[data]`."""
        given = self._values[part]
        if not isinstance(given, Mapping) or set(given) & {"table", *MAP_KEYS} - set(self.compartments):
            return None
        for name in given:
            with blame(f"parameters.{part}"):
                parts.require_compartment(name, self.compartments, *others)
        return given

    def _by_compartment(self, part: str, variables: list[str], default: float | None) -> dict[str, Coefficient]:
        key, table = f"parameters.{part}", self._names_in(part, "default")
        if table is None:
            return dict.fromkeys(self.compartments, self._terms.rate(self._values[part], key, variables))
        table = ({} if default is None else {"default": default}) | dict(table)
        rates = {name: self._terms.rate(given, f"{key}.{name}", variables) for name, given in table.items()}
        for name in self.compartments:
            if name not in rates and "default" not in rates:
                raise InputError(f"has no value for {name!r}; add one, or a default", key)
        return {name: rates.get(name) or rates["default"] for name in self.compartments}

    def _read_births(self) -> dict[str, Coefficient] | None:
        if self.births is None:
            return None
        table, variables = self._names_in("births"), ["t", "x", *self.sums, *self.compartments, HOSTS]
        births = {
            name: self._terms.rate(given, "parameters.births" + f".{name}" * (table is not None), variables)
            for name, given in ({self.compartments[0]: self.births} if table is None else table).items()
        }
        for each in births.values() if self.max_age else ():
            for name in sorted(each.variables & {*self.compartments, HOSTS}):
                cure = f'declare a sum, such as parents = {{ of = "{name}" }}, and use that'
                raise InputError(f"cannot depend on {name}, which is a density at one age; {cure}", each.key)
        return births
