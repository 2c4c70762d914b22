"""`counts`: those who pass through some flows and pulses, or a share of them."""

from collections.abc import Iterator, Mapping
from typing import Any

from fem_epi.core.errors import InputError, blame, refuse_unknown, suggest
from fem_epi.core.populations import CASES
from fem_epi.models.compartments.names import Scope, flow_ends, flow_name, require_name
from fem_epi.models.compartments.system import Count, FlowSystem

EXAMPLE = '{ flow = "E -> I", share = 0.3 }'
# The columns that the tables by region have beside the counts.
IN_TABLES = {
    *("region", "area", "to", "date", "from_date", "to_date", "age_from", "age_to", "infected", "peak_infected"),
    *("peak_time", "peak_date", "first_cases_time", "first_cases_date", "arrival_date"),
}


def read_counts(given: Mapping[str, Any], system: FlowSystem, scope: Scope, taken: set[str]) -> dict[str, Count]:
    """A count stands in no expression, so it may have the name of a datum, a term or a sum."""
    counts = {}
    known = [each.name for each in system.transfers if each.name]
    for name, entries in given.items():
        with blame(key := f"parameters.counts.{name}"):
            if name == CASES:
                raise InputError("is the count of all new infections, which is always there; give this another name")
            require_name(name, {*taken, *IN_TABLES, *scope.homes, *scope.members})
            shares, homes = {}, set()
            for text, share in _flows(entries, key):
                source, target = flow_ends(text, scope.homes)
                if (flow := flow_name(source, target)) not in known:
                    dying = " (deaths by `mortality` are no flow)" * (target is None)
                    raise InputError(f"no flow or pulse is {flow!r}{dying}; {suggest(flow, dict.fromkeys(known))}")
                if flow in shares:
                    raise InputError(f"lists {flow!r} twice; give each once")
                variables = ["t", *["a"] * bool(scope.max_age_of(source)), "x"]
                shares[flow] = scope.terms.rate(share, f"{key}.share", variables, (0, 1))
                homes.add(scope.homes[source])
            if len(homes) > 1:
                raise InputError(f"adds up the {' and the '.join(sorted(homes))}; give each a count of its own")
            counts[name] = Count(homes.pop(), shares)
    return counts


def _flows(entries: Any, key: str) -> Iterator[tuple[Any, Any]]:
    """Each flow with its share. A bare flow is counted whole."""
    for entry in _listed(entries):
        entry = {"flow": entry} if isinstance(entry, str) else entry
        if isinstance(entry, Mapping):
            refuse_unknown(entry, ("flow", "share"), key)
        if not isinstance(entry, Mapping) or "flow" not in entry:
            raise InputError(f"must say which flow is counted, as in {EXAMPLE}")
        yield from ((text, entry.get("share", 1)) for text in _listed(entry["flow"]))


def _listed(value: Any) -> list[Any]:
    if isinstance(value, list | tuple) and not value:
        raise InputError(f"counts nothing; name a flow, as in {EXAMPLE}")
    return list(value) if isinstance(value, list | tuple) else [value]
