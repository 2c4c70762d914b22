"""The keys of one population, which are the same for the hosts and for vectors, reservoirs and second species."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from fem_epi.core.errors import InputError, blame
from fem_epi.data.maps.map import MAP_KEYS
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import (
    OptionalNumberSetting,
    OptionalRateSetting,
    Rate,
    Setting,
    Settings,
    as_given,
    positive,
)
from fem_epi.models.compartments.names import Scope, name_list, require_compartment
from fem_epi.models.compartments.pyramid import Pyramid
from fem_epi.models.compartments.system import Commuting
from fem_epi.models.movement import DriftSetting, JumpsSetting, read_movements
from fem_epi.operators.coupling.visits import Visits, commuter_table
from fem_epi.operators.transport.movement import Movement

Names = Setting[str | Sequence[str], list[str]]


class PopulationKeys(Settings):
    """What each population declares for itself."""

    compartments: Names = Setting(name_list, "Their names. Hosts are in the first unless told otherwise.")
    max_age: OptionalNumberSetting = Setting(
        positive, "The age that no host passes. Leave it out for a model without age.", "T", default=None
    )
    diffusion: Setting[Rate | None, Any] = Setting(
        as_given,
        "k, of a and place: one value, or a table by name with a `default`. Hosts on a mesh need it.",
        "L²/T",
        default=None,
    )
    drift: DriftSetting = Setting(
        as_given, "v, of t, a and place: one value, a list of two on a plane, or a table of those.", "L/T", default=None
    )
    jumps: JumpsSetting = Setting(
        as_given, 'Leaps, as in `{"rate": 2, "kernel": ...}`. The rate, in 1/T, may be a table by name.', default=None
    )
    visits: Setting[Mapping[str, Any] | None, Any] = Setting(
        as_given, 'Commuters, as in `{"table": "commuters.csv", "share": 0.4}`, for sums with `visits`.', default=None
    )
    mortality: Setting[Rate, Any] = Setting(as_given, "μ, of t, a and place; one, or by name.", "1/T", default=0.0)
    density: OptionalRateSetting = Setting(as_given, "ρ, where hosts live. By default 1.", "N/L²", default=None)
    population: OptionalNumberSetting = Setting(positive, "The total that ρ is scaled to.", "N", default=None)
    pyramid: Setting[Rate | None, Any] = Setting(
        as_given,
        "n, of a and place, or a table of people by age band: the age profile to keep, in place of `mortality`.",
        default=None,
    )
    births: Setting[Rate | None, Any] = Setting(
        as_given,
        "B, of t, place and the sums: for the first compartment, or a table by name. By default it keeps hosts at ρ.",
        "N/(L² T)",
        default=None,
    )


class FurtherPopulation(PopulationKeys):
    def __init__(self, given: Any, key: str, data: Data) -> None:
        if not isinstance(given, Mapping):
            raise InputError('must be a table, as in { compartments = ["Sv", "Iv"], mortality = 10 }', key)
        self.section, self._values = key, {}  # type: ignore[misc]
        self._read(given, data)


class PopulationRates:
    """The rates that one population's keys give, each by declared compartment. `births` are None if left out."""

    def __init__(self, name: str, keys: PopulationKeys, scope: Scope) -> None:
        self._name, self._keys, self._scope = name, keys, scope
        self.diffusions = self._by_compartment("diffusion", self._of_age_and_place, None)
        self.movements = self._movements()
        self.mortalities = self._by_compartment("mortality", scope.of_anything, 0.0)
        self.births = self._births()
        self.pyramid = None if keys.pyramid is None else self._with_pyramid()

    @property
    def has_movement(self) -> bool:
        """Whether any key of movement was given."""
        return bool({"diffusion", "drift", "jumps", "visits"} & set(self._keys.given))

    def _movements(self) -> dict[str, Movement]:
        """How each compartment moves on a mesh. The engines learn it from here alone."""
        keys = self._keys
        return read_movements(
            self.diffusions,
            keys.drift,
            keys.jumps,
            section=keys.section,
            read=self._scope.rate,
            tabled=lambda given, key: self._names_in(given, key, "default"),
            data=self._scope.terms.data,
            population=[self._name],
            life=keys.max_age,
        )

    def commuting(self, stages: Mapping[str, Sequence[str]], density: Coefficient | None) -> Commuting | None:
        if (given := self._keys.visits) is None:
            return None
        key = f"{self._keys.section}.visits"
        visits = Visits(commuter_table(given, key), key, density, self._keys.population)
        shares = self._by_name(given["share"], f"{key}.share", self._share_of_time, None)
        by_stage = {stage: share for name, share in shares.items() for stage in stages[name]}
        return Commuting(visits, by_stage, (visits.arriving, visits.leaving))

    def _share_of_time(self, given: Any, key: str, names: Sequence[str]) -> Coefficient:
        return self._scope.rate(given, key, names, "t", (0, 1))

    def _with_pyramid(self) -> Pyramid:
        """It takes the place of the mortality, and movement keeps to it."""
        keys, key = self._keys, f"{self._keys.section}.pyramid"
        if not keys.max_age:
            raise InputError("is a profile by age; give max_age too", key)
        if "mortality" in keys.given:
            cure = f'leave it out, and write further deaths as a flow "{keys.compartments[-1]} -> death"'
            raise InputError(
                f"cannot go with a pyramid, which stands for all deaths; {cure}", f"{keys.section}.mortality"
            )
        pyramid = Pyramid.of(self._scope.terms.rate(keys.pyramid, key, "ax"), keys.max_age)
        self.mortalities = dict.fromkeys(keys.compartments, pyramid.mortality)
        self.births = self.births or {keys.compartments[0]: Coefficient(1, key, "", {})}
        if pyramid.people.variables == {"a", "x"}:
            if keys.jumps is not None:
                cure = "use diffusion, or one pyramid for all places"
                raise InputError(f"cannot keep a pyramid that varies in space; {cure}", f"{keys.section}.jumps")
            self.movements = {name: replace(each, by_age=pyramid.shares) for name, each in self.movements.items()}
        return pyramid

    def _of_age_and_place(self, given: Any, key: str, names: Sequence[str]) -> Coefficient:
        return self._scope.rate(given, key, names, "x")

    def _names_in(self, given: Any, key: str, *others: str) -> Mapping[str, Any] | None:
        """The table by compartment, if that is what the key holds, and not an entry as in `[data]`."""
        part, own = key.removeprefix(f"{self._keys.section}."), self._keys.compartments
        if not isinstance(given, Mapping) or set(given) & {"table", *MAP_KEYS} - set(own):
            return None
        for name in given:
            with blame(key):
                if name in self._scope.homes and name not in own:
                    home = self._scope.homes[name]
                    raise InputError(f"has {name!r}, which is one of the {home}; give its {part} with that population")
                require_compartment(name, own, *others)
        return given

    def _by_compartment(
        self, part: str, read: Callable[[Any, str, Sequence[str]], Coefficient], default: float | None
    ) -> dict[str, Coefficient]:
        return self._by_name(getattr(self._keys, part), f"{self._keys.section}.{part}", read, default)

    def _by_name(
        self, given: Any, key: str, read: Callable[[Any, str, Sequence[str]], Coefficient], default: float | None
    ) -> dict[str, Coefficient]:
        """`read` gets a value, its key and the compartments that it is for."""
        own = self._keys.compartments
        if (table := self._names_in(given, key, "default")) is None:
            return dict.fromkeys(own, read(0.0 if given is None else given, key, own))
        table = ({} if default is None else {"default": default}) | dict(table)
        others = [name for name in own if name not in table]
        rates = {
            name: read(given, f"{key}.{name}", [name] if name in own else others or own)
            for name, given in table.items()
        }
        if others and "default" not in rates:
            raise InputError(f"has no value for {others[0]!r}; add one, or a default", key)
        return {name: rates.get(name) or rates["default"] for name in own}

    def _births(self) -> dict[str, Coefficient] | None:
        keys = self._keys
        if keys.births is None:
            for each in self.mortalities.values():
                for name in sorted(each.variables & set(self._scope.state)):
                    raise InputError(
                        f"depends on {name}, so births cannot be worked out to make up for it; give births, "
                        f'or write it as a flow "{keys.compartments[0]} -> death"',
                        each.key,
                    )
            return None
        table = self._names_in(keys.births, f"{keys.section}.births")
        return {
            name: self._scope.of_births(given, f"{keys.section}.births" + f".{name}" * (table is not None), self._name)
            for name, given in ({keys.compartments[0]: keys.births} if table is None else table).items()
        }
