"""What a declaration comes down to, and all that an engine reads of it: populations, flows, sums and pulses.

A gamma stay is a chain of stages here, and to an engine each stage is a compartment like any other.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from fem_epi.core.errors import InputError
from fem_epi.core.populations import HOSTS as HOSTS
from fem_epi.data.expressions.formula import Formula, in_order, number, symbol
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.models.compartments.pyramid import Pyramid
from fem_epi.operators.coupling.coupling import Reach
from fem_epi.operators.coupling.dispersal import Dispersal
from fem_epi.operators.coupling.visits import Visits
from fem_epi.operators.transport.movement import Movement

if TYPE_CHECKING:
    from fem_epi.operators.space import Space


@dataclass(frozen=True)
class Flow:
    """Each host in `source` goes to `target` at this rate. A target of None is death.

    Its `name`, such as "E -> I", is that of the declared flow that it is part of. A passage between stages has none.
    """

    source: str
    target: str | None
    rate: Coefficient
    name: str = ""


@dataclass(frozen=True)
class Clock:
    """Hosts leave a compartment exactly so long `after` they came in. The rate of each exit is the share that takes it.

    In the rates of that compartment `a` is the time since entry, and so is `b` in the weight of a sum of it.
    """

    after: float
    exits: tuple[Flow, ...]


@dataclass(frozen=True)
class SumPart:
    """In the form of a sum, the total of some compartments: with the sum's weight or with none, and times a `share`.

    The share follows `a`, which is the age of those who are summed.
    """

    of: tuple[str, ...]
    is_weighted: bool
    share: Coefficient | None = None

    @property
    def kind(self) -> tuple[bool, Coefficient | None]:
        """Parts of one kind weigh the ages alike."""
        return self.is_weighted, self.share


@dataclass(frozen=True)
class Spread:
    """In the form of a sum, what a coupling in space makes of a formula."""

    reach: Reach
    integrand: Formula


def pieces_of(form: Formula) -> list[SumPart | Spread]:
    """Those that it reads at any depth, each after all that it reads itself."""
    found = [each.detail for each in in_order([form]) if each.operation == "symbol"]
    inner = [piece for each in found if isinstance(each, Spread) for piece in pieces_of(each.integrand)]
    return list(dict.fromkeys([*inner, *found]))


@dataclass(frozen=True)
class Sum:
    """An integral over the ages of the compartments `of`. With `by_contact` its weight is a table of contacts.

    Its `form` says all that is then made of it, as a formula whose symbols are each a `SumPart` or a `Spread`. That may
    read other compartments too, but vanishes with `of`. The `kernel`, the factor by `place` and the total that it may
    be `divided` by are in there.
    """

    of: tuple[str, ...]
    weight: Coefficient
    by_contact: bool
    kernel: Dispersal | None
    place: Coefficient | None = None
    is_divided: bool = False
    formed: Formula | None = None

    @property
    def form(self) -> Formula:
        return self.formed or symbol(SumPart(self.of, True))

    @cached_property
    def pieces(self) -> list[SumPart | Spread]:
        return pieces_of(self.form)

    @property
    def parts(self) -> list[SumPart]:
        return [each for each in self.pieces if isinstance(each, SumPart)]

    @cached_property
    def reads(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.parts for name in each.of))

    @property
    def weights_follow_time(self) -> bool:
        """Those of the ages, in any of its parts."""
        return any(each and each.depends_on("t") for each in (self.weight, *(part.share for part in self.parts)))

    @property
    def reaches(self) -> list[Reach]:
        """All through which it acts at a distance."""
        return list(dict.fromkeys(each.reach for each in self.pieces if isinstance(each, Spread)))

    @property
    def power(self) -> int:
        """That of the density with which it scales: 1 for a density, and 0 for a share."""
        return 1 - self.by_contact - self.is_divided


@dataclass(frozen=True, eq=False)
class Commuting:
    """A population's commuters, and for each compartment the `shares` of their time that they are away."""

    visits: Visits
    shares: Mapping[str, Coefficient]
    # The commuters who arrive at each place and who leave it, for each of its residents.
    per_resident: tuple[Coefficient, Coefficient]


@dataclass(frozen=True)
class Pulse:
    """A `share` of `source` goes to `target` when the `moment` (the age, the phase or the time) is `at`.

    One without a name is a step of a pyramid. Its share is negative where the pyramid widens.
    """

    source: str
    target: str | None
    share: Coefficient
    moment: str
    at: float
    name: str = ""


@dataclass(frozen=True, eq=False)
class Population:
    """`key` is its section of the case, and `size` the total that its density is scaled to.

    Its default births go into its first compartment and keep it at its density. One that `starts_empty` has none.
    With a `pyramid`, the formulas of its births are for each host of its density.
    """

    name: str
    key: str
    compartments: list[str]
    max_age: float | None
    density: Coefficient | None
    size: float | None
    has_default_births: bool
    starts_empty: bool
    has_movement: bool
    commuting: Commuting | None = field(default=None, kw_only=True)
    pyramid: Pyramid | None = field(default=None, kw_only=True)

    def density_scale(self, space: "Space | None") -> float:
        """The factor on `density` that gives the `size`."""
        if space is None:
            density = self.density.constant if self.density else 1.0
            return self.size / density if self.size and density else 1.0
        hosts = float((space.mass * (self.density(space.sites)[:, 0] if self.density else 1)).sum())
        if not hosts:
            fault = f"is 0 everywhere, so there are no {self.name}; check it against the mesh"
            raise InputError(fault, f"{self.key}.density")
        return (self.size or hosts) / hosts


