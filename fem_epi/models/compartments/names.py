"""The names of a declaration: which may be declared, and which of them each rate may read."""

import keyword
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from fem_epi.core.errors import InputError, suggest
from fem_epi.data.expressions.expression import CONSTANTS, FUNCTIONS
from fem_epi.data.maps.sites import COORDINATES
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.models.compartments.system import HOSTS
from fem_epi.models.compartments.terms import NOT_NEGATIVE, Terms

DEATH, SINCE = "death", "since"
ARROW = re.compile(r"\s*(?:-+>|=>|→)\s*")
IN_EXPRESSIONS = {"t", "a", "b", DEATH, HOSTS, "default", *COORDINATES, *CONSTANTS, *FUNCTIONS}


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


def require_compartment(name: Any, compartments: Collection[str], *others: str) -> None:
    if name not in (*compartments, *others):
        alike = [each for each in compartments if each.casefold() == str(name).casefold()]
        cure = f"did you mean {alike[0]!r}?" if alike else suggest(name, [*compartments, *others])
        raise InputError(f"{name!r} is not a compartment; {cure}")


def flow_ends(text: Any, compartments: Collection[str]) -> tuple[str, str | None]:
    ends = ARROW.split(text.strip()) if isinstance(text, str) else []
    if len(ends) != 2:
        raise InputError(f'{text!r} is not a flow; write one arrow, as in "S -> I" or "I -> death"')
    require_compartment(ends[0], compartments)
    require_compartment(ends[1], compartments, DEATH)
    if ends[0] == ends[1]:
        raise InputError(f"{text!r} leads back to its source; name another target")
    return ends[0], None if ends[1] == DEATH else ends[1]


def flow_name(source: str, target: str | None) -> str:
    return f"{source} -> {target or DEATH}"


@dataclass
class Scope:
    """`members` has the compartments of each population, and `max_ages` its greatest age if it has age.

    `clocked` are the compartments that are left by `after`. A case that declares its own `since` keeps it.
    """

    members: Mapping[str, Sequence[str]]
    max_ages: Mapping[str, float | None]
    sums: Collection[str]
    clocked: Collection[str]
    terms: Terms
    has_own_since: bool
    # The sums whose weight follows the age of whoever they act on.
    sums_by_age: set[str] = field(default_factory=set)

    @property
    def homes(self) -> dict[str, str]:
        """The population of each compartment."""
        return {name: home for home, names in self.members.items() for name in names}

    @property
    def state(self) -> list[str]:
        return [*self.sums, *self.homes, *self.members]

    @property
    def since(self) -> list[str]:
        return [SINCE] * (not self.has_own_since)

    def max_age_of(self, name: str) -> float | None:
        """Of a compartment or a population."""
        return self.max_ages[self.homes.get(name, name)]

    def rate(
        self,
        given: Any,
        key: str,
        names: Sequence[str],
        variables: Iterable[str],
        limits: tuple[float, float] = NOT_NEGATIVE,
        age: str = "a",
    ) -> Coefficient:
        """Of those variables, and of the `age` or the time since entry of those compartments, if they all have one."""
        allowed = [*variables, *[age] * all(map(self.max_age_of, names))]
        allowed.sort(key=lambda name: name not in ("t", "a", "b"))
        if not self.clocked or self.has_own_since:
            if isinstance(given, str) and self.since and re.search(rf"\b{SINCE}\b", given):
                raise self._without_clock(names[0], key)
            return self.terms.rate(given, key, allowed, limits)
        rate = self.terms.rate(given, key, [*allowed, SINCE], limits)
        if not rate.depends_on(SINCE):
            return rate
        for name in names:
            if name not in self.clocked:
                raise self._without_clock(name, key)
        return self.terms.renamed(rate, SINCE, age, limits)

    def of_anything(self, given: Any, key: str, names: Sequence[str]) -> Coefficient:
        """A rate for each host in those compartments, which may read the state."""
        home = self.homes[names[0]]
        return self._seen_by(home, self.rate(given, key, names, ["t", "x", *self.state]), sees_own=True)

    def of_births(self, given: Any, key: str, home: str) -> Coefficient:
        return self._seen_by(home, self.terms.rate(given, key, ["t", "x", *self.state]), sees_own=False)

    def _seen_by(self, home: str, rate: Coefficient, sees_own: bool) -> Coefficient:
        for name in sorted(rate.variables & {*self.homes, *self.members}):
            is_own = self.homes.get(name, name) == home
            if self.max_age_of(name) and not (is_own and sees_own):
                cure = (
                    f'declare a sum, such as {"parents" if is_own else "all_ages"} = {{ of = "{name}" }}, and use that'
                )
                raise InputError(f"cannot depend on {name}, which is a density at one age; {cure}", rate.key)
        for name in () if self.max_ages[home] else sorted(rate.variables & self.sums_by_age):
            raise InputError(
                f"uses the sum {name!r}, whose weight follows the age a of whoever it acts on, but the {home} have no "
                "age; write b for the age of those who are summed",
                rate.key,
            )
        return rate

    def _without_clock(self, name: str, key: str) -> InputError:
        return InputError(
            f"uses {SINCE}, the time since entry, which {name} does not have; it is known only in a compartment that "
            f'is left by a fixed stay, as in "{name} -> {DEATH}" = {{ after = 8 }}',
            key,
        )
