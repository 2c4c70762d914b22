"""Reads the flows, sums and pulses of a declaration, and checks each as it is read."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.data.named import Data
from fem_epi.data.settings import not_negative
from fem_epi.models.compartments.names import (
    Scope,
    flow_ends,
    flow_name,
    name_list,
    require_compartment,
    require_name,
)
from fem_epi.models.compartments.stays import Stay, is_stay, read_stay
from fem_epi.models.compartments.system import Flow, Pulse, Sum
from fem_epi.operators.coupling.dispersal import Dispersal

MOMENTS = ("age", "phase", "time")
# The key and the value of each flow, by its source and its target.
GivenFlows = dict[tuple[str, str | None], tuple[str, Any]]


def flows_by_ends(given: Mapping[str, Any], compartments: Collection[str]) -> GivenFlows:
    flows: GivenFlows = {}
    for text, value in given.items():
        with blame(key := f"parameters.flows.{text}"):
            if (ends := flow_ends(text, compartments)) in flows:
                raise InputError("is given twice; add the two rates in one expression")
        flows[ends] = key, value
    return flows


def read_flows(given: GivenFlows, scope: Scope) -> tuple[list[Flow], dict[str, Stay]]:
    """Those that have a rate, and the stay of each compartment that has one."""
    flows, endings = [], dict[str, dict[str | None, tuple[str, Any]]]()
    for (source, target), (key, value) in given.items():
        if is_stay(value):
            endings.setdefault(source, {})[target] = key, value
        else:
            flows.append(Flow(source, target, scope.of_anything(value, key, [source]), flow_name(source, target)))
    return flows, {source: read_stay(source, each, scope) for source, each in endings.items()}


def read_sum(name: str, given: Mapping[str, Any], scope: Scope) -> Sum:
    """The sum of that name, among all that are `given`."""
    entry, key, data = given[name], f"parameters.sums.{name}", scope.terms.data
    with blame(key):
        require_name(name, [*scope.homes, *scope.members, *data])
        if not isinstance(entry, Mapping):
            raise InputError('must be a table, as in { of = "I" }')
        refuse_unknown(entry, ("of", "weight", "contacts", "kernel"), key)
        if "of" not in entry:
            raise InputError('does not say what is summed; add of = "I", or of = "hosts"')
        for other in given:
            if other in re.findall(r"\w+", " ".join(str(entry.get(part)) for part in ("of", "weight", "contacts"))):
                whom = "itself" if other == name else f"the sum {other!r}"
                raise InputError(f"depends on {whom}; a sum adds up compartments, with a weight of t, a and b")
        if "contacts" in entry and "weight" in entry:
            raise InputError("has both contacts and a weight; put the factor in the flow's rate")
    members = _members(entry["of"], f"{key}.of", scope)
    if "contacts" in entry:
        homes = list(dict.fromkeys(scope.homes[each] for each in members))
        if len(homes) > 1:
            raise InputError(f"has contacts with both {homes[0]} and {homes[1]}; give each a sum of its own", key)
        if not scope.max_ages[homes[0]]:
            whom = "in a model without age" if len(scope.members) == 1 else f"but the {homes[0]} have no age"
            raise InputError(f"has contacts by age, {whom}; give max_age", key)
    part = "contacts" if "contacts" in entry else "weight"
    variables = ["t", *["a"] * any(scope.max_ages.values())]
    weight = scope.rate(entry.get(part, 1), f"{key}.{part}", members, variables, age="b")
    tables = [datum for datum in weight.data.values() if len(getattr(datum, "axes", ())) == 2]
    if part == "contacts" and not tables:
        cure = 'name one from [data], such as survey = { table = "contacts.csv" }, or use a weight'
        raise InputError(f"must be a square table by age; {cure}", weight.key)
    kernel = Dispersal(entry["kernel"], f"{key}.kernel", data) if "kernel" in entry else None
    return Sum(tuple(members), weight, part == "contacts", kernel)


def _members(given: Any, key: str, scope: Scope) -> list[str]:
    """A population's name stands for all its compartments."""
    with blame(key):
        names = name_list(given, key, {})
        for name in names:
            require_compartment(name, scope.homes, *scope.members)
    whole = [each for name in names for each in scope.members.get(name, ())]
    return list(dict.fromkeys([*whole, *(name for name in names if name in scope.homes)]))


def read_pulses(given: Any, period: float | None, scope: Scope) -> list[Pulse]:
    """An entry may list several ages, phases or times."""
    pulses, data = [], scope.terms.data
    for entry in [given] if isinstance(given, Mapping) else given:
        if not isinstance(entry, Mapping) or not {"flow", "share"} <= set(entry):
            example = '{ flow = "S -> R", share = 0.8, age = 1 }'
            raise InputError(f"each needs a flow and a share, as in {example}, not {entry!r}", "parameters.pulses")
        with blame(key := f"parameters.pulses.{entry['flow']}"):
            refuse_unknown(entry, ("flow", "share", *MOMENTS), key)
            ends, moments = flow_ends(entry["flow"], scope.homes), [each for each in MOMENTS if each in entry]
            if len(moments) != 1:
                raise InputError("needs just one of age, phase and time; its share may depend on t or a as well")
        moment, max_age = moments[0], scope.max_age_of(ends[0])
        share = scope.terms.rate(entry["share"], f"{key}.share", "tax" if max_age else "tx", (0, 1))
        with blame(f"{key}.{moment}"):
            listed = entry[moment] if isinstance(entry[moment], list | tuple) else [entry[moment]]
            instants = [_moment(moment, each, max_age, period, data) for each in listed]
        pulses += [Pulse(*ends, share, moment, at, flow_name(*ends)) for at in instants]
    return pulses


def _moment(moment: str, given: Any, max_age: float | None, period: float | None, data: Data) -> float:
    at = not_negative(given, "", data)
    if moment == "age":
        if max_age is None:
            raise InputError("needs a model with age; give max_age, or use phase or time")
        if at >= max_age:
            raise InputError(f"is {at:g}, which no host reaches; it must be below max_age = {max_age:g}")
    if moment == "phase":
        if period is None:
            raise InputError("needs a period; give one, or use time for a single pulse")
        if at > period:
            raise InputError(f"is {at:g}, but must lie within the period of {period:g}")
        return at % period
    return at
