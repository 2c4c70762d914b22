"""From the keys of a declaration to its `FlowSystem`."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Protocol, TypeVar

from fem_epi.core.errors import InputError, blame
from fem_epi.core.populations import OF_EACH, of_population
from fem_epi.data.expressions.formula import symbol, total
from fem_epi.data.named import Data
from fem_epi.data.rates.hosts import Inhabited, for_each_host
from fem_epi.data.rates.mixing import over_steps
from fem_epi.data.rates.translation import as_formula
from fem_epi.data.settings import within_limits
from fem_epi.models.compartments import parts
from fem_epi.models.compartments.counts import read_counts
from fem_epi.models.compartments.names import SINCE, Scope, require_compartment, require_name
from fem_epi.models.compartments.populations import PopulationKeys, PopulationRates
from fem_epi.models.compartments.stays import is_stay
from fem_epi.models.compartments.sums import FormedSums, read_sum
from fem_epi.models.compartments.system import HOSTS, Flow, FlowSystem, Population, Pulse
from fem_epi.models.compartments.terms import Terms

Value = TypeVar("Value")
# Columns, fields and arrays that results have already.
IN_RESULTS = {
    *("time", "times", "age", "ages", "age_weights", "mass", "z", "prevalence", "incidence", "densities"),
    *("front_position", "arrival_time", "leading_mode"),
}


class SharedKeys(Protocol):
    """The keys that serve all populations."""

    @property
    def infected(self) -> list[str]: ...

    @property
    def period(self) -> float | None: ...

    @property
    def flows(self) -> Mapping[str, Any]: ...

    @property
    def sums(self) -> Mapping[str, Any]: ...

    @property
    def pulses(self) -> Any: ...

    @property
    def counts(self) -> Mapping[str, Any]: ...

    @property
    def terms(self) -> Mapping[str, Any]: ...

    @property
    def data(self) -> Data: ...


def read_system(keys: SharedKeys, populations: Mapping[str, PopulationKeys], terms: Terms) -> FlowSystem:
    """The hosts are the first of the `populations`."""
    _check_names(keys, populations)
    given_flows = parts.flows_by_ends(keys.flows, [name for each in populations.values() for name in each.compartments])
    scope = _scope(keys, populations, given_flows, terms)
    sums = {name: read_sum(name, keys.sums, scope) for name in keys.sums}
    scope.sums_by_age = {name for name, each in sums.items() if each.follows_age}
    flows, stays = parts.read_flows(given_flows, scope)
    own = {name: PopulationRates(name, each, scope) for name, each in populations.items()}

    stages = {name: stays[name].stages if name in stays else [name] for name in scope.homes}
    entries: dict[str | None, str | None] = {None: None} | {name: each[0] for name, each in stages.items()}

    def staged(names: Sequence[str]) -> list[str]:
        return [stage for name in names for stage in stages[name]]

    def for_stages(tables: list[dict[str, Value]]) -> dict[str, Value]:
        return {stage: value for table in tables for name, value in table.items() for stage in stages[name]}

    transitions = [
        replace(each, source=stage, target=entries[each.target]) for each in flows for stage in stages[each.source]
    ]
    transitions += [flow for stay in stays.values() for flow in stay.flows(entries, scope)]
    homes = {
        name: _population(name, each, own[name], stages, keys.infected, terms) for name, each in populations.items()
    }
    formed = FormedSums(sums, stages, list(homes.values()))
    mortalities = for_stages([each.mortalities for each in own.values()])
    for name, rate in mortalities.items():
        # To an engine, deaths that follow the state are a flow.
        if rate.variables & set(scope.state):
            transitions.append(Flow(name, None, copy(rate) if rate.variables & formed.visited else rate))
            mortalities[name] = rate.as_constant(0.0)
    births = [each.births for each in own.values() if each.births is not None]
    system = FlowSystem(
        populations=homes,
        stages=stages,
        infected=staged(keys.infected),
        period=keys.period,
        transitions=transitions,
        clocks={name: stay.clock(entries) for name, stay in stays.items() if stay.after},
        means={name: stay.mean for name, stay in stays.items() if stay.mean},
        shares={name: [each.rate for each in stay.exits] for name, stay in stays.items()},
        integrals=formed.integrals,
        instants=[
            replace(each, source=stage, target=entries[each.target])
            for each in parts.read_pulses(keys.pulses, keys.period, scope)
            for stage in stages[each.source]
        ]
        + [
            Pulse(name, None, share, "age", age)
            for each in homes.values()
            for age, share in (each.pyramid.steps.items() if each.pyramid else ())
            for name in each.compartments
        ],
        diffusions=for_stages([each.diffusions for each in own.values()]),
        movements=for_stages([each.movements for each in own.values()]),
        mortalities=mortalities,
        newborn={stages[name][0]: rate for table in births for name, rate in table.items()} if births else None,
        data=keys.data,
        symbols=formed.symbols
        | {name: total(map(symbol, each)) for name, each in stages.items()}
        | {name: total(map(symbol, staged(each))) for name, each in scope.members.items()},
    )
    system.counts.update(read_counts(keys.counts, system, scope, IN_RESULTS))
    for population in system.populations.values():
        _add_formulas(system, population, scope.members[population.name], formed)
    return system


def _check_names(keys: SharedKeys, populations: Mapping[str, PopulationKeys]) -> None:
    if HOSTS in keys.data:
        raise InputError("is the name of the total of the compartments; rename it", f"data.{HOSTS}")
    taken = {*IN_RESULTS, *keys.data} | ({"infected"} if keys.infected != ["infected"] else set())
    homes: dict[str, str] = {}
    for home, each in list(populations.items())[1:]:
        own = {of_population(name, home) for name in (*OF_EACH[1:], "ages", "age_weights", "age_edges", "age_fields")}
        sick = [name for name in each.compartments if name in keys.infected]
        taken |= own - set(sick if sick == [of_population("infected", home)] else ())
    for home, each in populations.items():
        if home != HOSTS:
            with blame(each.section):
                require_name(home, [*taken, *homes, "infected"])
        with blame(f"{each.section}.compartments"):
            for name in each.compartments:
                if name in homes:
                    raise InputError(f"has {name!r}, as the {homes[name]} do; give each compartment a name of its own")
                require_name(name, [*taken, *populations])
                homes[name] = home
    with blame("parameters.infected"):
        for name in keys.infected:
            require_compartment(name, homes)
        for home, each in populations.items():
            first = each.compartments[0]
            if first in keys.infected and (home == HOSTS or set(each.compartments) - set(keys.infected)):
                raise InputError(f"has {first!r}, which {home} start in; list an uninfected compartment first")


def _scope(keys: SharedKeys, populations: Mapping[str, PopulationKeys], flows: parts.GivenFlows, terms: Terms) -> Scope:
    """With the terms read."""
    members = {name: each.compartments for name, each in populations.items()}
    declared = {*members, *(name for each in members.values() for name in each), *keys.sums, *keys.data}
    scope = Scope(
        members,
        {name: each.max_age for name, each in populations.items()},
        keys.sums,
        {source for (source, _), (_, value) in flows.items() if is_stay(value) and "after" in value},
        terms,
        has_own_since=SINCE in {*declared, *keys.terms},
    )
    ages = [*"ab" * any(scope.max_ages.values()), *scope.since * bool(scope.clocked)]
    for name, given in keys.terms.items():
        with blame(key := f"parameters.terms.{name}"):
            require_name(name, declared)
        terms.add(name, given, key, ["t", *ages, "x", *scope.state])
    return scope


def _population(
    name: str,
    keys: PopulationKeys,
    rates: PopulationRates,
    stages: Mapping[str, list[str]],
    infected: list[str],
    terms: Terms,
) -> Population:
    starts_empty = set(keys.compartments) <= set(infected)
    if starts_empty and keys.population:
        fault = (
            f"cannot be met, since all the {name} are infected and so start empty; give their densities in [initial]"
        )
        raise InputError(fault, f"{keys.section}.population")
    given = keys.given.get("density")
    density = None if given is None else within_limits(terms.rate(given, f"{keys.section}.density", "x"))
    return Population(
        name,
        keys.section,
        [stage for each in keys.compartments for stage in stages[each]],
        keys.max_age,
        density,
        keys.population,
        has_default_births=rates.births is None and not starts_empty,
        starts_empty=starts_empty,
        has_movement=rates.has_movement,
        commuting=rates.commuting(stages, density),
        pyramid=rates.pyramid,
    )


def _add_formulas(system: FlowSystem, population: Population, declared: Sequence[str], sums: FormedSums) -> None:
    """Where a density jumps within a cell, a rate is averaged over those of that population who live there."""
    names, density = population.compartments, population.density
    own_sums = [
        name
        for name, each in system.integrals.items()
        if each.power == 1 and not each.kernel and set(each.of) <= set(names)
    ]
    rates, local = system.rates_of(names), [*declared, population.name, *own_sums]
    rates += [
        share for each in system.counts.values() if each.population == population.name for share in each.shares.values()
    ]
    for_each_host(rates, density, local)
    born = [rate for name, rate in (system.newborn or {}).items() if name in names]
    for_each_host(born, density and Inhabited(density), local)
    sources = {each.rate: each.source for each in system.transitions}
    for rate in rates:
        formula = as_formula(rate, system.symbols | (sums.met_by(sources[rate], rate) if rate in sources else {}))
        system.formulas[rate] = over_steps(formula) if system.has_cohorts else formula
    if population.pyramid:
        newborn, whole = as_formula(population.pyramid.newborn, {}), total(map(system.formula, born))
        for rate in born:
            system.formulas[rate] = newborn * (system.formula(rate) / whole if len(born) > 1 else 1.0)
