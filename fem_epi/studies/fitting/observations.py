"""Reads tables of observations. What would surely be misread is refused, and what may be gets a note."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fem_epi.core.errors import InputError, blame
from fem_epi.core.text import decimal_marks, is_ambiguous
from fem_epi.data.tables.bands import UNKNOWN, age_scale, seem_years
from fem_epi.data.tables.sheet import plain
from fem_epi.models.model import Model
from fem_epi.studies.fitting import counts, times
from fem_epi.studies.fitting.ages import read_ages
from fem_epi.studies.fitting.sources import (
    COORDINATES,
    NEGATIVE_BINOMIAL,
    NORMAL,
    Observations,
    Source,
    key_of,
    path_of,
    sources_of,
)
from fem_epi.studies.fitting.table import (
    EMPTY,
    NUMBERS,
    TEXTS,
    WHOLE,
    Observation,
    ObservationTable,
    RawObservation,
    counted,
    listed,
)

# The cells that hold something, by role and row.
Columns = dict[str, dict[int, Any]]


def read_observations(
    source: Source, task: str = "steady", model: Model | None = None, has_mesh: bool = True
) -> tuple[list[Observation], list[str]]:
    """Those of all tables; and notes on what was passed over or might mean something else.

    The model has the calendar, and the names of the counts.
    """
    sources, notes = sources_of(None, source)
    found: list[Observation] = []
    for number, keys in enumerate(sources):
        with blame(key := key_of(number, sources)):
            own, remarks = _TableReading(keys, key, task, model, has_mesh).observations()
        found += own
        notes += [f"{key}: " * (len(sources) > 1) + text for text in dict.fromkeys(remarks)]
    return found, notes


class _TableReading:
    def __init__(self, keys: Observations, key: str, task: str, model: Model | None, has_mesh: bool) -> None:
        self._keys, self._key, self._task, self._calendar = keys, key, task, getattr(model, "calendar", None)
        self._flows = {plain(name): name for name in getattr(model, "count_names", ())}
        self._table = table = ObservationTable(keys, has_mesh)
        self._columns = columns = {role: table.column(role) for role in (*TEXTS, *NUMBERS)}
        labels = {row: label for row, label in columns["age"].items() if plain(label) not in WHOLE}
        self._unaged = {row for row, label in labels.items() if UNKNOWN.fullmatch(label)}
        labels = {row: label for row, label in labels.items() if row not in self._unaged}
        self._ages, self._notes = read_ages(labels, keys.ages == "exact")
        scale = self._age_scale(model) if labels else 1.0
        self._ages = {label: (scale * low, scale * high) for label, (low, high) in self._ages.items()}
        self._times = times.RowTimes(table, self._calendar)
        self._counts = counts.read_counts(table, is_whole=keys.error != NORMAL)

    def _age_scale(self, model: Model | None) -> float:
        """The ages of long-lived hosts are published in years, also where the model's time is in days."""
        if self._keys.age_unit:
            return age_scale(self._keys.age_unit, self._calendar)
        others = {name for each in (model._populations.values() if model else ()) for name in each}
        last_start, max_age = max(low for low, _ in self._ages.values()), getattr(model, "max_age", None)
        is_of_hosts = others.isdisjoint([self._keys.quantity, *self._columns["quantity"].values()])
        if not (self._calendar and is_of_hosts and seem_years(last_start, max_age, self._calendar)):
            return 1.0
        unit = self._calendar.unit
        self._notes.append(
            f'the ages are taken as years, though time is in {unit}s; confirm that by age_unit = "year", or else give '
            f'age_unit = "{unit}"'
        )
        return age_scale("year", self._calendar)

    def observations(self) -> tuple[list[Observation], list[str]]:
        table, columns, notes = self._table, self._columns, self._notes
        untested = [row for row, count in columns["tested"].items() if not count and not columns["positive"].get(row)]
        untested = [row for row in untested if row not in columns["value"]]
        entries = [entry for row in table.rows if row not in untested for entry in self._entries(row)]
        if not entries:
            raise InputError("has no row in which anyone was tested; add one")
        if untested:
            notes.append(f"the rows in which nobody was tested are left out: {listed(untested)}")
        notes += counted([each for each, *_ in entries if each.row in self._unaged], "of unknown age, and so left out")
        entries = self._renamed([each for each in entries if each.observation.row not in self._unaged])
        filled = [each for each in entries if not each.observation.is_empty]
        untimed = [each.observation for each in filled if each.when not in self._times.stamps]
        notes += _check_times(table, [each for each in untimed if not each.is_arrival], self._task)
        notes += _blank_cells(table, [each.observation for each in filled], self._task)
        found = counts.timed_counts([each for each in entries if each.origin], table, self._times, notes)
        for observation, _, when in (each for each in entries if not each.origin):
            time, spans = self._times.of_state(stamp) if (stamp := self._times.stamps.get(when)) else (None, ())
            found.append(replace(observation, time=time, spans=spans))
        found = self._within_window(found)
        notes += counted([each for each in found if each.is_empty], "left out for want of a number")
        found = counts.pooled(counts.without_totals([each for each in found if not each.is_empty], notes), notes)
        if not found:
            raise InputError("has no row with a number left; check the table, `where` and `during`")
        found.sort(key=lambda each: each.row)
        notes += counted([each for each in found if each.censored], "censored, and known only to lie in a range")
        notes += _check_counts(table, found, columns["positive"]) + _totals(found, columns["positive"])
        notes += doubtful_points(table) if path_of(self._keys) else []
        return found, [*notes, *self._times.notes, *self._given_in_vain(found)]

    def _entries(self, row: int) -> list[RawObservation]:
        """Only those that can be added up have an origin: counts, and the totals of flows."""
        table, keys = self._table, self._keys
        cells = {role: column[row] for role, column in self._columns.items() if row in column}
        quantity = cells.get("quantity", keys.quantity)
        has_count = table.is_wide or table.is_filled(row, "count")
        if quantity is None and (has_count or set(cells) & set(NUMBERS)):
            raise InputError(f"row {row}: the quantity is empty; name one, such as prevalence")
        place: dict[str, float] = {name: cells[name] for name in COORDINATES if name in cells}
        if place and "region" in cells:
            raise InputError(
                f"row {row}: has both a region and a point; leave one of them empty, or name one in `columns`"
            )
        is_count = has_count or ("count" in table.roles and not set(cells) & {"value", "positive"})
        if is_count and plain(quantity or "") == "incidence" and "cases" in self._flows:
            quantity = "cases"
        is_flow = plain(quantity or "") in (*self._flows, *["incidence"] * is_count)
        bare = Observation(
            row,
            self._flows.get(plain(quantity or ""), quantity or ""),
            math.nan,
            None,
            None,
            cells.get("region"),
            place,
            self._ages.get(cells.get("age", "")),
            None,
            is_count=is_count,
            is_flow=is_flow,
            by=keys.by,
            key=self._key,
        )
        ignored = tuple(table.rows[row].cell(column) for column in table.ignored)
        if not is_count:
            origin = (bare.region or "", *ignored) if is_flow else ()
            return [
                RawObservation(_measured(bare, cells, keys.error == NORMAL and "sd" not in table.roles), origin, row)
            ]
        entries = []
        for column in table.wide or table.roles["count"]:
            value, censored = self._counts[row, column]
            region = table.sheet.header.cells[column] if table.is_wide and not table.has_times_across else bare.region
            seen = replace(bare, value=value, censored=censored, region=region, error=keys.error or NEGATIVE_BINOMIAL)
            entries.append(RawObservation(seen, (region or "", *ignored), column if table.has_times_across else row))
        return entries

    def _renamed(self, entries: list[RawObservation]) -> list[RawObservation]:
        if not (names := self._keys.names):
            return entries
        kept, dropped = [], []
        for entry in entries:
            region = names.get(plain(entry.observation.region or ""), entry.observation.region)
            if region == "":
                dropped.append(entry.observation)
            else:
                kept.append(entry._replace(observation=replace(entry.observation, region=region)))
        if absent := sorted(set(names) - {plain(each.observation.region or "") for each in entries}):
            self._notes.append(f"`names` has {', '.join(absent)}, which no row has; check the spelling")
        self._notes += counted(dropped, "left out by `names`")
        return kept

    def _within_window(self, found: list[Observation]) -> list[Observation]:
        if self._keys.during is None:
            return found
        first, last = times.window(self._keys.during, self._calendar)
        slack = 1e-9 * max(abs(each) for each in (first, last, 1) if math.isfinite(each))

        def is_within(each: Observation) -> bool:
            return not each.extent or first - slack <= each.extent[0] <= each.extent[1] <= last + slack

        self._notes += counted([each for each in found if not is_within(each)], "left out by `during`")
        return list(filter(is_within, found))

    def _given_in_vain(self, found: Sequence[Observation]) -> list[str]:
        keys, table = self._keys, self._table
        idle = {
            "error": not any(each.error for each in found),
            "interval": not self._times.stamps,
            "ages": not self._ages,
            "age_unit": not self._ages,
            "by": not any(each.region for each in found),
            "quantity": "quantity" in table.roles and len(self._columns["quantity"]) == len(table.rows),
        }
        notes = [f"`{name}` has no effect on this table" for name in keys.given if idle.get(name)]
        if unused := ", ".join(table.sheet.header.cells[k] for k in table.unused):
            notes.append(
                f"the observations' columns {unused} are not used; give one its role in `columns`, or confirm that by "
                "`ignore`"
            )
        return notes


