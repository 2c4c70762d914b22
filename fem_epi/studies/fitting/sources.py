"""The tables of observations, and the keys that say how each is read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from fem_epi.cases.case import Case
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError, refuse_unknown
from fem_epi.data.named import Data
from fem_epi.data.settings import Number, Setting, Settings, as_given, choice, flag
from fem_epi.data.tables.bands import AGE_UNITS
from fem_epi.data.tables.dates import ORDERS
from fem_epi.data.tables.in_memory import sheet_in_memory
from fem_epi.data.tables.sheet import Sheet, plain, read_sheet
from fem_epi.data.tables.table_keys import parse_sheet, parse_thousands, parse_where

SECTION = "observations"
POISSON, NEGATIVE_BINOMIAL, NORMAL = "poisson", "negative-binomial", "normal"
COORDINATES = ("x", "y", "lon", "lat")
MEASURES = ("count", "value", "sd", "positive", "tested")
ROLES = ("quantity", "time", "from", "to", "region", *COORDINATES, "age", "age_from", "age_to", *MEASURES)
WIDE = "*"


def _text(value: Any, key: str, data: Data) -> str:
    """A year that heads a column, or the code of a region, may be given as a number."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"must be text in quotes, not {described(value)}", key)
    return str(value)


def _texts(value: Any, key: str, data: Data) -> list[str]:
    return [_text(each, key, data) for each in (value if isinstance(value, list | tuple) else [value])]


def _columns(value: Any, key: str, data: Data) -> dict[str, list[str]]:
    if not isinstance(value, Mapping):
        raise InputError('must give the heading of each role, as in { time = "Week", count = "Cases" }')
    refuse_unknown(value, ROLES, key)
    columns = {role: _texts(headings, f"{key}.{role}", data) for role, headings in value.items()}
    for role, headings in columns.items():
        if len(headings) != 1 and not (role in ("time", "from", "to") and len(headings) in (2, 3)):
            raise InputError('must be one heading; only a time may have parts, as in ["year", "week"]', f"{key}.{role}")
        if headings == [WIDE] and role != "count":
            raise InputError(f'only count may be "{WIDE}"; name one column', f"{key}.{role}")
    for single, pair in (("time", ("from", "to")), ("age", ("age_from", "age_to"))):
        if single in columns and set(pair) & set(columns):
            raise InputError(f"has {single} as well as {' and '.join(pair)}; give one or the other")
    return columns


def _names(value: Any, key: str, data: Data) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InputError('must pair names, as in { "as in the table" = "as on the map" }')
    return {plain(str(name)): _text(region, key, data) for name, region in value.items()}


def _pair(value: Any, key: str, data: Data) -> list[Any]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError("must be the first and the last time, as in [2030-01-01, 2030-03-31]")
    return list(value)


class Observations(Settings):
    """A table of observations as it was published, and how to read it. It is `[observations]` of a case file.

    Example:
        >>> weekly = {"Week": ["2030-W01", "2030-W02"], "Cases": [31, 130]}
        >>> seen = fe.Observations(table=weekly, quantity="cases", columns={"time": "Week", "count": "Cases"})
        >>> seen.error is None
        True
    """

    section = SECTION

    table: Setting[Any, Any] = Setting(as_given, "A file's path, a data frame, or a mapping of columns by name.")
    where: Setting[Mapping[str, str | float] | None, dict[str, str | float] | None] = Setting(
        lambda value, key, data: parse_where(value), "Only the rows with these values.", default=None
    )
    sheet: Setting[str | int | None, str | int | None] = Setting(
        lambda value, key, data: parse_sheet(value), "The sheet of a workbook, by name or number.", default=None
    )
    quantity: Setting[str | None, str | None] = Setting(
        _text, "What all rows are of, if no column says: a count, a compartment or a figure.", default=None
    )
    columns: Setting[Mapping[str, str | Sequence[str]] | None, dict[str, list[str]] | None] = Setting(
        _columns, f'The heading for each role: {", ".join(ROLES)}. A wide table has count = "*".', default=None
    )
    error: Setting[Literal["poisson", "negative-binomial", "normal"] | None, str | None] = Setting(
        choice(POISSON, NEGATIVE_BINOMIAL, NORMAL),
        'That of a count: "poisson", "normal", or by default "negative-binomial".',
        default=None,
    )
    interval: Setting[Literal["ending", "starting"] | None, str | None] = Setting(
        choice("ending", "starting"), 'Whether a time is "ending" or "starting" its row\'s interval.', default=None
    )
    cumulative: Setting[bool, bool] = Setting(flag, "Whether the counts are running totals.", default=False)
    ages: Setting[Literal["exact"] | None, str | None] = Setting(
        choice("exact"), '"exact" if whole ages are points, and not completed years.', default=None
    )
    age_unit: Setting[Literal["day", "week", "month", "year"] | None, str | None] = Setting(
        choice(*AGE_UNITS), "That of the table's ages, in a model with a calendar.", default=None
    )
    names: Setting[Mapping[str, str] | None, dict[str, str] | None] = Setting(
        _names, "For a name in the table, its region on the map, or an empty text to leave it out.", default=None
    )
    by: Setting[str | None, str | None] = Setting(
        _text, "The property of the outline whose values the table's regions are; by default its names.", default=None
    )
    ignore: Setting[Iterable[str] | None, list[str] | None] = Setting(
        _texts, "Headings that are not to be read. Counts that differ only in them are added up.", default=None
    )
    during: Setting[Sequence[Number | date] | None, list[Any] | None] = Setting(
        _pair, "The first and the last time or date; rows outside them are left out.", "T", default=None
    )
    dates: Setting[Literal["day-first", "month-first"] | None, str | None] = Setting(
        choice(*ORDERS), '"day-first" or "month-first", where the dates do not show it.', default=None
    )
    thousands: Setting[str | None, str | None] = Setting(
        lambda value, key, data: parse_thousands(value), "The mark that parts thousands, if in doubt.", default=None
    )
    encoding: Setting[str | None, str | None] = Setting(
        _text, "Needed only for text that is not UTF-8, UTF-16 or Windows-1252.", default=None
    )


