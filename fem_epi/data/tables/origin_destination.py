"""A table of the residents of each region who go to each other one, as a census publishes it: long or square.

Codes look like counts, so the layout is told only once the regions are known.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError, blame, file_prefix, refuse_unknown
from fem_epi.core.text import is_ambiguous
from fem_epi.data.expressions.expression import shown
from fem_epi.data.tables.cells import Row
from fem_epi.data.tables.numerals import NO_VALUE, counts_rows, is_numeral
from fem_epi.data.tables.region_labels import RegionLabels, label_key
from fem_epi.data.tables.sheet import Sheet, plain, read_sheet
from fem_epi.data.tables.table_keys import TableKeys, parse_keys

KEYS = ("table", "columns", "outside", "repeats", "where", "sheet", "encoding", "thousands")
# The words of a heading that tell its column's role.
ROLES = {
    "from": re.compile(
        r"from|orig\w*|source|src|home|resid\w*|live[sd]?|living|start|o|h|von|wohn\w*|herkunft|quell\w*|domicil\w*|woon\w*"
    ),
    "to": re.compile(
        r"to|dest\w*|dst|target|work|workplace|end|d|w|nach|arbeits\w*|ziel\w*|travail|lavoro|trabajo|werk\w*"
    ),
    "count": re.compile(
        r"count|counts|flows?|number|num|n|commut\w*|workers|people|persons|trips|jobs|value|weight|total|volume|all"
        r"|anzahl|\w*pendler|flux|nombre|s000"
    ),
}
UNCERTAINTY = re.compile(r"error|margin|moe|se|percent|share")
MARGIN = re.compile(r"(grand |row |column )?(totals?|sum)|all|totale|insgesamt|gesamt|summe|ensemble", re.IGNORECASE)
# A square table leaves a pair that nobody travels empty, or marks it so.
NOBODY = ("", "0", "-", "\u2013", "\u2014")
ASK_COLUMNS = 'name them, as in columns = { from = "home", to = "work", count = "people" }'


class Pair(NamedTuple):
    """The labels of a pair, its count as it is written, and where that stands."""

    origin: str
    destination: str
    people: str
    row: Row
    column: int


@dataclass(frozen=True)
class Commuters:
    """`counts[i, j]` residents of region i go to another region j."""

    counts: sparse.csr_array
    notes: frozenset[str]


@dataclass(frozen=True)
class CommuterKeys:
    """`columns` has the headings by role. Several headings hold the parts of one code."""

    columns: dict[str, list[str]]
    ignores_outside: bool
    adds_repeats: bool
    reading: TableKeys

    def __hash__(self) -> int:
        return hash(repr(self))

    @classmethod
    def of(cls, given: Mapping[str, Any], key: str) -> "CommuterKeys":
        table, where, encoding, thousands, sheet = map(given.get, ("table", "where", "encoding", "thousands", "sheet"))
        reading = parse_keys(table, None, where, None, None, None, encoding, thousands, sheet)
        for name, word in (("outside", "ignore"), ("repeats", "add")):
            if given.get(name, word) not in (word, "refuse"):
                raise InputError(f'must be "{word}" or "refuse", not {shown(given[name])}', f"{key}.{name}")
        with blame(f"{key}.columns"):
            if not isinstance(named := given.get("columns", {}), Mapping):
                raise InputError(f"must be a table of headings; {ASK_COLUMNS}")
            refuse_unknown(named, ROLES, f"{key}.columns")
            columns = {role: _headings(each, may_be_several=role != "count") for role, each in named.items()}
        return cls(columns, given.get("outside") == "ignore", given.get("repeats") == "add", reading)


def _headings(given: Any, may_be_several: bool) -> list[str]:
    headings = given if may_be_several and isinstance(given, list | tuple) and given else [given]
    if not all(isinstance(each, str | int) and not isinstance(each, bool) for each in headings):
        raise InputError(f"must have a heading in quotes for each role, not {shown(given)}")
    return list(map(str, headings))


class OriginDestinationTable:
    """The file is read at once, and its labels are matched when `between` is given the regions."""

    def __init__(self, path: Path, keys: CommuterKeys) -> None:
        self.path, self._keys, reading = path, keys, keys.reading
        names = [name for headings in keys.columns.values() for name in headings]
        try:
            sheet = read_sheet(path, names, reading.where, reading.encoding, reading.sheet, has_sections=False)
        except InputError as error:
            raise self._in_file(error) from None
        self._sheet, self._matched = replace(sheet, thousands=reading.thousands), dict[Any, Commuters]()

    @cached_property
    def text(self) -> str:
        """Its cells, which say whether two files hold the same table."""
        return "\n".join("\t".join(row.cells) for row in (self._sheet.header, *self._sheet.rows))

    def between(self, regions: Sequence[str], properties: Mapping[str, Sequence[tuple[str, int]]]) -> Commuters:
        """The labels may also be the values of one of the regions' `properties`, each given with its region."""
        if (key := (tuple(regions), *(tuple(each) for each in properties.values()))) not in self._matched:
            try:
                self._matched[key] = self._by_any_label(regions, properties)
            except InputError as error:
                raise self._in_file(error) from None
        return self._matched[key]

    def _in_file(self, error: InputError) -> InputError:
        return InputError(file_prefix(error, self.path) + error.message, file=self.path)

    def _by_any_label(self, regions: Sequence[str], properties: Mapping[str, Sequence[tuple[str, int]]]) -> Commuters:
        own = RegionLabels((name, number) for number, name in enumerate(regions))
        try:
            return self._commuters(own, len(regions))
        except _NoRegion:
            found = {}
            for name, labels in properties.items():
                try:
                    found[name] = self._commuters(RegionLabels(labels), len(regions))
                except _NoRegion:
                    continue
            if not found:
                raise
        (name, commuters), *others = found.items()
        for other, alike in others:
            if (alike.counts != commuters.counts).nnz:
                raise InputError(
                    f'its labels may be the regions\' {name} or their {other}; say which, as mesh.name = "{name}"'
                )
        note = f'its labels were taken for the property {name!r} of the regions; mesh.name = "{name}" confirms that'
        return replace(commuters, notes=commuters.notes | {note})

    def _commuters(self, region: RegionLabels, regions: int) -> Commuters:
        sheet, notes = self._sheet, set[str]()
        square = None if self._keys.columns else _square(sheet, region, notes)
        sheet, entries = square or _long(sheet, self._keys.columns, region)
        entries = [
            each for each in entries if not any(MARGIN.fullmatch(end) and region(end) is None for end in each[:2])
        ]
        labels = {label for each in entries for label in each[:2]}
        keys = {label: label_key(label) if region(label) is None else region(label) for label in labels}
        unknown = {label for label in labels if region(label) is None}
        if not entries:
            raise InputError("it has no pair of regions; check the file")
        if unknown == labels:
            raise _NoRegion(_unknown(entries, unknown, region) + "; mesh.name says which property names the regions")
        if unknown and not self._keys.ignores_outside:
            raise InputError(
                _unknown(entries, unknown, region) + '; mend the label, or drop it with outside = "ignore"'
            )
        entries = [each for each in entries if keys[each.origin] != keys[each.destination]]
        if not self._keys.adds_repeats:
            _refuse_repeats(sheet, entries)
        counts = _counts(sheet, entries, notes)
        ends = np.array([[-1 if label in unknown else region(label) for label in each[:2]] for each in entries], int)
        ends = ends.reshape(-1, 2)
        inside = (ends >= 0).all(axis=1)
        if unknown:
            examples = ", ".join(map(repr, sorted(unknown)[:3])) + ", ..." * (len(unknown) > 3)
            notes.add(
                f"{counts[~inside].sum():,.0f} of its {counts.sum():,.0f} commuters were left out, since they come "
                f"from or go to places that are no regions of the mesh ({examples})"
            )
        matrix = sparse.csr_array((counts[inside], tuple(ends[inside].T)), shape=(regions, regions))
        matrix.eliminate_zeros()
        return Commuters(matrix, frozenset(notes))


