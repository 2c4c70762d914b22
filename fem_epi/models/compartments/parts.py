"""Reads the flows, sums and pulses of a declaration, and checks each as it is read."""

from collections.abc import Collection, Mapping
from typing import Any

from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.data.named import Data
from fem_epi.data.settings import not_negative
from fem_epi.models.compartments.names import (
    Scope,
    flow_ends,
    flow_name,
)
from fem_epi.models.compartments.stays import Stay, is_stay, read_stay
from fem_epi.models.compartments.system import Flow, Pulse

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
            if moment == "age" and not max_age and any(scope.max_ages.values()):
                raise InputError(f"needs age, which the {scope.homes[ends[0]]} do not have; use phase or time")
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
