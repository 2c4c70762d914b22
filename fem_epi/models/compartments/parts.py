"""The parts of a declaration: names, flows, sums and pulses, each checked as it is read."""

import keyword
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from fem_epi.core.errors import InputError, blame, refuse_unknown, suggest
from fem_epi.data.expressions.expression import CONSTANTS, FUNCTIONS
from fem_epi.data.expressions.formula import Formula
from fem_epi.data.maps.sites import COORDINATES
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import not_negative
from fem_epi.models.compartments.terms import Terms
from fem_epi.operators.coupling.dispersal import Dispersal
from fem_epi.operators.transport.movement import Movement

DEATH, HOSTS = "death", "hosts"
ARROW = re.compile(r"\s*(?:-+>|=>|→)\s*")
IN_EXPRESSIONS = {"t", "a", "b", DEATH, HOSTS, "default", *COORDINATES, *CONSTANTS, *FUNCTIONS}
MOMENTS = ("age", "phase", "time")


@dataclass(frozen=True)
class Flow:
    """Each host in `source` goes to `target` at this rate. A target of None is death."""

    source: str
    target: str | None
    rate: Coefficient


@dataclass(frozen=True)
class Sum:
    """An integral over the ages of the compartments `of`. With `by_contact` its weight is a table of contacts."""

    of: tuple[str, ...]
    weight: Coefficient
    by_contact: bool
    kernel: Dispersal | None


@dataclass(frozen=True)
class Pulse:
    """A `share` of `source` goes to `target` when the `moment` (the age, the phase or the time) is `at`."""

    source: str
    target: str | None
    share: Coefficient
    moment: str
    at: float


class Declaration(Protocol):
    """The parts of a whole model, as `Compartments` has read them."""

    transitions: list[Flow]
    integrals: dict[str, Sum]
    instants: list[Pulse]
    diffusions: dict[str, Coefficient]
    movements: dict[str, Movement]
    mortalities: dict[str, Coefficient]
    newborn: dict[str, Coefficient] | None
    symbols: dict[str, Formula]

    @property
    def compartments(self) -> list[str]: ...

    @property
    def infected(self) -> list[str]: ...

    @property
    def max_age(self) -> float | None: ...

    @property
    def period(self) -> float | None: ...

    @property
    def density(self) -> Coefficient | None: ...

    def formula(self, rate: Coefficient) -> Formula: ...

    def infects(self, flow: Flow | Pulse) -> bool: ...


def require_name(name: Any, taken: Iterable[str]) -> None:
    if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name) or name.startswith("_"):
        raise InputError(f"{name!r} cannot stand in an expression; start with a letter, and use no spaces or symbols")
    if name in IN_EXPRESSIONS or name in taken:
        raise InputError(f"{name!r} means something else already; rename it")


def name_list(value: Any, key: str, data: Data) -> list[str]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, Sequence) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'must be a list of names, as in ["S", "I"], not {value!r}')
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"lists {name!r} twice; give each once")
    return list(names)


def require_compartment(name: Any, compartments: Sequence[str], *others: str) -> None:
    if name not in (*compartments, *others):
        alike = [each for each in compartments if each.casefold() == str(name).casefold()]
        cure = f"did you mean {alike[0]!r}?" if alike else suggest(name, [*compartments, *others])
        raise InputError(f"{name!r} is not a compartment; {cure}")


def flow_ends(text: Any, compartments: Sequence[str]) -> tuple[str, str | None]:
    ends = ARROW.split(text.strip()) if isinstance(text, str) else []
    if len(ends) != 2:
        raise InputError(f'{text!r} is not a flow; write one arrow, as in "S -> I" or "I -> death"')
    require_compartment(ends[0], compartments)
    require_compartment(ends[1], compartments, DEATH)
    if ends[0] == ends[1]:
        raise InputError(f"{text!r} leads back to its source; name another target")
    return ends[0], None if ends[1] == DEATH else ends[1]


def read_flows(given: Mapping[str, Any], compartments: Sequence[str], variables: list[str], terms: Terms) -> list[Flow]:
    flows: dict[tuple[str, str | None], Flow] = {}
    for text, rate in given.items():
        with blame(key := f"parameters.flows.{text}"):
            if (ends := flow_ends(text, compartments)) in flows:
                raise InputError("is given twice; add the two rates in one expression")
            flows[ends] = Flow(*ends, terms.rate(rate, key, variables))
    return list(flows.values())


def read_sum(name: str, given: Mapping[str, Any], compartments: Sequence[str], has_age: bool, terms: Terms) -> Sum:
    """The sum of that name, among all that are `given`."""
    entry, key, data = given[name], f"parameters.sums.{name}", terms.data
    with blame(key):
        require_name(name, [*compartments, *data])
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
        if "contacts" in entry and not has_age:
            raise InputError("has contacts by age, in a model without age; give max_age")
    with blame(f"{key}.of"):
        members = name_list(entry["of"], key, data)
        for member in members:
            require_compartment(member, compartments, HOSTS)
    part = "contacts" if "contacts" in entry else "weight"
    weight = terms.rate(entry.get(part, 1), f"{key}.{part}", "tab" if has_age else "t")
    tables = [datum for datum in weight.data.values() if len(getattr(datum, "axes", ())) == 2]
    if part == "contacts" and not tables:
        cure = 'name one from [data], such as survey = { table = "contacts.csv" }, or use a weight'
        raise InputError(f"must be a square table by age; {cure}", weight.key)
    kernel = Dispersal(entry["kernel"], f"{key}.kernel", data) if "kernel" in entry else None
    return Sum(tuple(compartments if HOSTS in members else members), weight, part == "contacts", kernel)


def read_pulses(
    given: Any, compartments: Sequence[str], max_age: float | None, period: float | None, terms: Terms
) -> list[Pulse]:
    """An entry may list several ages, phases or times."""
    pulses, data = [], terms.data
    for entry in [given] if isinstance(given, Mapping) else given:
        if not isinstance(entry, Mapping) or not {"flow", "share"} <= set(entry):
            example = '{ flow = "S -> R", share = 0.8, age = 1 }'
            raise InputError(f"each needs a flow and a share, as in {example}, not {entry!r}", "parameters.pulses")
        with blame(key := f"parameters.pulses.{entry['flow']}"):
            refuse_unknown(entry, ("flow", "share", *MOMENTS), key)
            ends, moments = flow_ends(entry["flow"], compartments), [each for each in MOMENTS if each in entry]
            if len(moments) != 1:
                raise InputError("needs just one of age, phase and time; its share may depend on t or a as well")
        moment = moments[0]
        share = terms.rate(entry["share"], f"{key}.share", "tax" if max_age else "tx", (0, 1))
        with blame(f"{key}.{moment}"):
            listed = entry[moment] if isinstance(entry[moment], list | tuple) else [entry[moment]]
            pulses += [Pulse(*ends, share, moment, _moment(moment, each, max_age, period, data)) for each in listed]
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