class _NoRegion(InputError):
    """Not one label is that of a region."""


def _unknown(entries: Sequence[Pair], unknown: set[str], region: RegionLabels) -> str:
    label, row = next((label, each.row) for each in entries for label in each[:2] if label in unknown)
    if not label:
        return f"row {row.number} lacks its origin or its destination"
    more = f" (nor are {len(unknown) - 1} more labels)" * (len(unknown) > 1)
    return f"{label!r} in row {row.number} is no region of the mesh{more}, and the nearest is {region.nearest(label)!r}"


def _square(sheet: Sheet, region: RegionLabels, notes: set[str]) -> tuple[Sheet, list[Pair]] | None:
    """If one of its first rows has the labels that stand down one of its columns."""
    top = [*sheet.titles, sheet.header, *sheet.rows[:1]]
    for place, heading in enumerate(top[:-1] if len(sheet.rows) < 2 else top):
        rows, is_above = [*top[place + 1 :], *sheet.rows[1:]], place <= len(sheet.titles)
        # R marks a code with an X, and gives the column of origins no heading.
        cells = [cell[1:] if re.fullmatch(r"X\d+", cell) and region(cell) is None else cell for cell in heading.cells]
        cells = cells[: max(heading.width, rows[0].width)]
        if is_above and region(cells[0]) is not None and rows[0].width == len(cells) + 1:
            cells = ["", *cells]
        if len(cells) < 3 or not (is_above or sheet.header.filled < 3):
            continue
        across = {label_key(cell) for cell in cells if cell}
        corners = [
            k for k, cell in enumerate(cells) if region(cell) is None and not (is_numeral(cell) and len(cells) == 3)
        ]
        shared = {
            k: len(across & {label_key(row.cell(k)) for row in rows[:5000]}) for k in (*corners[:3], *corners[-2:])
        }
        origins = max(shared, key=shared.__getitem__, default=0)
        has_regions = len({region(cell) for cell in cells} - {None}) > 1 and 0 in corners and heading is sheet.header
        if has_regions or shared.get(origins, 0) >= max(2, len(across) / 2):
            rows = [row for row in rows if region(row.cell(origins)) is not None or any(map(is_numeral, row.cells))]
            sheet = replace(sheet, header=Row(heading.number, cells), rows=rows)
            columns = [
                k
                for k, cell in enumerate(cells)
                if region(cell) is not None or (k > origins and any(_is_count(row.cell(k) or "none") for row in rows))
            ]
            return sheet, _square_entries(sheet, origins, columns, notes)
    return None