@dataclass(frozen=True)
class Count:
    """Of that `population`, those who take each of some flows and pulses, by their name, with the share that counts."""

    population: str
    shares: Mapping[str, Coefficient]


@dataclass(frozen=True, eq=False)
class FlowSystem:
    """The hosts are the first of the `populations`. `stages` has those of each declared compartment, from its entry on.

    `shares` are those of the flows that end each stay. `newborn` has all the births that were given, and is None if
    there are none. `symbols` has the formula for each name that a rate may read, and `formulas` that of each rate.
    """

    populations: Mapping[str, Population]
    stages: Mapping[str, list[str]]
    infected: list[str]
    period: float | None
    transitions: list[Flow]
    clocks: Mapping[str, Clock]
    shares: Mapping[str, list[Coefficient]]
    integrals: dict[str, Sum]
    instants: list[Pulse]
    diffusions: dict[str, Coefficient]
    movements: dict[str, Movement]
    mortalities: dict[str, Coefficient]
    newborn: dict[str, Coefficient] | None
    data: Data
    symbols: dict[str, Formula]
    formulas: dict[Coefficient, Formula] = field(default_factory=dict)
    counts: dict[str, Count] = field(default_factory=dict)
    # The names of the only flows and births that are new infections, in a view that is solved for its `r0`.
    counted: frozenset[str] | None = None
    # Of each gamma stay.
    means: Mapping[str, Coefficient] = field(default_factory=dict)
    # The infected that have settled before a run starts.
    residents: frozenset[str] = frozenset()

    @property
    def newcomers(self) -> list[str]:
        """The infected that a front is made of."""
        return [name for name in self.infected if name not in self.residents]

    @cached_property
    def compartments(self) -> list[str]:
        return [name for each in self.populations.values() for name in each.compartments]

    def home(self, compartment: str) -> Population:
        return next(each for each in self.populations.values() if compartment in each.compartments)

    def declared(self, compartment: str) -> str:
        """The name by which the user knows it."""
        return next((name for name, stages in self.stages.items() if compartment in stages), compartment)

    @property
    def hosts(self) -> Population:
        return next(iter(self.populations.values()))

    @property
    def max_age(self) -> float | None:
        """The hosts'."""
        return self.hosts.max_age

    @property
    def density(self) -> Coefficient | None:
        """The hosts'."""
        return self.hosts.density

    def density_scale(self, space: "Space | None") -> float:
        """The hosts'."""
        return self.hosts.density_scale(space)

    @property
    def has_cohorts(self) -> bool:
        """Whether anybody has an age, or a time since entry."""
        return bool(self.clocks) or any(each.max_age for each in self.populations.values())

    @property
    def exits(self) -> list[Flow]:
        """Those of all the clocks."""
        return [flow for clock in self.clocks.values() for flow in clock.exits]

    @property
    def transfers(self) -> list[Flow | Pulse]:
        """The flows, the exits of the clocks, and the pulses."""
        return [*self.transitions, *self.exits, *self.instants]

    @property
    def rates(self) -> list[Coefficient]:
        """All that was given as a rate, a share or a weight, but for the densities."""
        return self.rates_of(self.compartments)

    @property
    def main_initial(self) -> str:
        """The compartment that a bare initial value is for."""
        return self.declared(self.infected[0] if self.infected else self.hosts.compartments[-1])

    def coefficients(self) -> list[Coefficient]:
        """The `rates`, the densities and the pyramids."""
        densities = [each.density for each in self.populations.values() if each.density]
        return [*densities, *(each.pyramid.people for each in self.populations.values() if each.pyramid), *self.rates]

    def rates_of(self, names: list[str]) -> list[Coefficient]:
        """Those that act on these compartments, or sum them."""
        flows = [each.rate for each in (*self.transitions, *self.exits) if each.source in names]
        moving = [rate for name in names for rate in self.movements[name].rates.values()]
        dying = [self.mortalities[name] for name in names]
        born = [rate for name, rate in (self.newborn or {}).items() if name in names]
        shares = [each.share for each in self.instants if each.source in names]
        weights = [each.weight for each in self.integrals.values() if each.of[0] in names]
        return list(dict.fromkeys([*flows, *moving, *dying, *born, *shares, *weights, *self.in_forms(names)]))

    def in_forms(self, names: list[str]) -> list[Coefficient]:
        """The rates by which those compartments are summed with a weight of place, or visit other places."""
        found = [each.place for each in self.integrals.values() if each.place and each.of[0] in names]
        for commuting in (each.commuting for each in self.populations.values() if each.commuting):
            shares = [share for name, share in commuting.shares.items() if name in names]
            found += [*shares, *commuting.per_resident] if shares else []
        return list(dict.fromkeys(found))

    def formula(self, rate: Coefficient) -> Formula:
        """Of one of the `rates`, in symbols that are named as the compartments and the sums are."""
        return self.formulas[rate]

    @property
    def count_shares(self) -> list[Coefficient]:
        """They change no compartment, so they are not among the `rates`."""
        return [share for each in self.counts.values() for share in each.shares.values()]

    def counted_share(self, count: Count, flow: Flow | Pulse) -> Formula:
        """Of those who take it."""
        return self.formulas[count.shares[flow.name]] if flow.name in count.shares else number(0)

    def infects(self, flow: Flow | Pulse) -> bool:
        """Whether those who take it are new infections."""
        is_new = flow.source not in self.infected if self.counted is None else flow.name in self.counted
        return is_new and flow.target in self.infected

    def infects_at_birth(self, compartment: str) -> bool:
        """Whether its births are new infections."""
        is_new = self.counted is None or births_name(self.declared(compartment)) in self.counted
        return is_new and compartment in self.infected


def births_name(compartment: str) -> str:
    return f"births of {compartment}"
