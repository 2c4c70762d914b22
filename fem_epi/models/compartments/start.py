"""Where a run of hosts starts: settled, with all measures long in force, or with everybody susceptible."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fem_epi.core.arrays import Array
from fem_epi.core.errors import blame
from fem_epi.data.settings import choice
from fem_epi.models.compartments.names import DEATH
from fem_epi.models.compartments.system import Flow, FlowSystem, Pulse

KEY, SETTLED, SUSCEPTIBLE = "start", "settled", "susceptible"
# A run says so if more than this share of its hosts start outside the first compartment by themselves.
NOTED = 0.01


def read_start(model: FlowSystem, initial: Mapping[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """The start that `[initial]` names, if it does, and the shares in it. A compartment may be called `start` too."""
    given = initial.get(KEY)
    is_named = isinstance(given, str) and given in (SETTLED, SUSCEPTIBLE)
    if KEY not in initial or (KEY in model.compartments and not is_named):
        return None, dict(initial)
    with blame(f"initial.{KEY}"):
        start = choice(SETTLED, SUSCEPTIBLE)(given, f"initial.{KEY}", model.data)
    return start, {name: share for name, share in initial.items() if name != KEY}


def nobody_is_born(model: FlowSystem) -> bool:
    if model.newborn is None:
        return not model.max_age and model.mortalities[model.compartments[0]].constant == 0
    return all(each.constant == 0 for each in model.newborn.values())


def measures(model: FlowSystem) -> list[Flow | Pulse]:
    """The flows and pulses that take hosts out of the first compartment without infecting them.

    Deaths are no measure but demography where hosts are born by a rule of their own, and the deaths follow the
    crowding or stand in for a `mortality`.
    """
    first = model.compartments[0]

    def is_demography(flow: Flow) -> bool:
        is_natural = model.formula(flow.rate).symbols or model.mortalities[first].constant == 0
        return bool(flow.target is None and model.newborn and not nobody_is_born(model) and is_natural)

    flows = [each for each in model.transitions if each.rate.constant != 0 and not is_demography(each)]
    every: list[Flow | Pulse] = [*flows, *model.instants]
    return [each for each in every if each.source == first and not model.infects(each)]


def without_measures(model: FlowSystem) -> FlowSystem:
    dropped = measures(model)
    flows = [each for each in model.transitions if each not in dropped]
    return replace(model, transitions=flows, instants=[each for each in model.instants if each not in dropped])


def notes_on_start(model: FlowSystem, outside: Array, hosts: float) -> list[str]:
    """`outside` has the hosts that settling, and not the user, put in each compartment after the first."""
    if outside.sum() <= NOTED * hosts:
        return []
    names = [name for name, each in zip(model.compartments[1:], outside, strict=True) if each > NOTED / 10 * hosts]
    first = model.compartments[0]
    return [
        f"{100 * outside.sum() / hosts:.3g} % of the hosts start outside {first}, in {' and '.join(names)}, since the "
        f'run starts settled, as if its flows had always been in force; give initial.{KEY} = "{SUSCEPTIBLE}" to start '
        f"with all hosts in {first}"
    ]


def notes_on_long_run(model: FlowSystem) -> list[str]:
    """For the tasks that rest on the disease-free state, where that is far from a population at the outset."""
    first = model.compartments[0]
    recurring = [each for each in measures(model) if isinstance(each, Flow) or each.moment != "time"]
    names = dict.fromkeys(f"{first} -> {each.target or DEATH}" for each in recurring)
    if not (names and nobody_is_born(model)):
        return []
    return [
        f"nobody is born, so the disease-free state is what is left after {' and '.join(names)} has acted for ever, "
        f"and r0 is that of this state; for an outbreak among hosts who are all still in {first}, leave that out, or "
        f'use task = "evolve" with initial.{KEY} = "{SUSCEPTIBLE}"'
    ]