def _is_count(cell: str) -> bool:
    return cell in NOBODY or cell in NO_VALUE or is_numeral(cell)


def _square_entries(sheet: Sheet, origins: int, columns: Sequence[int], notes: set[str]) -> list[Pair]:
    entries, labels, (first, *_) = [], sheet.header.cells, sheet.rows or [sheet.header]
    for row in sheet.rows:
        sheet.check_width(row)
        origin, cells = row.cell(origins), [*row.cells, *[""] * (len(labels) - len(row.cells))]
        # Every label is to be checked, also one that nobody goes to or comes from.
        for k in (k for k in columns if cells[k] not in NOBODY or row is first or k == columns[0]):
            if cells[k] in NO_VALUE and label_key(origin) != label_key(labels[k]):
                notes.add(f"pairs that are marked {cells[k]!r} were taken to have no commuters")
            entries.append(Pair(origin, labels[k], "0" if cells[k] in (*NOBODY, *NO_VALUE) else cells[k], row, k))
    return entries


def _long(sheet: Sheet, named: Mapping[str, list[str]], region: RegionLabels) -> tuple[Sheet, list[Pair]]:
    if not named and sheet.rows and _roles_named(sheet.rows[0]) > _roles_named(sheet.header):
        sheet = replace(sheet, titles=[*sheet.titles, sheet.header], header=sheet.rows[0], rows=sheet.rows[1:])
    roles = {role: [sheet.column(each) for each in headings] for role, headings in named.items()}
    if len(sheet.blocks) < len(ROLES):
        raise InputError("it needs three columns, for the origin, the destination and the number of people")
    roles |= _roles(sheet, roles, region)
    if len({tuple(each) for each in roles.values()}) < len(roles):
        raise InputError("columns names one column twice; give each role its own")
    count, entries = roles["count"][0], []
    # A table without headings has a pair in its first row too.
    for row in [sheet.header, *sheet.rows]:
        origin, destination = ("".join(map(row.cell, roles[role])) for role in ("from", "to"))
        is_pair = region(origin) is not None or region(destination) is not None
        if is_pair or (row is not sheet.header and is_numeral(row.cell(count)) and (origin or destination)):
            sheet.check_width(row)
            entries.append(Pair(origin, destination, row.cell(count), row, count))
    if not entries:
        entries = [Pair(row.cell(roles["from"][0]), row.cell(roles["to"][0]), "", row, count) for row in sheet.rows]
    return sheet, entries


def _words(heading: str) -> list[str]:
    return re.findall(r"s000|[^\W\d]+", plain(re.sub("(?<=[a-z])(?=[A-Z])", " ", heading)))


def _roles_named(row: Row) -> int:
    words = [] if any(map(is_numeral, row.cells)) else _words(" ".join(row.cells))
    return sum(any(map(each.fullmatch, words)) for each in ROLES.values())


