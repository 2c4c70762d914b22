"""Where a run of hosts starts: settled, with all measures long in force, or with everybody susceptible."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from fem_epi.core.arrays import Array
from fem_epi.core.errors import blame
from fem_epi.data.settings import choice
from fem_epi.models.compartments.system import Flow, FlowSystem, Population, Pulse

KEY, SETTLED, SUSCEPTIBLE = "start", "settled", "susceptible"
# A run says so if more than this share of its hosts start outside the first compartment by themselves.
NOTED = 0.01
# Fewer than this share of the hosts are nobody.
NOBODY = 1e-6
System = TypeVar("System", bound=FlowSystem)


def read_start(model: FlowSystem, initial: Mapping[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """The start that `[initial]` names, if it does, and the shares in it. A compartment may be called `start` too."""
    given = initial.get(KEY)
    is_named = isinstance(given, str) and given in (SETTLED, SUSCEPTIBLE)
    if KEY not in initial or (KEY in model.stages and not is_named):
        return None, dict(initial)
    with blame(f"initial.{KEY}"):
        start = choice(SETTLED, SUSCEPTIBLE)(given, f"initial.{KEY}", model.data)
    return start, {name: share for name, share in initial.items() if name != KEY}


def with_a_choice(model: FlowSystem) -> list[Population]:
    """The populations that may start susceptible: the hosts, and those whose first compartment can be infected.

    What leaves the first compartment of another, such as larvae, is its life cycle and no measure.
    """
    exposed = exposed_compartments(model)
    return [each for each in model.populations.values() if each is model.hosts or each.compartments[0] in exposed]


def exposed_compartments(model: FlowSystem) -> set[str]:
    """Those that new infections are taken from."""
    return {each.source for each in model.transfers if model.infects(each)}


def has_given_births(model: FlowSystem, population: Population) -> bool:
    """Other than 0. Those who arrive from the uninfected of another population count as born."""
    own = population.compartments
    inflows = [each for each in (*model.transitions, *model.exits) if each.target in own]
    rates = [each.rate for each in inflows if each.source not in (*own, *model.infected)]
    pulses = [each for each in model.instants if each.target in own and each.moment != "time"]
    rates += [each.share for each in pulses if each.source not in (*own, *model.infected)]
    return any(
        each.constant != 0 for each in (*rates, *(r for name, r in (model.newborn or {}).items() if name in own))
    )


def nobody_is_born(model: FlowSystem, population: Population) -> bool:
    is_mortal = bool(population.max_age) or model.mortalities[population.compartments[0]].constant != 0
    return not (has_given_births(model, population) or (population.has_default_births and is_mortal))


def measures(model: FlowSystem, populations: Sequence[Population] | None = None) -> list[Flow | Pulse]:
    """The flows and pulses that take hosts out of their first compartment without infecting them.

    Deaths are no measure but demography where hosts are born by a rule of their own, and the deaths follow the
    crowding or stand in for a `mortality`. By default they are those of all the populations `with_a_choice`.
    """

    def is_demography(flow: Flow) -> bool:
        is_natural = model.formula(flow.rate).symbols or model.mortalities[flow.source].constant == 0
        return bool(flow.target is None and has_given_births(model, model.home(flow.source)) and is_natural)

    chosen = with_a_choice(model) if populations is None else populations
    firsts = {stage for each in chosen for stage in model.stages[model.declared(each.compartments[0])]}
    flows = [each for each in model.transitions if each.source in firsts and each.rate.constant != 0]
    pulses = [each for each in model.instants if each.name]
    every: list[Flow | Pulse] = [*(each for each in flows if not is_demography(each)), *pulses]
    return [each for each in every if each.source in firsts and not model.infects(each)]


def without_measures(model: System, populations: Sequence[Population] | None = None) -> System:
    dropped = measures(model, populations)
    flows = [each for each in model.transitions if each not in dropped]
    return replace(model, transitions=flows, instants=[each for each in model.instants if each not in dropped])


def notes_on_start(model: FlowSystem, outside: Array, hosts: float, population: Population | None = None) -> list[str]:
    """`outside` has those that settling, and not the user, put in each of the population's stages after the first."""
    population = population or model.hosts
    first, *others = map(model.declared, population.compartments)
    totals = {name: float(outside[[each == name for each in others]].sum()) for name in others if name != first}
    if (share := sum(totals.values())) <= NOTED * hosts or population not in with_a_choice(model):
        return []
    names = [name for name, each in totals.items() if each > NOTED / 10 * hosts]
    return [
        f"{100 * share / hosts:.3g} % of the {population.name} start outside {first}, in {' and '.join(names)}, since "
        f'the run starts settled, as if its flows had always been in force; give initial.{KEY} = "{SUSCEPTIBLE}" to '
        f"start with all {population.name} in {first}"
    ]


def notes_on_long_run(model: FlowSystem) -> list[str]:
    """For the tasks that rest on the disease-free state, where that is far from a population at the outset."""
    notes = []
    for population in (each for each in with_a_choice(model) if nobody_is_born(model, each)):
        own = measures(model, [population])
        names = dict.fromkeys(each.name for each in own if each.name and getattr(each, "moment", "") != "time")
        nobody = "nobody is born" if population is model.hosts else f"no {population.name} are born"
        notes += [
            f"{nobody}, so the disease-free state is what is left after {' and '.join(names)} has acted for ever, "
            f"and r0 is that of this state; for an outbreak among {population.name} who are all still in "
            f'{model.declared(population.compartments[0])}, leave that out, or use task = "evolve" with '
            f'initial.{KEY} = "{SUSCEPTIBLE}"'
        ] * bool(names)
    return notes