Source = str | Path | Observations | Mapping[str, Any] | Sequence[Observations | Mapping[str, Any]] | Any


def path_of(keys: Observations) -> Path | None:
    return Path(keys.table) if isinstance(keys.table, str | PathLike) else None


def headings_named(keys: Observations) -> list[str]:
    return [heading for headings in (keys.columns or {}).values() for heading in headings if heading != WIDE]


def sources_of(case: Case | None, given: Source) -> tuple[list[Observations], list[str]]:
    """Those that are `given`, or else the case's; and a note if the case's are passed over.

    A bare table takes the place of the case's own, and is read by its keys if it has the headings that they name.
    """
    own = case.document.get(SECTION) if case else None
    if given is None and own is None:
        raise InputError(f"are missing; add [{SECTION}] to the case, or give a table with --observations", SECTION)
    unused = [f"the case's [{SECTION}] is not used, since other observations were given"] * (own is not None)
    if given is None or isinstance(given, Observations | list | tuple) or _holds_keys(given):
        entries = own if given is None else given
        listed = list(entries) if isinstance(entries, list | tuple) else [entries]
        if not listed:
            raise InputError("is an empty list; add a table", SECTION)
        return [_checked(each, key_of(k, listed)) for k, each in enumerate(listed)], unused * (given is not None)
    if isinstance(own, Mapping):
        keys = _checked({**own, "table": given}, SECTION)
        try:
            sheet = sheet_of(keys)
            if all(map(sheet.columns, headings_named(keys))):
                return [keys], []
        except InputError:
            if "table" not in own:
                raise
    return [Observations(table=given)], unused


def key_of(number: int, sources: Sequence[Any]) -> str:
    return SECTION if len(sources) == 1 else f"{SECTION}[{number}]"


def _holds_keys(given: Any) -> bool:
    return isinstance(given, Mapping) and "table" in given and not set(given) & set(MEASURES)


def _checked(entry: Any, key: str) -> Observations:
    if isinstance(entry, Observations):
        return entry
    if not isinstance(entry, Mapping):
        raise InputError(f'must have keys, as in {{ table = "cases.csv" }}, and not be {described(entry)}', key)
    try:
        return Observations(**entry)
    except InputError as error:
        raise InputError(error.message, (error.key or SECTION).replace(SECTION, key, 1)) from None


def sheet_of(keys: Observations) -> Sheet:
    """The rows that `where` leaves."""
    if path := path_of(keys):
        named = [*headings_named(keys), *(keys.where or ())]
        headings = [*named, *(keys.ignore or ()), *(role for role in ROLES if role not in (keys.columns or ()))]
        is_stacked = "section" in map(plain, named)
        sheet = read_sheet(path, headings, keys.where, keys.encoding, keys.sheet, has_sections=is_stacked)
    else:
        sheet = sheet_in_memory(keys.table).where(keys.where or {})
    return replace(sheet, thousands=keys.thousands)
