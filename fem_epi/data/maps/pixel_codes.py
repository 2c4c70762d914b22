"""Tells the pixels that hold codes from those that hold quantities: undeclared fill values, and classes of land."""

import math
from dataclasses import dataclass, field

import numpy as np

from fem_epi.core.arrays import Array

# The ends of the integer types, and rows of nines, as single precision holds them.
USUAL_FILLS = frozenset(
    np.array(
        [
            *(sign * (2**bits - less) for bits in (7, 15, 31) for sign in (1, -1) for less in (0, 1)),
            *(2**bits - 1 for bits in (8, 16, 32)),
            *(sign * (10**digits - 1) for digits in range(3, 10) for sign in (1, -1)),
            *(-99, -99.9, -99.99, -999.9, -999.99, -9999.9),
        ],
        np.float32,
    ).tolist()
)
# From here on any number may be a fill, such as 1e20 or NetCDF's 9.97e36.
HUGE = 1e15
# A smaller one may well be data, as 255 is in a mask, so it gets a warning and not a refusal.
SURE_FILL = 9999
# CORINE has 44 classes, and the other usual maps of land cover have fewer.
MOST_CLASSES = 50


@dataclass
class PixelSurvey:
    """What the stored values look like, gathered a strip at a time.

    `others` are the least and greatest value beside the `suspects`. `codes` is None once they are too many.
    """

    suspects: set[float] = field(default_factory=set)
    others: list[float] = field(default_factory=list)
    whole: bool = True
    codes: set[float] | None = field(default_factory=set)

    def add(self, stored: Array) -> None:
        values = stored[~np.isnan(stored)]
        self.whole = self.whole and bool((values == np.rint(values)).all())
        if self.codes is not None:
            # A sample mostly shows that they are too many, and spares the sorting.
            if self.whole and len(np.unique(values[:: len(values) // 2000 + 1])) <= MOST_CLASSES:
                self.codes.update(np.unique(values).tolist())
                self.codes = self.codes if len(self.codes) <= MOST_CLASSES else None
            else:
                self.codes = None
        # A raster may have several fills, as for sea and for cloud, but not many.
        for _ in range(3):
            if not (ends := [each for each in _ends(values) if _is_usual_fill(each)]):
                break
            self.suspects.update(ends)
            values = values[~np.isin(values, ends)]
        self.others = _ends(np.array([*self.others, *_ends(values)]))

    @property
    def fills(self) -> list[float]:
        """The usual fill values that lie far beyond all others. A small one beside zeros alone marks a mask."""
        low, high = self.others or (0, 0)
        far = [each for each in self.suspects if max(each - high, low - each) > abs(each) / 2]
        if sum(abs(each) >= HUGE for each in far) > 2:
            return []  # The data themselves are that large.
        return sorted(each for each in far if abs(each) >= SURE_FILL or low or high)

    @property
    def few_codes(self) -> list[float]:
        """The values, if they are a few whole numbers."""
        return sorted(self.codes or ())


def _ends(values: Array) -> list[float]:
    return [float(values.min()), float(values.max())] if len(values) else []


def _is_usual_fill(value: float) -> bool:
    return abs(value) >= HUGE or float(np.float32(value)) in USUAL_FILLS


def as_typed(fill: float) -> str:
    """With no more digits than single precision needs, if it holds the number."""
    if fill.is_integer() and abs(fill) < HUGE:
        return str(int(fill))
    return str(np.float32(fill)) if math.isclose(float(np.float32(fill)), fill, rel_tol=1e-15) else repr(fill)


def looks_like_classes(survey: PixelSurvey, has_palette: bool, comparisons: set[str]) -> bool:
    """`comparisons` are the signs by which rates test the raster, whose means are then no classes any more."""
    codes = survey.few_codes
    if not survey.whole or len(codes) == 1:
        return False
    if comparisons & {"==", "!="}:
        return True
    # The mean of a mask of 0 and 1 is a share already.
    if not codes or codes == [0, 1]:
        return False
    spaced = codes[-1] - codes[0] >= 2 * len(codes)
    return has_palette or (bool(comparisons) and spaced)
