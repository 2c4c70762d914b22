"""The words on axes."""

import re
import textwrap
from collections.abc import Sequence

from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.ticker import Formatter, Locator

from fem_epi.core.calendar import Calendar
from fem_epi.results.units import SENSITIVITY, Units

AGE_BAND = re.compile(r"_age_([\d.e+-]+)_to_([\d.e+-]+)$")


def as_text(words: object) -> str:
    """Users' names are text, not mathematics."""
    return str(words).replace("$", r"\$")


def label(name: str, unit: str = "") -> str:
    words = AGE_BAND.sub(r", ages \1 to \2", name).replace("_", " ").strip()
    return as_text(f"{words} ({unit})" if unit else words)


def field_label(name: str, units: Units, width: int = 40) -> str:
    """In lines of that many letters."""
    words = label(name)
    if name.startswith(SENSITIVITY):
        words = f"sensitivity to {as_text(name.removeprefix(SENSITIVITY))}"
    unit = f"({as_text(units.of_field(name))})" if name and units.of_field(name) else ""
    whole = f"{words} {unit}".strip()
    return whole if len(whole) <= width else f"{textwrap.fill(words, width)}\n{unit}".strip()


def time_label(time: float, units: Units) -> str:
    if units.calendar:
        return f"{units.calendar.moment(time):%Y-%m-%d %H:%M}".removesuffix(" 00:00")
    short = float(f"{time:.3g}") if time < 1 else round(time, 2 if time < 100 else 1)
    return as_text(f"t = {short:.10g} {units.time}".strip())


def mark_dates(axis: Axis, calendar: Calendar | None) -> None:
    """Writes dates along an axis whose values are the model's times, so that more can be drawn on it in those."""
    if calendar:
        locator = _DateLocator(calendar)
        axis.set_major_locator(locator)
        axis.set_major_formatter(_DateFormatter(calendar, locator.dates))
        axis.set_label_text("date")


class _DateLocator(Locator):
    def __init__(self, calendar: Calendar) -> None:
        self._calendar, self.dates = calendar, AutoDateLocator(minticks=3, maxticks=8)

    def __call__(self) -> list[float]:
        ends = [self._calendar.moment(time) for time in sorted(self.axis.get_view_interval())]
        ticks = self.dates.tick_values(*num2date(date2num(ends)))
        return [self._calendar.time(each) for each in num2date(ticks)]


class _DateFormatter(Formatter):
    def __init__(self, calendar: Calendar, locator: AutoDateLocator) -> None:
        self._calendar, self._dates = calendar, ConciseDateFormatter(locator)

    def __call__(self, time: float, position: int | None = None) -> str:
        return str(self._calendar.texts([time])[0])

    def format_ticks(self, times: Sequence[float]) -> list[str]:
        return list(self._dates.format_ticks(date2num(self._calendar.stamps(times))))

    def get_offset(self) -> str:
        return str(self._dates.get_offset())
