"""The calendar: which date is t = 0, and how dates and the model's time turn into each other."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fem_epi.core.arrays import Array
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError, refuse_unknown, suggest

Date = date | str | np.datetime64
Unit = Literal["day", "week", "year"]
# The length of each unit in days. That of a year is its mean.
DAYS = {"day": 1.0, "week": 7.0, "year": 365.25}
INTERVALS = ("day", "week", "month", "year")
ISO_DATE = re.compile(r"\d{4}-(?:\d\d-\d\d(?:[T ]\d\d:\S+)?|W\d\d(?:-\d)?)")
NO_CALENDAR = 'say when t = 0 is, as in calendar = { start = 2030-01-01, unit = "day" }'
MOST_INTERVALS = 1_000_000


def as_moment(given: Any) -> datetime:
    """A time of day is read off the clock as it is written, whatever its zone."""
    moment = given.astype("datetime64[us]").item() if isinstance(given, np.datetime64) else given
    if isinstance(moment, str):
        with suppress(ValueError):
            moment = datetime.fromisoformat(re.sub(r"^(\d{4}-\d\d)$", r"\1-01", moment.strip()))
    if not isinstance(moment, date) or moment != moment:
        raise InputError(f"{described(given)} is not a date; write the year, the month and the day, as in 2030-03-09")
    parts = ("hour", "minute", "second", "microsecond")
    return datetime(moment.year, moment.month, moment.day, *(getattr(moment, name, 0) for name in parts))  # type: ignore[arg-type]


def months_later(moment: datetime, months: int) -> datetime:
    """On the same day of the month, or on the last of a shorter month."""
    year, month = divmod(12 * moment.year + moment.month - 1 + months, 12)
    last = (date(year + (month == 11), (month + 1) % 12 + 1, 1) - timedelta(1)).day
    return moment.replace(year, month + 1, min(moment.day, last))


@dataclass(frozen=True, init=False)
class Calendar:
    """Says when `t = 0` is, and whether time is in days, weeks or years. A model takes one as its `calendar`.

    In years, each anniversary of the start is a whole number, and time runs evenly between two of them.

    Args:
        start: The date of `t = 0`, with or without a time of day; as a `datetime.date`, or as text in ISO form.
        unit: `"day"`, `"week"` or `"year"`.

    Example:
        >>> calendar = fe.Calendar("2030-01-01", "week")
        >>> calendar.time("2030-01-15"), calendar.texts([1, 3]).tolist()
        (2.0, ['2030-01-08', '2030-01-22'])
    """

    start: datetime
    unit: str

    def __init__(self, start: Date, unit: Unit) -> None:
        try:
            object.__setattr__(self, "start", as_moment(start))
        except InputError as error:
            raise InputError(error.message, "calendar.start") from None
        if not isinstance(unit, str) or unit.removesuffix("s") not in DAYS:
            raise InputError(f"{described(unit)} is not known; {suggest(unit, DAYS)}", "calendar.unit")
        object.__setattr__(self, "unit", unit.removesuffix("s"))

    @classmethod
    def of(cls, holder: Mapping[str, Any]) -> "Calendar | None":
        """That of a case or of a result's summary, if it has one."""
        given = holder.get("calendar")
        if given is None or isinstance(given, Calendar):
            return given
        if not isinstance(given, Mapping):
            raise InputError(f"must be a table, not {described(given)}; {NO_CALENDAR}", "calendar")
        refuse_unknown(given, ("start", "unit"), "calendar")
        for name in ("start", "unit"):
            if name not in given:
                raise InputError(f"is missing; {NO_CALENDAR}", f"calendar.{name}")
        return cls(given["start"], given["unit"])

    @property
    def entry(self) -> dict[str, str]:
        """As a case file or a summary has it."""
        return {"start": self.start.isoformat().removesuffix("T00:00:00"), "unit": self.unit}

    @property
    def day(self) -> float:
        """The length of a day in the model's time; in years, its mean length."""
        return 1 / DAYS[self.unit]

    def time(self, when: Date) -> float:
        """The model's time at which that date begins, or at its time of day if it has one."""
        moment = as_moment(when)
        if self.unit != "year":
            return (moment - self.start) / timedelta(DAYS[self.unit])
        years = moment.year - self.start.year
        years -= moment < months_later(self.start, 12 * years)
        opens, closes = (months_later(self.start, 12 * each) for each in (years, years + 1))
        return years + (moment - opens) / (closes - opens)

    def moment(self, time: float) -> datetime:
        """The date and the time of day at a time of the model, to the second."""
        return self.stamps([time])[0].item()  # type: ignore[no-any-return]

    def stamps(self, times: ArrayLike) -> Array:
        """Likewise for many times, as NumPy's `datetime64`. A time that is not finite has none."""
        times = np.asarray(times, float)
        known = np.abs(times) * DAYS[self.unit] < 1e9
        times = np.where(known, times, 0.0)
        opens, seconds = np.datetime64(self.start, "s"), times * DAYS[self.unit] * 86400
        if self.unit == "year":
            years = np.floor(times).astype(int)
            opens, closes = self._anniversaries(years), self._anniversaries(years + 1)
            seconds = (times - years) * (closes - opens).astype(float)
        return np.where(known, opens + np.round(seconds).astype("timedelta64[s]"), np.datetime64("NaT", "s"))

    def texts(self, times: ArrayLike) -> Array:
        """Likewise as text in ISO form, with the time of day unless all of them fall on midnight."""
        stamps = self.stamps(times)
        missing = np.isnat(stamps)
        whole = (missing | (stamps == stamps.astype("datetime64[D]"))).all()
        return np.where(missing, "", np.datetime_as_string(stamps, "D" if whole else "s"))

    def _anniversaries(self, years: Array) -> Any:
        start = np.datetime64(self.start, "s")
        month, day = start.astype("datetime64[M]"), start.astype("datetime64[D]")
        months = month + (12 * years).astype("timedelta64[M]")
        last = (months + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")
        return np.minimum(months + (day - month), last) + (start - day)


def interval_edges(every: float | str, end: float, calendar: Calendar | None) -> Array:
    """From 0 to `end`. A word gives the calendar's own days, ISO weeks, months or years, so the first may be short."""
    if isinstance(every, str) and calendar is None:
        raise InputError(f'"{every}" needs a calendar; give a length of time, or {NO_CALENDAR}')
    length = {**DAYS, "month": 30.4}[every] * calendar.day if calendar and isinstance(every, str) else float(every)
    if (count := math.ceil(end / length) + 2) > MOST_INTERVALS:
        raise InputError(f"gives {count:.3g} intervals, and the limit is {MOST_INTERVALS:,}; use longer ones")
    if calendar and isinstance(every, str):
        day = as_moment(calendar.start.date())
        if every in ("day", "week"):
            first = day - timedelta(day.weekday() * (every == "week"))
            moments = [first + timedelta(k * DAYS[every]) for k in range(count)]
        else:
            first = day.replace(day=1, month=day.month if every == "month" else 1)
            moments = [months_later(first, k if every == "month" else 12 * k) for k in range(count)]
        edges = np.array([calendar.time(each) for each in moments])
    else:
        edges = length * np.arange(count)
    return np.array([0, *edges[(edges > 1e-9 * length) & (edges < end - 1e-6 * length)], end])
