"""Age bands as people label them: `0-4`, `5 to 9`, `[10, 15)`, `<1`, `85+`, or just the lower end."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.calendar import DAYS, NO_CALENDAR, Calendar
from fem_epi.core.checks import described
from fem_epi.core.errors import InputError

NUMBER = r"(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?|[.,]\d+)"
UNITS = re.compile(
    r"\b(?:aged?s?|old)\b|(?<![a-z])(?:years?|yrs?|y|ans?|jahren?|jahr|años?|anos?|anni|jaar|år)(?![a-z])\.?|^'"
)
DASHES = re.compile("[\u2010-\u2015\u2212]|--|\\.\\.+|_|(?<![a-z])(?:to|bis|à)(?![a-z])")
AND_OVER = (
    r"(?:and|or|&|et|ou|und|oder|e|o|en|of)?\s*(?:over|older|above|more|up|plus|mehr|älter|más|mais|più|oltre|ouder)"
)
# Eurostat's and SDMX's codes: Y_LT1, Y15T19, Y_GE85.
CODES = ((re.compile("^y_?lt"), "<"), (re.compile("^y_?ge"), ">="), (re.compile(r"^y(\d+)t(?=\d)"), r"\1-"))
OPEN = re.compile(
    rf"(?:>=?|≥|over|above)\s*{NUMBER}"
    rf"|[\[(]?{NUMBER}\s*(?:\+|-|plus|[-,;]\s*inf\w*[)\]]?|{AND_OVER})"
)
UNDER = re.compile(rf"(?:<|under|below|less than|unter|moins d[e']|menos de)\s*{NUMBER}")
HALF_OPEN = re.compile(
    rf"[\[(]\s*{NUMBER}\s*[-,;]\s*{NUMBER}\s*[)\[]|{NUMBER}\s*-\s*(?:<|under|unter)\s*{NUMBER}"
    # R's `cut` writes (0,20] and [60,100].
    rf"|[\[(]\s*{NUMBER}\s*[,;]\s*{NUMBER}\s*\]"
)
RANGE = re.compile(rf"\[?{NUMBER}\s*-\s*{NUMBER}\]?")
TOTAL = re.compile(r"total|sum\b|all\b|overall|mean|average|insgesamt|ensemble", re.IGNORECASE)
UNKNOWN = re.compile(
    r"<?na>?|na\.|nan|n/a|unk|unknown( age)?|missing|not stated|unbekannt|inconnu|desconocid[oa]|ignorad[oa]|non noto",
    re.IGNORECASE,
)
# No label is longer, and the patterns above are slow on long runs of digits.
LONGEST_LABEL = 60
# In days.
AGE_UNITS = {"day": DAYS["day"], "week": DAYS["week"], "month": DAYS["year"] / 12, "year": DAYS["year"]}
# In years: hosts who may get this old are given their ages in years, and no table has greater ages than that.
LONG_LIVED, OLDEST = 5, 130


class Uncovered(InputError):
    """A table has no value at some of the ages asked for."""


@dataclass(frozen=True)
class Band:
    """`upper` is None for a bare lower end. `unit` is its last digit's worth, if the band may include it."""

    lower: float
    upper: float | None
    unit: float = 0.0
    # `12-` is open if it comes last. The Human Fertility Database starts with it.
    dashed: bool = False


def _value(text: str) -> float:
    return float(text.replace(",", "."))


def parse_band(label: str) -> Band | None:
    if len(label) > LONGEST_LABEL:
        return None
    text = label.casefold()
    for code, meaning in CODES:
        text = code.sub(meaning, text)
    text = DASHES.sub("-", UNITS.sub("", text)).strip()
    if re.fullmatch(NUMBER, text):
        return Band(_value(text), None)
    if found := OPEN.fullmatch(text):
        return Band(_value(found[1] or found[2]), math.inf, dashed=text.endswith("-"))
    if found := UNDER.fullmatch(text):
        return Band(0.0, _value(found[1]))
    if found := HALF_OPEN.fullmatch(text):
        return Band(_value(found[1] or found[3] or found[5]), _value(found[2] or found[4] or found[6]))
    if found := RANGE.fullmatch(text):
        decimals = len(re.split("[.,]", found[2] + ".")[1])
        return Band(_value(found[1]), _value(found[2]), 10.0**-decimals)
    return None


def age_scale(unit: Any, calendar: Calendar | None) -> float:
    """The length of a table's unit of age in the model's time."""
    if not isinstance(unit, str) or unit.removesuffix("s") not in AGE_UNITS:
        raise InputError(f'age_unit must be "day", "week", "month" or "year", not {described(unit)}')
    if calendar is None:
        raise InputError(f"age_unit needs a calendar, which has the model's own unit; {NO_CALENDAR}")
    return AGE_UNITS[unit.removesuffix("s")] / DAYS[calendar.unit]


