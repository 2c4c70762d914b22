"""Counts as they are published: censored, corrected, as running totals, or in parts that must be added up."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from fem_epi.core.errors import InputError
from fem_epi.core.text import OTHER_MARK, decimal_marks, is_ambiguous, to_number, without_spacing
from fem_epi.data.tables.bands import TOTAL
from fem_epi.studies.fitting.ages import Span
from fem_epi.studies.fitting.sources import NORMAL
from fem_epi.studies.fitting.table import NO_NUMBER, Observation, ObservationTable, RawObservation, counted
from fem_epi.studies.fitting.times import RowTimes

BOUND = re.compile(r"(<=|>=|[<>\u2264\u2265]) ?(\d.*)")
RANGE = re.compile(r"(\d+) ?(?:[-\u2013]|to) ?(\d+)")
BOTH = re.compile(r"both|t$|persons$|gesamt|totale?$", re.IGNORECASE)
# A series that never falls in so many rows may be a running total.
LONG_SERIES = 15
# A part is taken for the total of the others if it is their sum at so many times, and at this share of all.
TELLING_TIMES, MOSTLY = 3, 0.8


def read_counts(table: ObservationTable, is_whole: bool) -> dict[tuple[int, int], tuple[float, Span | None]]:
    """By row and column: the count, which is NaN for an empty cell, and its bounds if it is censored."""
    columns = table.wide or table.roles.get("count", [])
    cells = {(number, column): row.cell(column) for number, row in table.rows.items() for column in columns}
    places = {cell: place for place, cell in reversed(cells.items()) if cell.casefold() not in NO_NUMBER}
    places = dict(sorted(places.items(), key=lambda item: item[1]))
    named = {cell: table.sheet.place(table.rows[row], column) for cell, (row, column) in places.items()}
    found: dict[str, tuple[float, Span | None]] = {}
    for cell in places:
        if (ends := RANGE.fullmatch(cell)) and int(ends[1]) < int(ends[2]):
            found[cell] = (int(ends[1]) + int(ends[2])) / 2, (float(ends[1]), float(ends[2]))
        elif "%" in cell:
            raise InputError(f"{named[cell]}: {cell} is a share and no count; give it the role value, with an sd")
    bounds = {cell: BOUND.fullmatch(cell) for cell in places if cell not in found}
    texts, where = [bound[2] if bound else cell for cell, bound in bounds.items()], [named[cell] for cell in bounds]
    numbers = _whole_numbers(texts, where, table.keys.thousands) if is_whole else table.numbers("count", texts, where)
    for (cell, bound), number in zip(bounds.items(), numbers, strict=True):
        found[cell] = _censored(bound[1], number, is_whole, named[cell]) if bound else (number, None)
    return {place: found.get(cell, (math.nan, None)) for place, cell in cells.items()}


def _whole_numbers(texts: list[str], places: list[str], thousands: str | None) -> list[float]:
    """`1.240` is over a thousand, unless other counts show that they are all written with decimals."""
    shown = {OTHER_MARK[thousands]} if thousands else decimal_marks(texts)
    padded = {
        without_spacing(text)[-4] for text in texts if re.fullmatch(r"-?\d+[.,]000", text) and not is_ambiguous(text)
    }
    if not shown and len(texts) > 2 and all(is_ambiguous(text) and text.endswith("000") for text in texts):
        raise InputError(
            f'{places[0]}: {texts[0]!r} and all others may have decimals or thousands; give thousands = "." or ","'
        )
    numbers = []
    for text, place in zip(texts, places, strict=True):
        marks = shown if thousands else decimal_marks([text]) or {"."}
        if is_ambiguous(text) and not thousands:
            marks = padded & {text[-4]} or {OTHER_MARK[text[-4]]}
        number = to_number(text, next(iter(marks)))
        if number is None:
            raise InputError(f"{place}: {text[:40]!r} is not a count; write a number, a bound such as <5, or NA")
        if number % 1:
            raise InputError(f'{place}: {text[:40]!r} is not a whole number; for such counts give error = "normal"')
        numbers.append(number)
    return numbers


def _censored(sign: str, number: float, is_whole: bool, place: str) -> tuple[float, Span]:
    """With a value that stands for it in pictures."""
    step = float(is_whole and sign in "<>")
    if sign in (">", ">=", "\u2265"):
        return number + step, (number + step, math.inf)
    if number - step < 0:
        raise InputError(f"{place}: no count is below {number:g}; check the cell")
    return (number - step) / 2, (0.0 if is_whole else -math.inf, number - step)


def _added(parts: Sequence[Observation]) -> Observation:
    """The first, with the sum of all. It is empty if any is."""
    if len(parts) == 1:
        return parts[0]
    low, high = (sum((each.censored or (each.value,) * 2)[end] for each in parts) for end in (0, 1))
    value, sd = sum(each.value for each in parts), parts[0].sd and math.hypot(*(each.sd or 0 for each in parts))
    return replace(parts[0], value=value, sd=sd, censored=(low, high) if low < high else None)


def timed_counts(
    entries: list[RawObservation], table: ObservationTable, times: RowTimes, notes: list[str]
) -> list[Observation]:
    """One for each series and time, with its interval. Running totals become what each adds to the one before."""
    grouped: dict[Any, dict[Span | None, list[RawObservation]]] = defaultdict(lambda: defaultdict(list))
    for each in entries:
        grouped[each.observation.series][times.stamps.get(each.when)].append(each)
    found, flows, overall = list[Observation](), list[dict[Span, Observation]](), list[Observation]()
    timed = {each.observation.quantity for each in entries if each.when in times.stamps}
    for by_time in grouped.values():
        sums = _sums(by_time, table, notes)
        _refuse_unnamed_totals(list(by_time.values()), table)
        untimed = sums.pop(None, [])
        for total in untimed:
            (overall if total.quantity in timed else found).append(total)
        if sums and next(iter(sums.values()))[0].is_flow:
            flows.append({stamp: sums[stamp][0] for stamp in sorted(filter(None, sums))})
            continue
        for stamp, alike in sums.items():
            time, spans = times.of_state(stamp or (0, 0))
            found += [replace(each, time=time, spans=spans) for each in alike]
    notes += counted([each for each in overall if not each.is_empty], "of all times together, and so left out")
    if table.keys.cumulative:
        if not flows or not all(each.is_count for series in flows for each in series.values()):
            raise InputError(
                "cumulative is for the counts of a flow, with their times; a compartment's count is the number in it "
                "at that time, and needs no such key"
            )
        return found + _increments(flows, times, notes)
    rising = [[each.value for each in series.values() if not each.is_empty] for series in flows]
    if rising and all(len(each) >= LONG_SERIES and each == sorted(each) and each[0] < each[-1] for each in rising):
        notes.append(
            "the counts never fall from one time to the next; if they are running totals, give cumulative = true"
        )
    spans_of = times.intervals({stamp: each.row for stamp, each in series.items()} for series in flows)
    for series, intervals in zip(flows, spans_of, strict=True):
        found += [replace(each, spans=(intervals[stamp],)) for stamp, each in series.items()]
    return found


def _sums(
    by_time: dict[Span | None, list[RawObservation]], table: ObservationTable, notes: list[str]
) -> dict[Span | None, list[Observation]]:
    """Of one series, by time. A compartment may have been counted twice at once, so there may be several."""
    origins, most = {each.origin for entries in by_time.values() for each in entries}, 0
    sums: dict[Span | None, list[Observation]] = {}
    for stamp in sorted(by_time, key=lambda stamp: stamp or (math.inf, math.inf)):
        entries = by_time[stamp]
        parts, own = [each.observation for each in entries], {each.origin for each in entries}
        if len(own) < len(entries):
            _refuse_repeats(parts, table, is_part=len(own) > 1)
            sums[stamp] = parts
            continue
        _refuse_totals(entries, table)
        most = max(most, len(entries))
        # A part that has no row had no cases; but a running total that had some cannot go back to none.
        is_lacking = table.keys.cumulative and len(entries) < most
        sums[stamp] = [replace(parts[0], value=math.nan) if is_lacking else _added(parts)]
        if not table.keys.cumulative and {each[0] for each in own} < {each[0] for each in origins}:
            notes.append(
                f"some of the rows that add up to {parts[0].region or 'the whole'} are missing, and count as 0"
            )
    return sums


def _refuse_repeats(parts: list[Observation], table: ObservationTable, is_part: bool) -> None:
    rows = [table.rows[each.row] for each in parts]
    differing = [k for k in table.unused if len({row.cell(k) for row in rows}) > 1]
    if choice := table.sheet.ask_where(rows, differing, len(rows)):
        headings = ", ".join(f'"{table.sheet.header.cell(k)}"' for k in differing)
        cure = f"{choice}; or give such a column its role in `columns`; or add the rows up, by ignore = [{headings}]"
    elif parts[0].is_flow or is_part:
        cure = "remove one, so that its cases do not count twice"
    else:
        return
    raise parts[1].refusal(f"it has the same quantity, place, ages and time as row {parts[0].row}; {cure}")


def _refuse_totals(entries: list[RawObservation], table: ObservationTable) -> None:
    for k, column in enumerate(table.ignored if len(entries) > 1 else (), 1):
        cells, heading = {each.origin[k]: each.observation for each in entries}, table.sheet.header.cell(column)
        for cell in [cell for cell in cells if len(cells) > 1 and (TOTAL.match(cell) or BOTH.match(cell))]:
            raise cells[cell].refusal(
                f"rows that differ only in {heading!r} are added up, but this one is their total already; choose it, "
                f'by where = {{ "{heading}" = "{cell}" }}'
            )


def _refuse_unnamed_totals(times: list[list[RawObservation]], table: ObservationTable) -> None:
    """Among the parts that are added up, a total may have any label, such as a country's name or the age 0."""
    times = [
        entries for entries in times if len(entries) > 2 and not any(each.observation.is_empty for each in entries)
    ]
    for k in range(1 + len(table.ignored) if times else 0):
        halves, telling = defaultdict[str, list[Observation]](list), 0
        for entries in times:
            parts = defaultdict[str, float](float)
            for each in entries:
                parts[each.origin[k]] += each.observation.value
            if sum(map(bool, parts.values())) > 2:
                telling, half = telling + 1, sum(parts.values()) / 2
                for label, row in {each.origin[k]: each.observation for each in entries}.items():
                    halves[label] += [row] * math.isclose(parts[label], half)
        for label, rows in halves.items():
            if len(rows) >= max(TELLING_TIMES, MOSTLY * telling):
                heading = table.sheet.header.cell(table.ignored[k - 1]) if k else None
                raise rows[0].refusal(
                    f"{label!r} is the sum of the counts that it would be added to, so their cases would count twice; "
                    + (
                        f'choose it, by where = {{ "{heading}" = "{label}" }}'
                        if heading
                        else f'leave it out, by names = {{ "{label}" = "" }}'
                    )
                )


