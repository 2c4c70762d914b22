"""The ages that an observation is of, and the bands of a run's fields from which they are read."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fem_epi.analysis.outcomes.quantities import MOST_BANDS
from fem_epi.core.errors import InputError
from fem_epi.data.tables.bands import Band, parse_band

# From one age to another. For an exact age the two are the same.
Span = tuple[float, float]


def read_ages(labels: Mapping[int, str], are_exact: bool = False) -> tuple[dict[str, Span], list[str]]:
    """From the labels by row: what each means, and notes on those that might mean something else.

    A whole number counts completed years, unless the ages `are_exact`.
    """
    bands: dict[str, Band] = {}
    for row, label in labels.items():
        if (band := parse_band(label)) is None or (band.upper is not None and band.upper < band.lower):
            raise InputError(
                f"row {row}: {label!r} is not an age band; write it as in 0-4 or 85+ (as text, not as a date)"
            )
        bands[label] = band
    inclusive, unsure = _inclusive_ranges({label: band for label, band in bands.items() if band.upper is not None})
    spans = {
        label: (band.lower, band.lower + (band.lower.is_integer() and not are_exact))
        if band.upper is None
        else (band.lower, band.upper + band.unit * (label in inclusive))
        for label, band in bands.items()
    }
    notes = [
        f"the other bands do not show where the age band {label} ends, and it was taken to end at {spans[label][1]:g}; "
        f'to be sure, write it as in "{spans[label][0]:g}-<{spans[label][1]:g}"'
        for label in unsure
    ]
    bare = [band.lower for band in bands.values() if band.upper is None]
    whole, exact = ([age for age in bare if age.is_integer() == is_whole] for is_whole in (True, False))
    if whole and exact and not are_exact:
        notes.append(
            f"the age {exact[0]:g} is taken as exact, but a whole number such as {whole[0]:g} as all ages from "
            f'{whole[0]:g} to {whole[0] + 1:g}; if that is exact too, give ages = "exact"'
        )
    return spans, notes


def _inclusive_ranges(bands: Mapping[str, Band]) -> tuple[set[str], list[str]]:
    """The labels that include their last year, as `0-4` does beside `5-9`; and those for which that is a guess.

    A table may hold several surveys that differ in this, so each range is judged by the bands that adjoin it.
    """
    votes = {
        label: [_support(band, bands.values(), gap) for gap in (False, True)]
        for label, band in bands.items()
        if band.unit
    }
    ways = {including > excluding for excluding, including in votes.values() if including != excluding}
    inclusive, unsure = set(), []
    for label, (excluding, including) in votes.items():
        band = bands[label]
        assert band.upper is not None
        if including != excluding or band.upper == band.lower:
            includes = including > excluding or band.upper == band.lower
        elif len(ways) == 1 and not including:
            includes = True in ways
        elif not ways and not including:
            includes = band.unit == 1 and band.lower.is_integer()
        else:
            # Bands mostly end at a multiple of five.
            includes = band.unit == 1 and band.upper % 5 != 0
            unsure += [label] * (including > 1 or band.upper % 5 not in (0, 4))
        inclusive |= {label} if includes else set()
    return inclusive, unsure


def _support(band: Band, others: Iterable[Band], gap: bool) -> int:
    """How strongly its neighbours say that labels leave a gap between them, or that they leave none.

    The next band counts for more than the one before, and a band of the same width for more than another.
    """

    def link(first: Band, second: Band, weight: int) -> int:
        assert first.upper is not None and second.upper is not None
        if first == second or not first.unit or not math.isclose(first.upper + gap * first.unit, second.lower):
            return 0
        return weight + 2 * math.isclose(first.upper - first.lower, second.upper - second.lower)

    others = list(others)
    return max(link(band, other, 2) for other in others) + max(link(other, band, 1) for other in others)


class AgeWindows:
    """The `edges` at which a run must part its fields so that all `spans` can be read from them.

    A run holds means over cells of `width` in age. The mean over a window of that width about an exact age interpolates
    those linearly. No window reaches across one of the `breaks`, at which a field ends or jumps.
    """

    def __init__(self, spans: Iterable[Span], width: float, breaks: Sequence[float]) -> None:
        spans = set(spans)
        edges = {edge for low, high in spans if low < high for edge in (low, high) if edge < math.inf}
        self._knots = np.array(sorted(low for low, high in spans if low == high))
        if len(self._knots) > (room := max((MOST_BANDS - len(edges)) // 2, 2)):
            # The other ages are interpolated between these, of which some stand on either side of each break.
            beside = np.searchsorted(self._knots, breaks)
            even = np.linspace(0, len(self._knots) - 1, max(room - 2 * len(breaks), 2)).round().astype(int)
            self._knots = np.unique(self._knots.take([*even, *beside, *(beside - 1)], mode="clip"))
        self._windows = [_window(age, width, breaks) for age in self._knots]
        self.edges = sorted({_as_named(edge) for edge in edges}.union(*self._windows))

    def weighted(self, span: Span) -> list[tuple[Span, float]]:
        """The windows whose totals, with these weights, give the total over a band or the density at an exact age."""
        if span[0] < span[1]:
            return [(span, 1.0)]
        before, share = divmod(float(np.interp(span[0], self._knots, np.arange(len(self._knots)))), 1)
        pairs = zip(self._windows[int(before) :], (1 - share, share), strict=False)
        return [((low, high), weight / (high - low)) for (low, high), weight in pairs if weight]


def _window(age: float, width: float, breaks: Sequence[float]) -> Span:
    """At a break itself, it holds those who have just passed it."""
    reach, least = min([width / 2, *(abs(age - each) for each in breaks)]), 1e-4 * max(age, width)
    return _as_named(age - reach), _as_named(age + max(reach, least))


def _as_named(edge: float) -> float:
    """With the digits that the name of a field has."""
    return float(f"{edge:g}")