def seem_years(last_start: float, max_age: float | None, calendar: Calendar | None) -> bool:
    """Whether bands, of which the last starts there, are in years though the model's time is in days or weeks."""
    if calendar is None or calendar.unit == "year" or not max_age:
        return False
    return max_age >= LONG_LIVED * age_scale("year", calendar) and last_start <= OLDEST


def is_range(label: str) -> bool:
    """Whether it is a band that no plain number could be taken for."""
    band = parse_band(label)
    return band is not None and band.upper is not None


@dataclass(frozen=True)
class Bands:
    """Adjoining bands. `places` says where the first and last stand.

    `order` gives the table's entry for each band, and -1 for a band that was added to cover the other ages.
    """

    lowers: Array
    end: float
    order: Array
    places: tuple[str, str]
    # Past this age a last band that was given by its lower end alone is wider than any other.
    doubtful_from: float = math.inf

    @property
    def edges(self) -> Array:
        """The ages at which a band starts or ends."""
        return self.lowers if self.end == math.inf else np.append(self.lowers, self.end)

    def index(self, ages: Array) -> Array:
        """The band of each age: -1 below the first, and the number of bands past the last."""
        # An age of 3 * 0.1 or 0.7 - 0.4 belongs to the band that starts at 0.3.
        raised = np.asarray(ages) + 1e-9 * (1 + np.abs(ages))
        # But no age is raised out of the last band, where a guard such as `a < 50` still counts on the table.
        return np.searchsorted(self.lowers, raised, side="right") - 1 + (np.asarray(ages) >= self.end)

    def uncovered(self, index: Array) -> str:
        """What to say if some of the ages with this index lie in no band."""
        causes = []
        if (index < 0).any():
            causes.append(f"ages below {self.lowers[0]:g} are not covered: the first band is in {self.places[0]}")
        if (index >= len(self.lowers)).any():
            causes.append(f"ages from {self.end:g} on are not covered: the last band is in {self.places[1]}")
        cure = f"; give the value at other ages, as in outside = 0, or add bands (an open one is {self.lowers[-1]:g}+)"
        return ", and ".join(causes) + cure if causes else ""


def join_bands(bands: list[Band], places: list[str], fill: bool = False) -> Bands:
    """Refuses overlaps, and gaps unless `fill` adds bands for all other ages.

    `0-4, 5-9` and `0-5, 5-10` both adjoin, but one table keeps to one way.
    """
    order = np.argsort([band.lower for band in bands], kind="stable")
    bands, places = [bands[k] for k in order], [places[k] for k in order]
    if bands[-1].lower == math.inf:
        raise InputError(f"{places[-1]}: the age is too large; check it")
    ends = upper_ends(bands)
    lowers, gaps = np.array([band.lower for band in bands]), []
    for k, (band, end) in enumerate(zip(bands, ends, strict=True)):
        if end is not None and end <= band.lower:
            raise InputError(f"{places[k]}: the band ends before it starts; write the lower age first")
        if k + 1 < len(bands):
            start = bands[k + 1].lower
            if start == band.lower or (end is not None and end > start and not math.isclose(end, start)):
                raise InputError(f"{places[k + 1]}: the band overlaps the one in {places[k]}; give each age once")
            if end is not None and not math.isclose(end, start):
                if not fill:
                    raise InputError(
                        f"{places[k + 1]}: there is a gap from age {end:g} to {start:g}; add that band, or give the "
                        "value there, as in outside = 0"
                    )
                gaps.append(end)
    end = ends[-1] or math.inf
    doubtful = lowers[-1] + np.diff(lowers).max() if ends[-1] is None and len(bands) > 1 else math.inf
    if fill:
        gaps += [0.0] * bool(lowers[0] > 0) + [end] * (end < math.inf)
        by_age = np.argsort(np.append(lowers, gaps))
        lowers, order, end = np.append(lowers, gaps)[by_age], np.array([*order, *[-1] * len(gaps)])[by_age], math.inf
    return Bands(lowers, end, order, (places[0], places[-1]), doubtful)


def upper_ends(bands: list[Band]) -> list[float | None]:
    """Of bands in order. `0-4, 5-9` include their last year, and `0-5, 5-10` do not."""
    joins = [(this.upper, this.unit, after.lower) for this, after in zip(bands, bands[1:], strict=False) if this.unit]
    touching = sum(math.isclose(upper or 0, lower) for upper, _, lower in joins)
    stepping = sum(math.isclose((upper or 0) + unit, lower) for upper, unit, lower in joins)
    inclusive = stepping >= touching and (stepping > 0 or bands[-1].unit == 1)
    ends = [None if band.upper is None else band.upper + inclusive * band.unit for band in bands]
    if bands[0].dashed and len(bands) > 1:
        ends[0] = None
    return ends
