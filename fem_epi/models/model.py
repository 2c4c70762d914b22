"""What every model has."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

from fem_epi.core.calendar import Calendar
from fem_epi.core.checks import require_plain
from fem_epi.core.errors import InputError
from fem_epi.data.dating import with_times
from fem_epi.data.expressions.expression import constant
from fem_epi.data.maps.map import Map
from fem_epi.data.maps.sites import Sites
from fem_epi.data.named import Data, parse_data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.settings import Setting, Settings, as_given
from fem_epi.data.tables.age_table import AgeTable
from fem_epi.data.tables.bands import seem_years
from fem_epi.data.timed.axis import Timed
from fem_epi.operators.coupling.dispersal import Dispersal
from fem_epi.operators.transport.movement import Movement

if TYPE_CHECKING:
    from fem_epi.operators.space import Space

Kind = TypeVar("Kind")


class NoThreshold(NamedTuple):
    """Why a model has no reproduction number. The `cause` goes on from the `key`."""

    key: str
    cause: str
    is_imported: bool = False


class Model(Settings):
    """A model's parameters, with the named `data` that their expressions and functions may use."""

    section = "parameters"
    # What a case file calls it.
    name: ClassVar[str]

    data: Setting[Mapping[str, Any] | None, Data] = Setting(
        lambda value, key, data: parse_data(value),
        "Constants, tables and maps by name, for the rates to use.",
        default=None,
    )

    calendar: Setting[Calendar | Mapping[str, Any] | None, Calendar | None] = Setting(
        as_given,
        'When t = 0 is, as in `{"start": "2030-01-01", "unit": "day"}`, so that dates may stand for times.',
        default=None,
    )

    def __init__(self, *, data: Any = None, calendar: Any = None, **given: Any) -> None:
        self.given_data, calendar = {} if data is None else data, Calendar.of({"calendar": calendar})
        for section, values in (("data", self.given_data), (self.section, given)):
            require_plain(values, section)
        self._dated = partial(with_times, calendar=calendar, period=_period_of(given, self.given_data))
        self._values = {"calendar": calendar, "data": parse_data(self._dated(self.given_data, "data"))}
        self._read(self._dated(given, self.section), self.data)
        self.given = {name: given[name] for name in self.given}
        self._complete()

    def _complete(self) -> None:
        """Checks the parameters against each other, and derives what follows from them."""

    def __reduce__(self) -> Any:
        return _rebuilt, (type(self), {**self.given, "data": self.given_data, "calendar": self.calendar})

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        return super().replace(**{"data": self.given_data, "calendar": self.calendar, **changes})

    @property
    def main_initial(self) -> str:
        """The key of `[initial]` that a bare initial value stands for."""
        raise NotImplementedError

    @property
    def _own_fields(self) -> Sequence[str]:
        """The fields that the user named. Each is a plain density, whatever its name means in other models."""
        return ()

    @property
    def _populations(self) -> Mapping[str, Sequence[str]]:
        """The compartments of each population but the hosts."""
        return {}

    def _density_of(self, population: str) -> Coefficient | None:
        """The map that a population follows, if it has one."""
        return getattr(self, "density", None)

    @property
    def count_names(self) -> Sequence[str]:
        """`cases` and the declared counts, if it is a model that counts."""
        return ()

    @property
    def _counts(self) -> Mapping[str, str]:
        """The population of each declared count."""
        return {}

    @property
    def _stays(self) -> Mapping[str, float]:
        """What lays out each stay: its length if it is fixed, and otherwise its number of stages."""
        return {}

    @property
    def _residents(self) -> "Model | None":
        """The strains that have settled already, without the others."""
        return None

    @property
    def _invaders(self) -> "Model":
        """The model in which the residents count as uninfected."""
        return self

    @property
    def _counted(self) -> "Model":
        """That of the invaders, with only the new infections that `r0` counts."""
        return self

    @property
    def _has_movement(self) -> bool:
        """Whether it was told how anything moves. If not, nobody asked for a wave."""
        return True

    @property
    def _at_home(self) -> "Model":
        """The model in which nobody pays visits."""
        return self

    def _lack_of_threshold(self, sites: Sites | None, end_time: float | None) -> NoThreshold | None:
        """Such a model still has a course and a state."""
        return None

    def _strains(self) -> list[list[str]]:
        """The fields of each, if the model tells them apart."""
        return []

    def _notes_on_r0(self) -> list[str]:
        """For any result that has one."""
        return []

    def coefficients(self) -> list[Coefficient]:
        """Every rate of the model, however deep in its parameters."""
        return list(dict.fromkeys(_instances_in(vars(self), Coefficient)))

    def dispersal_kernels(self) -> list[Dispersal]:
        """Every dispersal kernel of the model."""
        return list(_instances_in(vars(self), Dispersal))

    @property
    def _all_movements(self) -> list[Movement]:
        """Each way in which its hosts move."""
        return list(dict.fromkeys(_instances_in(vars(self), Movement)))  # type: ignore[type-abstract]

    def first_pulses(self) -> list[tuple[str, float]]:
        """The key of each pulse that comes at a time or a phase, and when it first does."""
        return []

    def notes(self) -> list[str]:
        """Warnings about the data, as far as they have been used."""
        notes = {note for rate in self.coefficients() for note in rate.notes()}
        return sorted(notes | self._notes_on_data() | self._notes_on_ages())

    def _notes_on_ages(self) -> set[str]:
        """A published table has its ages in years, whatever the unit of the calendar."""
        data = [*self.data.values(), *(each for rate in self.coefficients() for each in rate.data.values())]
        return {
            f"the ages in {each.path.name} are read as {self.calendar.unit}s, like all times of this model; if they "
            f'are years, add age_unit = "year" to its entry, and if not, age_unit = "{self.calendar.unit}"'
            for each in data
            if self.calendar and isinstance(each, AgeTable) and not each.keys.age_unit
            if seem_years(each.axes[0].lowers[-1], getattr(self, "max_age", None), self.calendar)
        }

    def _notes_on(self, space: "Space") -> list[str]:
        """Warnings about what it comes to on that mesh."""
        return []

    def _notes_on_data(self) -> set[str]:
        notes = {note for each in self.data.values() if isinstance(each, AgeTable) for note in each.notes}
        return notes | {note for each in self.data.values() if isinstance(each, Map | Timed) for note in each.notes()}


def _period_of(given: Mapping[str, Any], data: Any) -> float | None:
    """Before the data are read, since their months depend on it. What is wrong with it is refused afterwards."""
    numbers = {}
    for name, datum in data.items() if isinstance(data, Mapping) and isinstance(given.get("period"), str) else ():
        with suppress(InputError):
            numbers[name] = constant(datum)
    with suppress(InputError):
        return period if 0 < (period := constant(given.get("period"), numbers)) < 1e100 else None
    return None


def _instances_in(value: Any, kind: type[Kind]) -> Iterator[Kind]:
    if isinstance(value, kind):
        yield value
    elif is_dataclass(value) and not isinstance(value, AgeTable | Map):
        yield from _instances_in(vars(value), kind)
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _instances_in(each, kind)


def _rebuilt(kind: type[Model], given: dict[str, Any]) -> Model:
    return kind(**given)
