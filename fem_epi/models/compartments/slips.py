"""Warnings about what a declaration may say by mistake, such as a flow that has its source as a factor."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.data.expressions.expression import _parse
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.models.compartments.system import Flow, FlowSystem, Population


def likely_slips(system: FlowSystem) -> list[str]:
    notes = _doubled_sources(system)
    notes += [note for each in system.populations.values() for note in _slips_of(each, system)]
    read = {name for each in system.rates for name in each.variables}
    declared = [name for name in system.integrals if name in system.symbols]
    return notes + [f"no rate uses the sum {name!r}" for name in declared if name not in read]


def idle_visits(system: FlowSystem, sums: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """It takes both commuters and a sum that is formed among those present."""
    visited = [name for name, each in sums.items() if each.get("visits")]
    commuters = {each: each.commuting.visits for each in system.populations.values() if each.commuting}
    if not commuters:
        return [f"parameters.sums.{name}.visits has no effect, since no population has visits" for name in visited]
    cure = 'sum has visits = true, as in met = { of = "I", per = "hosts", visits = true }'
    if not visited:
        return [f"{each.key} has no effect, since no {cure}" for each in commuters.values()]
    rates = [*((each.source, each.rate) for each in system.transitions), *system.mortalities.items()]
    involved = {name for name, rate in rates if rate.variables & set(visited)}
    involved |= {name for each in visited for name in system.integrals[each].reads}
    return [
        f"{visits.key} has no effect, since no sum with visits = true counts the {each.name} or acts on them"
        for each, visits in commuters.items()
        if not involved & set(each.compartments)
    ]


def _slips_of(population: Population, system: FlowSystem) -> list[str]:
    names, notes = population.compartments, []
    whose = "" if population is system.hosts else f" of the {population.name}"
    if population.has_default_births and any(system.mortalities[name].depends_on("x") for name in names):
        notes.append(
            f"mortality{whose} varies in space and births are left out, so births make up for it and it thins nothing; "
            f'write a cull as a flow "{system.declared(names[0])} -> death", or give births'
        )
    born = [rate.key for name, rate in (system.newborn or {}).items() if name in names]
    if population.pyramid and len(born) == 1 and born[0] == f"{population.key}.births":
        notes.append(f"the pyramid sets the number of births{whose}, so {born[0]} has no effect")
    if not (population.has_default_births or population.pyramid) and population.size:
        notes.append(
            f"with births{whose} given, population only sets where the search for the {population.name} starts"
        )
    infections = [each.rate for each in system.transitions if system.infects(each) and each.source in names]
    own = {population.name, *map(system.declared, names)}
    reads = {name for each in infections for name in each.variables & set(system.symbols)}
    if population.max_age and reads and reads <= own:
        sick = [system.declared(name) for name in system.infected if name in names]
        notes.append(
            f"{population.name} infect only those of their own age, as in {infections[0].key}; for all ages use a sum, "
            f'such as sick = {{ of = "{(sick or sorted(reads))[-1]}" }}'
        )
    return notes


def _doubled_sources(system: FlowSystem) -> list[str]:
    """A warning for each. Deaths of the uninfected may well be from crowding, so they get one only beside others."""
    flows = {Flow(system.declared(each.source), each.target, each.rate): 0 for each in system.transitions if each.name}
    found = {flow: cure for flow in flows if flow.source in flow.rate.variables and (cure := _cure(flow))}
    if all(flow.target is None and system.stages[flow.source][0] not in system.infected for flow in found):
        return []
    return [
        f"{flow.rate.key} has its source {flow.source} as a factor, but a rate is for each host in its source, so the "
        f"flow counts {flow.source} twice; unless that is meant, {cure}"
        for flow, cure in found.items()
    ]


def _cure(flow: Flow) -> str | None:
    rate = flow.rate
    if not isinstance(rate.given, str):
        return f"leave the factor {flow.source} out of the function" if _is_proportional(rate, flow.source) else None
    tree = _without(_parse(rate.given, [*rate.names, *rate.data]), flow.source)
    if tree is None:
        return None
    text = re.sub(r" (\*\*|\*|/) ", lambda sign: sign[1].replace("**", "^"), ast.unparse(tree))
    return f'write "{text}"'


def _without(tree: ast.expr, name: str) -> ast.expr | None:
    """Divided by that name, or None if it is no factor."""
    match tree:
        case ast.Name(id=found) if found == name:
            return ast.Constant(1)
        case ast.BinOp(left, ast.Mult(), right):
            if first := _without(left, name):
                return _product(first, right)
            if second := _without(right, name):
                return _product(left, second)
        case ast.BinOp(left, ast.Div(), right) if first := _without(left, name):
            return ast.BinOp(first, ast.Div(), right)
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            if (first := _without(left, name)) and (second := _without(right, name)):
                return ast.BinOp(first, sign, second)
    return None


def _product(left: ast.expr, right: ast.expr) -> ast.expr:
    factors = [each for each in (left, right) if not (isinstance(each, ast.Constant) and each.value == 1)]
    return ast.BinOp(left, ast.Mult(), right) if len(factors) == 2 else (factors or [left])[0]


def _is_proportional(rate: Coefficient, name: str) -> bool:
    """Of a Python function, with its other arguments held."""
    sizes = np.array([[0.1, 0.2, 0.7]])
    try:
        values = rate.unchecked(None, **dict.fromkeys(rate.variables - {"x"}, np.full((1, 1), 0.37)) | {name: sizes})
    except InputError:
        return False  # It needs a place.
    return bool(values.all() and np.allclose(values / sizes, values.flat[0] / sizes.flat[0], rtol=1e-9, atol=0))
