"""Keyword arguments that are declared once, and checked as they come in. A case file's keys are the same."""

import inspect
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, SupportsFloat, TypeVar, dataclass_transform

import numpy as np

from fem_epi.core.checks import described, require_plain
from fem_epi.core.errors import InputError, blame, refuse_unknown, suggest
from fem_epi.data.expressions.expression import constant
from fem_epi.data.named import Data
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.tables.age_table import AgeTable

Given = TypeVar("Given")
Parsed = TypeVar("Parsed")
REQUIRED: Any = inspect.Parameter.empty
# A model takes these keywords, which a case file has beside its `[parameters]`.
BESIDE_SECTION = ("data", "calendar")
Parser = Callable[[Any, str, Data], Parsed]

# No choice of units leads beyond these, and a product of three such numbers is still a float.
SMALLEST, LARGEST = 1e-100, 1e100
# Where 0 itself is allowed a tiny value does no harm, as long as one can divide by it.
LEAST_DIVISOR = 1e-300

# What a user may pass: text is an expression, and a mapping is an entry as in `[data]`.
Number = SupportsFloat | str
Rate = Number | Callable[..., Any] | AgeTable | Mapping[str, Any]


class Setting(Generic[Given, Parsed]):
    """One keyword: the type that it is given as, and the type that `parse` makes of it.

    `parse` gets the value, its dotted key and the named data. A default of None is not parsed. Units are written in
    T for time and age, L for length and N for hosts.
    """

    def __init__(self, parse: Parser[Parsed], meaning: str, unit: str = "", *, default: Any = REQUIRED) -> None:
        self.parse, self.meaning, self.unit, self.default = parse, meaning, unit, default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Parsed:
        return self if instance is None else instance._values[self.name]  # type: ignore[return-value]

    def __set__(self, instance: Any, value: Given) -> None:
        raise AttributeError(f"settings do not change; use .replace({self.name}=...) for a copy")

    def read(self, value: Any, key: str, data: Data) -> Parsed:
        """Whatever `parse` cannot make sense of is refused by its key."""
        require_plain(value, key)
        try:
            with blame(key):
                return self.parse(value, key, data)
        except InputError:
            raise
        except (TypeError, ValueError, LookupError, AttributeError, OverflowError) as error:
            raise InputError(f"cannot be {described(value)} ({error}); it is this: {self.meaning}", key) from error

    def described(self) -> str:
        """Its entry in a docstring."""
        unit = f" Unit: {self.unit}." if self.unit else ""
        default = "" if self.default is REQUIRED or self.default is None else f" Default: {self.default!r}."
        return f"{self.name}: {self.meaning}{unit}{default}"


NumberSetting = Setting[Number, float]
OptionalNumberSetting = Setting[Number | None, float | None]
RateSetting = Setting[Rate, Coefficient]
OptionalRateSetting = Setting[Rate | None, Coefficient | None]