def _measured(bare: Observation, cells: Mapping[str, Any], is_sd_estimated: bool) -> Observation:
    """With the row's value and sd, or its positive and tested. It stays empty if it has neither value nor positive."""
    given = {name for name in ("value", "sd", "positive", "tested") if name in cells}
    if not given & {"value", "positive"}:
        return bare
    if given == {"value"} and is_sd_estimated:
        return replace(bare, value=cells["value"], error=NORMAL)
    if given not in ({"value", "sd"}, {"positive", "tested"}):
        raise bare.refusal(
            f"has {' and '.join(sorted(given))}; give value and sd, or positive and tested, or a count. Without a "
            'column of sd, error = "normal" has it estimated'
        )
    if "sd" in given:
        if not 0 < cells["sd"] < math.inf:
            raise bare.refusal(f"sd is {cells['sd']:g}; it must be positive")
        return replace(bare, value=cells["value"], sd=cells["sd"])
    if not 0 <= cells["positive"] <= cells["tested"]:
        numbers = f"positive is {cells['positive']:g} and tested is {cells['tested']:g}"
        raise bare.refusal(f"{numbers}; positive must lie from 0 to tested")
    return replace(bare, value=cells["positive"] / cells["tested"], tested=cells["tested"])


def _totals(observations: Sequence[Observation], positives: Mapping[int, float]) -> list[str]:
    """A row that adds up other rows, over places or over ages, would count their hosts twice."""
    subjects, parts = {}, defaultdict(list)
    for each in observations:
        if each.tested:
            place = None if plain(each.region or "") in WHOLE else each.region or tuple(each.place.values()) or None
            subjects[each.row] = each.quantity, each.extent, (place, each.ages)
            for wider in {(None, each.ages), (place, None), (None, None)} - {(place, each.ages)}:
                parts[each.quantity, each.extent, wider].append(each)
    for total in observations:
        own = parts.get(subjects[total.row], []) if total.tested else []
        if 1 < len(own) <= (total.tested or 0) == sum(each.tested or 0 for each in own):
            rows = [each.row for each in own]
            if positives[total.row] == sum(positives[row] for row in rows):
                cause = f"row {total.row} is the sum of {listed(rows)}"
                return [f"{cause}, so their hosts count twice and the intervals are too narrow; remove it"]
    return []


