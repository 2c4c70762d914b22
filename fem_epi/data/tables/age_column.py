"""Which column of a sheet holds the ages that go with a column of values."""

import re
from itertools import pairwise

from fem_epi.core.errors import InputError
from fem_epi.data.tables.bands import is_range, parse_band
from fem_epi.data.tables.numerals import counts_rows
from fem_epi.data.tables.sheet import Sheet, plain

AGE_WORD = re.compile(
    r"\b([aâ]ges?|alters?\w*|edad|età|idade|leeftijd|[aå]lder|wiek|band|age(group|grp|class|band|cat))\b"
)
# With one of these, a heading speaks of age and yet its column holds no bands.
OTHER_WORD = re.compile(r"\b(id|code|span|width|mean|median|average|mid\w*|rates?|specific|probability|number|n)\b")
UPPER_HEADING = re.compile(r"(age )?(group |grp )?(to|upper|end|max|until)( age)?")
INDEX_HEADING = re.compile(r"|x|unnamed 0|index|id|no|nr|row|rownames|\d")
# A column of labels that starts past this holds calendar years.
EARLIEST_YEAR = 1000
# Rows enough to tell what a column holds.
SAMPLE_ROWS = 300


def words(heading: str) -> str:
    """`AgeGrp`, `age.grp` and `Age (grp)` alike."""
    return " ".join(re.findall(r"[^\W_]+", plain(re.sub("(?<=[a-z])(?=[A-Z])", " ", heading))))


def age_labels(sheet: Sheet, column: int, target: int) -> list[str]:
    """Joined with the next column, if that holds the upper ends."""
    labels = sheet.cells(column)
    if column + 1 == target or not UPPER_HEADING.fullmatch(words(sheet.header.cell(column + 1))):
        return labels
    pairs = zip(labels, sheet.cells(column + 1), strict=True)
    return [low if is_range(low) or not parse_band(low) else f"{low}-{high}" for low, high in pairs]


def find_age_column(sheet: Sheet, target: int, ages: str | None, notes: set[str]) -> int:
    """The one that `ages` names; else by its heading; else by what it holds. Of several, the nearest on the left."""
    if ages is not None:
        named = sheet.columns(ages) or [sheet.column(ages)]
        if named == [target]:
            raise InputError(f"ages and column both name {ages!r}; name the column of ages and that of values")
        return _nearest(sheet, named, target)
    lowers = {k: _lowers(sheet, k) for k in range(sheet.header.width) if k != target}
    lowers = {k: each for k, each in lowers.items() if each}
    ranged = [k for k in lowers if min(lowers[k]) < EARLIEST_YEAR and any(map(is_range, sheet.cells(k)[:SAMPLE_ROWS]))]
    ranged = [k for k in ranged if len(set(lowers[k])) > 1 or len(lowers[k]) == 1]
    headings = {k: words(sheet.header.cell(k) or (sheet.titles[-1].cell(k) if sheet.titles else "")) for k in lowers}
    headed = [k for k in lowers if AGE_WORD.search(headings[k])]
    likely = [k for k in headed if k in ranged or not OTHER_WORD.search(headings[k])]
    ordered = [k for k in likely if k in ranged or _in_order(lowers[k])]
    # Life tables call the age x, and R calls the row numbers X.
    called_x = [
        k for k in lowers if headings[k] in ("x", "x years") and not (lowers[k][0] == 1 and _is_index(sheet, k))
    ]
    kinds = [ordered, likely, ranged, called_x]
    same_block = [[k for k in kind if sheet.blocks[k] == sheet.blocks[target]] for kind in kinds]
    for kind in (*same_block, *kinds, headed):
        if kind:
            nearest = _nearest(sheet, kind, target)
            # Neighbours such as AgeGrp and AgeGrpStart describe the same bands.
            run = [k for k in kind if all(between in headed for between in range(*sorted((k, nearest + 1))))]
            run = [k for k in run if (k < target) == (nearest < target)] or [nearest]
            return next((k for k in run if k in ranged), run[0])
    return _by_contents(sheet, lowers, notes)


def _by_contents(sheet: Sheet, lowers: dict[int, list[float]], notes: set[str]) -> int:
    possible = [k for k in lowers if min(lowers[k]) < EARLIEST_YEAR]
    if not possible:
        raise InputError(f"no column under row {sheet.header.number} holds ages; label the rows as in 0-4, 5-9, 10+")
    ordered = [k for k in possible if _in_order(lowers[k])]
    # Ages start at 0, or are whole and rise; survivors are whole too, but fall.
    whole = [k for k in ordered if all(map(float.is_integer, lowers[k]))]
    age_like = [k for k in ordered if min(lowers[k]) == 0 or (k in whole and lowers[k][0] < lowers[k][-1])]
    if not any(min(lowers[k]) == 0 for k in ordered) and possible[0] in whole and possible[0] not in age_like:
        # The first column falls, so the oldest may come first.
        age_like = [possible[0], *age_like]
    others = [
        k for k in age_like if not _is_index(sheet, k) and not UPPER_HEADING.fullmatch(words(sheet.header.cell(k)))
    ]
    varying = [k for k in possible if len(set(lowers[k])) > 1]
    chosen = (others or age_like or varying or possible)[0]
    rivals = [k for k in age_like if k != chosen and min(lowers[k]) == 0 and lowers[k] != lowers[chosen]]
    if rivals and _is_index(sheet, rivals[0]) and min(lowers[chosen]) > 0:
        names = " or ".join(f'ages = "{_name(sheet, k)}"' for k in (chosen, rivals[0]))
        raise InputError(f"row {sheet.header.number}: two columns may hold the ages; say which, with {names}")
    if rivals or _is_index(sheet, chosen) or chosen != min(lowers) or lowers[chosen][0] > lowers[chosen][-1]:
        notes.add(f'the ages were taken from the column "{_name(sheet, chosen)}"; name it or another with ages = "..."')
    return chosen


def _name(sheet: Sheet, column: int) -> str:
    return sheet.header.cell(column) or f"#{column + 1}"


def _lowers(sheet: Sheet, column: int) -> list[float]:
    return [band.lower for row in sheet.rows[:SAMPLE_ROWS] if (band := parse_band(row.cell(column)))]


def _in_order(values: list[float]) -> bool:
    return any(all(low < high for low, high in pairwise(each)) for each in (values, values[::-1]))


def _is_index(sheet: Sheet, column: int) -> bool:
    """Row numbers, which may be those of rows chosen from a longer table."""
    cells = [cell for cell in sheet.cells(column) if parse_band(cell)]
    heading = words(sheet.header.cell(column))
    if not heading and all(map(str.isdecimal, cells)):
        return all(int(low) + 1 == int(high) for low, high in pairwise(cells))
    return bool(INDEX_HEADING.fullmatch(heading)) and counts_rows(cells)


def _nearest(sheet: Sheet, columns: list[int], target: int) -> int:
    return min(columns, key=lambda k: (sheet.blocks[k] != sheet.blocks[target], k > target, abs(k - target)))