def _increments(flows: Iterable[dict[Span, Observation]], times: RowTimes, notes: list[str]) -> list[Observation]:
    """The first total has counted since the run began. One that is unknown leaves its cases to the next."""
    found, vague, opening = [], [], []
    for series in flows:
        since, before = 0.0, 0.0
        for stamp, each in series.items():
            time = times.closing(stamp)
            if each.is_empty:
                found.append(replace(each, spans=((time, time),)))
            elif each.censored:
                vague.append(each)
            elif time <= 0:
                since, before = time, each.value
                opening.append(each)
            else:
                found.append(replace(each, value=each.value - before, spans=((since, time),)))
                since, before = time, each.value
    notes += counted(vague, "left out, since a censored running total does not show what it adds")
    notes += counted(opening, "from before the run, and taken only as the level from which the totals rise")
    return found


def without_totals(observations: list[Observation], notes: list[str]) -> list[Observation]:
    """Without a series that is the sum of others, over regions or over ages, whose cases would count twice.

    One without a place or an age that is under half of its parts is no whole, but the cases that were not assigned.
    """
    counts = [each for each in observations if each.is_count]
    parts: dict[Any, list[float]] = defaultdict(list)
    for each in counts:
        for wider in {((), each.ages), (each.where, None), ((), None)} - {(each.where, each.ages)}:
            parts[each.quantity, each.extent, wider, bool(each.where), bool(each.ages)].append(each.value)
    verdicts: dict[Any, list[bool]] = defaultdict(list)
    above_half: dict[Any, float] = defaultdict(float)
    for each in counts:
        ways = [(each.quantity, each.extent, (each.where, each.ages), *way) for way in ((1, 0), (0, 1), (1, 1))]
        if sums := [sum(parts[way]) for way in ways if len(parts.get(way, ())) > 1]:
            verdicts[each.series].append(any(math.isclose(total, each.value) for total in sums))
            above_half[each.series] += each.value - min(sums) / 2
    totals = {series for series, each in verdicts.items() if 2 * sum(each) > len(each)}
    notes += counted([each for each in counts if each.series in totals], "the sum of other counts, and so left out")
    unassigned = {series for series, excess in above_half.items() if excess < 0} - totals
    notes += counted(
        [each for each in counts if each.series in unassigned],
        "far below the sum of the regions or ages, and so left out as cases of unknown place or age",
    )
    totals |= unassigned
    if overlapping := [each for each in counts if each.series in verdicts and each.series not in totals]:
        notes += counted(overlapping, "of a whole whose parts are counted too, so the intervals may be too narrow")
    return [each for each in observations if each.series not in totals] if totals else observations