def _roles(sheet: Sheet, named: Mapping[str, list[int]], region: RegionLabels) -> dict[str, list[int]]:
    """Those that were not named. Which way people go is never guessed from the order of the columns."""
    taken, has_groups = {k for each in named.values() for k in each}, sheet.titles and sheet.titles[-1].filled > 1
    words, values = {}, {}
    for k in (k for k in range(len(sheet.blocks)) if k not in taken):
        heading = f"{sheet.groups[k] if has_groups and k < len(sheet.groups) else ''} {sheet.header.cell(k)}"
        words[k] = _words(heading)
        cells = sheet.cells(k)
        if not (counts_rows(cells) and sheet.header.cell(k) in ("", "#")):
            values[k] = set(cells) - {""}
    said = {role: [k for k in values if any(map(each.fullmatch, words[k]))] for role, each in ROLES.items()}
    matches = {k: sum(region(cell) is not None for cell in each) for k, each in values.items()}
    headings, found = ", ".join(repr(cell) for cell in sheet.header.cells[:12] if cell), dict[str, list[int]]()
    for role, other in (("from", "to"), ("to", "from")):
        fitting = [k for k in said[role] if k not in said[other] and (matches[k] or k not in said["count"])]
        if role not in named and fitting:
            found[role] = [max(fitting, key=lambda k: (k not in said["count"], matches[k]))]
    if missing := [role for role in ("from", "to") if role not in {*named, *found}]:
        left = [k for k in values if matches[k] and k not in (*said["count"], *said["from"], *said["to"])]
        left = [k for k in left if not all(map(is_numeral, values[k]))] or left
        if len(missing) > 1 or len(left) != 1:
            kind = InputError if any(matches.values()) else _NoRegion
            raise kind(
                f"its headings ({headings}) do not say which are the origins and the destinations; {ASK_COLUMNS}"
            )
        found[missing[0]] = left
    if "count" not in named:
        left = [k for k in values if [k] not in found.values() and not any(map(UNCERTAINTY.fullmatch, words[k]))]
        left = [k for k in left if any(map(is_numeral, values[k]))] or left
        plainly = [k for k in left if k not in (*said["from"], *said["to"])] or left
        left = [k for k in plainly if k in said["count"]] or [k for k in left if k in said["count"]] or plainly
        if len(left) != 1:
            raise InputError(f"its headings ({headings}) do not say which is the number of people; {ASK_COLUMNS}")
        found["count"] = left
    return found


def _refuse_repeats(sheet: Sheet, entries: Sequence[Pair]) -> None:
    """Rows by sex may be added up, but not rows by year, and only the user knows which they are."""
    keys = {label: label_key(label) for label in {label for each in entries for label in each[:2]}}
    pairs: dict[tuple[str, str], list[Pair]] = {}
    for each in entries:
        pairs.setdefault((keys[each.origin], keys[each.destination]), []).append(each)
    if len(alike := max(pairs.values(), key=len, default=[])) > 1:
        others = [k for k in range(sheet.header.width) if k != alike[0].column]
        ask = sheet.ask_where([each.row for each in alike], others, len(alike)) or "keep one of them"
        raise InputError(
            f"rows {alike[0].row.number} and {alike[1].row.number} both go from {alike[0].origin!r} to "
            f'{alike[0].destination!r}; {ask}, or give repeats = "add"'
        )


def _counts(sheet: Sheet, entries: Sequence[Pair], notes: set[str]) -> Array:
    first = {each.people: each for each in reversed(entries)}
    cells = list(first)[::-1]
    marked = [cell for cell in cells if "." in cell or "," in cell]
    # Beside whole numbers, 2,500 is no decimal fraction, which would have been written 2,5.
    is_whole = len(marked) < len(cells) and all(map(is_ambiguous, marked)) and any(cell[-1] == "0" for cell in marked)
    if is_whole and not sheet.thousands and len(marks := {cell[-4] for cell in marked}) == 1:
        sheet = replace(sheet, thousands=marks.pop())
    places = [sheet.place(first[cell].row, first[cell].column) for cell in cells]
    numbers = dict(zip(cells, sheet.parse(cells, places, notes), strict=True))
    for cell, place in zip(cells, places, strict=True):
        if numbers[cell] < 0 or cell.endswith("%"):
            raise InputError(f"{place}: {cell!r} is no number of people; give those, and 0 where there are none")
    return np.array([numbers[each.people] for each in entries])