def with_arguments(docstring: str | None, settings: Iterable[Setting[Any, Any]]) -> str:
    """The docstring with an entry for each setting at the end of its `Args`, which stand before its `Example`."""
    head, heading, example = inspect.cleandoc(docstring or "").partition("Example:\n")
    entries = (
        textwrap.fill(each.described(), 116, initial_indent=" " * 4, subsequent_indent=" " * 8) for each in settings
    )
    opening = "" if "Args:\n" in head else "\n\nArgs:"
    return "\n".join([head.rstrip() + opening, *entries, "", heading + example]).rstrip()


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(Setting,))
class Settings:
    """A group of keywords: one section of a case file. `given` holds them as they came.

    The declarations give the signature, the types that an editor sees, and the arguments in the docstring.
    """

    section: ClassVar[str]
    declared: ClassVar[dict[str, Setting[Any, Any]]] = {}

    def __init_subclass__(cls, keywords: type | None = None) -> None:
        """`keywords` is a `TypedDict` whose entries are annotated with their settings, for calls that unpack it."""
        for name, hint in getattr(keywords, "__annotations__", {}).items():
            setattr(cls, name, hint.__metadata__[0])
            hint.__metadata__[0].__set_name__(cls, name)
        every = {name: each for base in cls.__mro__[::-1] for name, each in vars(base).items() if type(each) is Setting}
        every = dict(sorted(every.items(), key=lambda item: item[0] in BESIDE_SECTION))
        cls.declared = {name: each for name, each in every.items() if name not in BESIDE_SECTION}
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters = [inspect.Parameter(name, keyword, default=each.default) for name, each in every.items()]
        cls.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        cls.__doc__ = with_arguments(cls.__doc__, every.values())

    def __init__(self, **given: Any) -> None:
        self._values: dict[str, Any] = {}
        self._read(given, {})

    def _read(self, given: Mapping[str, Any], data: Data) -> None:
        refuse_unknown(given, self.declared, self.section)
        for name, datum in data.items():
            if isinstance(datum, float) and LARGEST < abs(datum) < math.inf:
                raise InputError(f"is {datum:g}, past the limit of {LARGEST:g}; check it and its unit", f"data.{name}")
        self.given = {name: value for name, value in given.items() if value is not None}
        for name, setting in self.declared.items():
            key, value = f"{self.section}.{name}", self.given.get(name, setting.default)
            if value is REQUIRED:
                raise InputError("is missing; give it a value", key)
            self._values[name] = None if value is None else setting.read(value, key, data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.given.items())})"

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed."""
        return type(self)(**{**self.given, **changes})

    def required(self, name: str, reason: str) -> Any:
        """A value that is optional in general, but not here."""
        if self._values[name] is None:
            raise InputError(f"is missing; {reason}", f"{self.section}.{name}")
        return self._values[name]


class Keywords(Settings):
    """Settings that are declared in a `TypedDict`."""

    if TYPE_CHECKING:

        def __init__(self, **given: Any) -> None: ...

        def __getattr__(self, name: str) -> Any: ...


def number(rule: str, holds: Callable[[float], bool]) -> Parser[float]:
    def parse(value: Any, key: str, data: Data) -> float:
        result = constant(value, data)
        if not holds(result):
            raise InputError(f"is {result:g}, but must be {rule}")
        if LARGEST < abs(result) < math.inf or 0 < abs(result) < (LEAST_DIVISOR if holds(0.0) else SMALLEST):
            raise InputError(f"is {result:g}, outside the limits {SMALLEST:g} to {LARGEST:g}; check it and its unit")
        return result

    return parse


positive = number("positive and finite", lambda value: 0 < value < math.inf)
positive_or_infinite = number("positive, or inf", lambda value: value > 0)
not_negative = number("finite and not negative", lambda value: 0 <= value < math.inf)
share = number("a share in [0, 1]", lambda value: 0 <= value <= 1)


def rate(variables: Iterable[str], largest: float = math.inf) -> Parser[Coefficient]:
    return lambda value, key, data: within_limits(Coefficient(value, key, variables, data, (0, largest)))


def within_limits(rate: Coefficient) -> Coefficient:
    if (rate.constant or 0) > LARGEST:
        raise InputError(f"is {rate.constant:g}, past the limit of {LARGEST:g}; check it and its unit", rate.key)
    if 0 < (rate.constant or 0) < LEAST_DIVISOR:
        raise InputError(f"is {rate.constant:g}, below the limit of {LEAST_DIVISOR:g}; check it, or write 0", rate.key)
    return rate


def choice(*options: str) -> Parser[str]:
    def parse(value: Any, key: str, data: Data) -> str:
        if not isinstance(value, str) or value not in options:
            raise InputError(f"{described(value)} is not known; {suggest(value, options)}")
        return value

    return parse


def flag(value: Any, key: str, data: Data) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"must be true or false, not {described(value)}")
    return bool(value)


def count(value: Any, key: str, data: Data) -> int:
    return int(number("a whole number from 1", lambda size: 1 <= size < 1e15 and size == int(size))(value, key, data))


def as_given(value: Any, key: str, data: Data) -> Any:
    return value