def pooled(observations: list[Observation], notes: list[str]) -> list[Observation]:
    """A negative correction is added to the rows before it until their sum is a count; at the start, to those after."""
    if not (negative := [each for each in observations if each.is_count and each.value < 0]):
        return observations
    for each in [each for each in negative if not each.spans or not each.is_flow]:
        if each.error != NORMAL:
            raise each.refusal(f"{each.quantity} cannot number {each.value:g}; if that marks a gap, write NA")
    series: dict[Any, list[Observation]] = {each.series: [] for each in negative if each.is_flow and each.spans}
    found = []
    for each in sorted(observations, key=lambda each: each.spans):
        pools = series.get(each.series)
        if pools is None:
            found.append(each)
            continue
        pools.append(each)
        while len(pools) > 1 and min(pools[-1].value, pools[-2].value) < 0:
            earlier, later = pools[-2:]
            pools[-2:] = [replace(_added([earlier, later]), spans=_joined([*earlier.spans, *later.spans]))]
    for pools in series.values():
        if pools[0].value < 0:
            raise pools[0].refusal(
                f"the counts of its series add up to {pools[0].value:g}; if one marks a gap, write NA"
            )
        found += pools
    corrections = [each for each in negative if each.series in series]
    notes += counted(corrections, "negative, and pooled as a correction with the rows before")
    return found


def _joined(spans: list[Span]) -> tuple[Span, ...]:
    starts = [spans[0][0], *(later[0] for earlier, later in pairwise(spans) if later[0] != earlier[1])]
    ends = [*(earlier[1] for earlier, later in pairwise(spans) if later[0] != earlier[1]), spans[-1][1]]
    return tuple(zip(starts, ends, strict=True))