def _check_counts(
    table: ObservationTable, observations: Sequence[Observation], positives: Mapping[int, float]
) -> list[str]:
    """Refuses shares where numbers of hosts belong. Counts with a fraction may come from a weighted survey."""
    surveys = [each for each in observations if each.tested]
    cure = "give the number of hosts that were positive, or else the share under value, with its sd"
    for each in surveys:
        for name in [name for name in ("positive", "tested") if "%" in table.cell(each.row, name)]:
            raise each.refusal(f"{name} is {table.cell(each.row, name)}, which is a share and no count; {cure}")
    broken = [each for each in surveys if positives[each.row] % 1 or (each.tested or 0) % 1]
    for quantity in dict.fromkeys(each.quantity for each in broken):
        counts = [positives[each.row] for each in surveys if each.quantity == quantity]
        for each in broken if max(counts) <= 1 else ():
            if each.quantity == quantity and positives[each.row] % 1:
                cause = f"positive is {positives[each.row]:g} and no row has more than 1, so these look like shares"
                raise each.refusal(f"{cause}; {cure}")
    if not broken:
        return []
    given = " of ".join(table.cell(broken[0].row, name) for name in ("positive", "tested"))
    return [
        f"positive and tested are numbers of hosts, but row {broken[0].row} has {given}, which was read as "
        f"{positives[broken[0].row]:g} of {broken[0].tested:g}; check that it is no percentage, and that no point in "
        "it marks thousands"
    ]


