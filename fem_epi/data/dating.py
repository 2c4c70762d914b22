"""Turns the dates among a model's values into its times, so that nothing further on needs to know a date."""

import re
from collections.abc import Mapping
from datetime import date
from os import PathLike
from typing import Any

import numpy as np

from fem_epi.core.calendar import ISO_DATE, NO_CALENDAR, Calendar
from fem_epi.core.errors import InputError, blame
from fem_epi.data.timed.axis import DatedEntry

# The keys whose value is a time, and so may be a date.
TIME_KEYS = re.compile(r"data\.[^.]+|numerics\.end_time|parameters\..+\.time(?:\.\d+)?")
# In an entry that reads a file, a date is a part of a name or of a cell.
FILE_FORMS = ("table", "raster", "field")
DATE_CALL = re.compile(r"""(?<![\w.])date\s*\(\s*(["'])(.*?)\1\s*\)""")
BARE_DATE = re.compile(r"(?<![\w.])(?:19|2\d)\d\d-[01]\d-[0-3]\d(?![\w.])")


def with_times(value: Any, key: str, calendar: Calendar | None, period: float | None = None) -> Any:
    """A copy with a number for each date where a time stands, and for each `date("...")` in an expression.

    An entry that reads a file is handed the calendar and the model's period instead.
    """
    if isinstance(value, Mapping):
        if "." in key and _reads_a_file(value):
            entry = DatedEntry(value)
            entry.calendar, entry.period = calendar, period
            return entry
        changed = {name: with_times(each, f"{key}.{name}", calendar, period) for name, each in value.items()}
        return value if all(changed[name] is value[name] for name in value) else changed
    if isinstance(value, list | tuple) or are_dates(value):
        listed = [with_times(each, f"{key}.{number}", calendar, period) for number, each in enumerate(value)]
        return value if all(new is old for new, old in zip(listed, value, strict=True)) else listed
    with blame(key):
        if isinstance(value, date | np.datetime64) or (isinstance(value, str) and ISO_DATE.fullmatch(value.strip())):
            if not TIME_KEYS.fullmatch(key):
                raise InputError(f'is a date, where no time is expected; in an expression, write date("{value}")')
            time = _time(value, calendar)
            if time < 0 and calendar and not key.startswith("data."):
                raise InputError(f"is {value}, before the calendar's start on {calendar.entry['start']}; change either")
            return time
        if not isinstance(value, str):
            return value
        text = DATE_CALL.sub(lambda call: f"({_time(call[2], calendar)!r})", value) if "date" in value else value
        if bare := BARE_DATE.search(text):
            raise InputError(f'would take {bare[0]} for a subtraction; write date("{bare[0]}")')
        return value if text == value else text


def are_dates(value: Any) -> bool:
    """Whether it is an array of NumPy's dates, or of pandas'."""
    return getattr(getattr(value, "dtype", None), "kind", "") == "M" and bool(value.ndim)


def _reads_a_file(entry: Mapping[str, Any]) -> bool:
    """Or a table in memory. A compartment may have the name of a form, but its value is then no text."""
    is_named = any(isinstance(entry.get(form), str | PathLike | list | tuple) for form in FILE_FORMS)
    return is_named or {"table", "column"} <= set(entry)


def _time(when: Any, calendar: Calendar | None) -> float:
    if calendar is None:
        raise InputError(f"has the date {when}, and there is no calendar; {NO_CALENDAR}")
    return calendar.time(when)
