"""Age bands as people label them: `0-4`, `5 to 9`, `[10, 15)`, `<1`, `85+`, or just the lower end."""

import math
import re
from dataclasses import dataclass

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError

NUMBER = r"(\d+(?:[.,]\d*)?(?:e-?\d+)?|[.,]\d+)"
UNITS = re.compile(r"\b(?:aged?s?|old)\b|(?<![a-z])(?:years?|yrs?|y|ans?|jahre?)(?![a-z])\.?|^'")
DASHES = re.compile("[\u2010-\u2015\u2212]|--|\\.\\.+|_|(?<![a-z])(?:to|bis|à)(?![a-z])")
OPEN = re.compile(
    rf"(?:>=?|≥|over|above)\s*{NUMBER}"
    rf"|\[?{NUMBER}\s*(?:\+|-|plus|[-,;]\s*inf\w*[)\]]?|(?:and|or|&|et|und)\s*(?:over|older|above|more|up|plus|mehr))"
)
UNDER = re.compile(rf"(?:<|under|below|less than)\s*{NUMBER}")
HALF_OPEN = re.compile(rf"\[\s*{NUMBER}\s*[-,;]\s*{NUMBER}\s*[)\[]|{NUMBER}\s*-\s*(?:<|under)\s*{NUMBER}")
RANGE = re.compile(rf"\[?{NUMBER}\s*-\s*{NUMBER}\]?")


@dataclass(frozen=True)
class Band:
    """`upper` is None for a bare lower end. `unit` is its last digit's worth, if the band may include it."""

    lower: float
    upper: float | None
    unit: float = 0.0


def _value(text: str) -> float:
    return float(text.replace(",", "."))


def parse_band(label: str) -> Band | None:
    text = DASHES.sub("-", UNITS.sub("", label.casefold())).strip()
    if re.fullmatch(NUMBER, text):
        return Band(_value(text), None)
    if found := OPEN.fullmatch(text):
        return Band(_value(found[1] or found[2]), math.inf)
    if found := UNDER.fullmatch(text):
        return Band(0.0, _value(found[1]))
    if found := HALF_OPEN.fullmatch(text):
        return Band(_value(found[1] or found[3]), _value(found[2] or found[4]))
    if found := RANGE.fullmatch(text):
        decimals = len(re.split("[.,]", found[2] + ".")[1])
        return Band(_value(found[1]), _value(found[2]), 10.0**-decimals)
    return None


@dataclass(frozen=True)
class Bands:
    """Adjoining bands. `order` sorts the table's entries by age; `places` says where the first and last stand."""

    lowers: Array
    end: float
    order: Array
    places: tuple[str, str]
    # Past this age a last band that was given by its lower end alone is wider than any other.
    doubtful_from: float = math.inf

    def index(self, ages: Array) -> Array:
        # An age of 3 * 0.1 or 0.7 - 0.4 belongs to the band that starts at 0.3.
        nudged = np.asarray(ages) + 1e-9 * (1 + np.abs(ages))
        if nudged.min() < self.lowers[0]:
            raise InputError(
                f"ages below {self.lowers[0]:g} are not covered: the first band is in {self.places[0]}; add one from 0"
            )
        if nudged.max() >= self.end:
            raise InputError(
                f"ages from {self.end:g} on are not covered: the last band is in {self.places[1]}; "
                f"add bands, or make it open, as in {self.lowers[-1]:g}+"
            )
        return np.searchsorted(self.lowers, nudged, side="right") - 1


def join_bands(bands: list[Band], places: list[str]) -> Bands:
    """Refuses gaps and overlaps. `0-4, 5-9` and `0-5, 5-10` both adjoin, but one table keeps to one way."""
    order = np.argsort([band.lower for band in bands], kind="stable")
    bands, places = [bands[k] for k in order], [places[k] for k in order]
    joins = [(this.upper, this.unit, after.lower) for this, after in zip(bands, bands[1:], strict=False) if this.unit]
    touching = sum(math.isclose(upper or 0, lower) for upper, _, lower in joins)
    stepping = sum(math.isclose((upper or 0) + unit, lower) for upper, unit, lower in joins)
    inclusive = stepping >= touching and (stepping > 0 or bands[-1].unit == 1)
    ends = [None if band.upper is None else band.upper + inclusive * band.unit for band in bands]
    for k, (band, end) in enumerate(zip(bands, ends, strict=True)):
        if end is not None and end <= band.lower:
            raise InputError(f"{places[k]}: the band ends before it starts; write the lower age first")
        if k + 1 < len(bands):
            start = bands[k + 1].lower
            if start == band.lower or (end is not None and end > start and not math.isclose(end, start)):
                raise InputError(f"{places[k + 1]}: the band overlaps the one in {places[k]}; give each age once")
            if end is not None and not math.isclose(end, start):
                raise InputError(f"{places[k + 1]}: there is a gap from age {end:g} to {start:g}; add that band")
    lowers = np.array([band.lower for band in bands])
    doubtful = lowers[-1] + np.diff(lowers).max() if ends[-1] is None and len(bands) > 1 else math.inf
    return Bands(lowers, ends[-1] or math.inf, order, (places[0], places[-1]), doubtful)