def _check_times(table: ObservationTable, untimed: Sequence[Observation], task: str) -> list[str]:
    """A row without a time meets the mean over all times, which is wrong if its time is only unknown or unread."""
    if task == "steady":
        return []
    mean = "the mean over the run" if task == "evolve" else "the mean over the period"
    role = "from" if "from" in table.roles else "time"
    is_timed = any(table.is_filled(row, role) for row in table.rows)
    for each in untimed:
        parts = [table.rows[each.row].cell(column) for column in table.roles.get(role, ())]
        cell, is_whole = " ".join(filter(None, parts)), any(plain(part) in WHOLE for part in parts)
        if not is_whole and (cell or (is_timed and (each.is_count or each.is_flow))):
            meaning = "the whole run" if each.is_flow else mean
            raise each.refusal(f"the time is {cell!r}; give it, or remove the row, or write 'all' for {meaning}")
    notes = []
    first_timed = next((row for row in table.rows if table.is_filled(row, role)), 0)
    if early := [each.row for each in untimed if each.row < first_timed and not table.cell(each.row, role)]:
        notes.append(f"an empty time means {mean}, in {listed(early)}; if that is meant, write 'all' under time")
    for column in table.unused:
        heading = table.sheet.header.cells[column]
        cells = {each.row: table.rows[each.row].cell(column) for each in untimed if not table.cell(each.row, role)}
        cells = {row: cell for row, cell in cells.items() if cell.casefold() not in EMPTY}
        if cells and times.looks_like_a_time(heading, list(cells.values())):
            cause = f"the column {heading!r} looks like a time but is not read, so its rows are compared with {mean}"
            cure = f'under [observations], give columns = {{ time = "{heading}" }}, or else ignore = ["{heading}"]'
            if task == "evolve":
                raise InputError(f"row {min(cells)}: has no time; {cause}; {cure}")
            notes.append(f"{cause}; {cure}")
    return notes


def _blank_cells(table: ObservationTable, observations: Sequence[Observation], task: str) -> list[str]:
    """A spreadsheet saves merged cells as their first row alone, and an empty cell has a meaning of its own here."""
    used = {each.row: each for each in observations}
    kinds = [(("region", *COORDINATES), "the whole mesh"), (("age",), "all ages")]
    kinds += [(("time",), "the mean over time")] * (task != "steady")
    notes = []
    for names, meaning in kinds:
        above: dict[str, str] = {}
        blank: dict[int, dict[str, str]] = {}
        for row in table.rows:
            if filled := {name: table.cell(row, name) for name in names if table.is_filled(row, name)}:
                above = {} if plain(next(iter(filled.values()))) in WHOLE else filled
            elif above and row in used and ("region" in names or not used[row].is_arrival):
                blank[row] = above
        if blank:
            first = blank[min(blank)]
            what = " and ".join(first)
            notes.append(
                f"an empty {what} means {meaning}, in {listed(list(blank))}; is the {what} above meant, "
                f"{', '.join(first.values())}, as in merged cells? If so, repeat it in each row, and if not, write "
                f"'all' under {names[0]}"
            )
    return notes


def doubtful_points(table: ObservationTable) -> list[str]:
    """A value such as 1.240 may have a point for thousands, if no other number in the table shows what a point is."""
    cells = (table.cell(row, name) for row in table.rows for name in ("value", "sd"))
    doubtful = next((cell for cell in cells if is_ambiguous(cell) and cell[-4] == "."), None)
    if (
        doubtful is None
        or table.keys.thousands
        or decimal_marks(cell for row in table.rows.values() for cell in row.cells)
    ):
        return []
    return [f'{doubtful} was read with a decimal point; if the point marks thousands, give thousands = "."']
