"""Keyword arguments that are declared once, and checked as they come in. A case file's keys are the same."""

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Generic, Self, TypeVar

from fem_epi.coefficients.coefficient import Coefficient
from fem_epi.coefficients.data import Data, constant, parse_data
from fem_epi.coefficients.tables import AgeTable
from fem_epi.core.errors import InputError, blame, refuse_unknown, suggest

T = TypeVar("T")
REQUIRED: Any = inspect.Parameter.empty
Parser = Callable[[Any, str, Data], T]


class Setting(Generic[T]):
    """One keyword. `parse` gets its value, its dotted key and the named data. A default of None is not parsed."""

    def __init__(self, parse: Parser[T], default: Any = REQUIRED) -> None:
        self.parse, self.default = parse, default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        return self if instance is None else instance._values[self.name]  # type: ignore[return-value]

    def __set__(self, instance: Any, value: Any) -> None:
        raise AttributeError(f"settings do not change; use .replace({self.name}=...) for a copy")


class Settings:
    """A group of keywords: one section of a case file. `given` holds them as they came."""

    section: ClassVar[str]
    declared: ClassVar[dict[str, Setting[Any]]] = {}
    data: Data = {}

    def __init_subclass__(cls) -> None:
        cls.declared = {**cls.declared, **{name: each for name, each in vars(cls).items() if isinstance(each, Setting)}}
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters = [inspect.Parameter(name, keyword, default=each.default) for name, each in cls.declared.items()]
        cls.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]

    def __init__(self, **given: Any) -> None:
        refuse_unknown(given, self.declared, self.section)
        self.given = {name: value for name, value in given.items() if value is not None}
        self._values: dict[str, Any] = {}
        for name, setting in self.declared.items():
            key, value = f"{self.section}.{name}", self.given.get(name, setting.default)
            if value is REQUIRED:
                raise InputError("is missing; give it a value", key)
            with blame(key):
                self._values[name] = None if value is None else setting.parse(value, key, self.data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.given.items())})"

    def required(self, name: str, reason: str) -> Any:
        """A value that is optional in general, but not here."""
        if self._values[name] is None:
            raise InputError(f"is missing; {reason}", f"{self.section}.{name}")
        return self._values[name]


class Model(Settings):
    """A model's parameters, with the named `data` that their expressions and functions may use."""

    section = "parameters"
    name: str

    def __init__(self, *, data: Any = None, **given: Any) -> None:
        self.given_data = {} if data is None else data
        self.data = parse_data(self.given_data)
        super().__init__(**given)

    def __reduce__(self) -> Any:
        return _rebuilt, (type(self), {**self.given, "data": self.given_data})

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        return type(self)(**{"data": self.given_data, **self.given, **changes})

    def notes(self) -> list[str]:
        """Doubts about the tables, as far as they have been used."""
        tables = [datum for datum in (*self.data.values(), *self.given.values()) if isinstance(datum, AgeTable)]
        return sorted({note for table in tables for note in table.notes})


def _rebuilt(kind: type[Model], given: dict[str, Any]) -> Model:
    return kind(**given)


def number(rule: str, holds: Callable[[float], bool]) -> Parser[float]:
    def parse(value: Any, key: str, data: Data) -> float:
        result = constant(value, data)
        if not holds(result):
            raise InputError(f"is {result:g}, but must be {rule}")
        return result

    return parse


positive = number("positive and finite", lambda value: 0 < value < math.inf)
positive_or_infinite = number("positive, or inf", lambda value: value > 0)
not_negative = number("finite and not negative", lambda value: 0 <= value < math.inf)
share = number("a share in [0, 1]", lambda value: 0 <= value <= 1)


def rate(variables: Iterable[str], most: float = math.inf) -> Parser[Coefficient]:
    return lambda value, key, data: Coefficient(value, key, variables, data, (0, most))


def choice(*options: str) -> Parser[str]:
    def parse(value: Any, key: str, data: Data) -> str:
        if not isinstance(value, str) or value not in options:
            raise InputError(f"{value!r} is not known; {suggest(value, options)}")
        return value

    return parse


def flag(value: Any, key: str, data: Data) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"must be true or false, not {value!r}")
    return value


def count(value: Any, key: str, data: Data) -> int:
    return int(number("a whole number from 1", lambda size: 1 <= size < 1e15 and size == int(size))(value, key, data))


def as_given(value: Any, key: str, data: Data) -> Any:
    return value
