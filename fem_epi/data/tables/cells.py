"""The cells of a table, however it was saved: separated or aligned, in any encoding, gzipped, or in a workbook."""

import csv
import gzip
import html
import io
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import mode

from fem_epi.core.errors import InputError
from fem_epi.core.text import decode, read_bytes
from fem_epi.data.tables.bands import parse_band
from fem_epi.data.tables.numerals import NO_VALUE, is_numeral
from fem_epi.data.tables.workbook import SIGNATURES, read_workbook

# Above the largest abridged life table of the World Population Prospects.
LARGEST_BYTES = 1_000_000_000
# What may be left to split into cells, once the lines that cannot be wanted are passed over.
LARGEST_KEPT = 30_000_000
# Lines that settle the separator; and lines that are kept whether wanted or not, for headings and for messages.
SAMPLE_LINES, HEAD_LINES = 120, 20_000
SEPARATORS = "\t;,|"
ALIGNED, SPACED = "  ", " "
# What a comma leaves of an aligned row with decimal commas.
TWO_NUMBERS = re.compile(r"[\d+] \d+$")
# The WHO's files come from web pages, and have `&lt;1 year`.
ENTITY = re.compile(r"&(?:lt|gt|le|ge|amp|nbsp|[nm]dash|#\d{2,5}|#x[\da-fA-F]{2,4});")
# Eurostat packs its keys into the first column, and names the one that runs across after a backslash.
EUROSTAT_KEYS = re.compile(r"\w+(?:,\w+)+\\\w+")
EUROSTAT_HEADING = re.compile(rf'^"?{EUROSTAT_KEYS.pattern}"? *([\t;])|^"{EUROSTAT_KEYS.pattern}"(,)', re.MULTILINE)
# Its values carry flags, as in `0.03 p` for provisional and `: c` for confidential.
FLAGGED = re.compile(r"(:|[-\d.,]+(?:[eE][-+]?\d+)?) [a-zA-Z@|]{1,6}")


@dataclass(frozen=True)
class Row:
    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def width(self) -> int:
        """Up to the last cell that holds something."""
        return next((k + 1 for k in range(len(self.cells) - 1, -1, -1) if self.cells[k]), 0)

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def is_comment(self) -> bool:
        return self.cell(0).startswith("#")

    @property
    def holds_data(self) -> bool:
        return len(self.cells) > 1 and any(is_numeral(cell) or parse_band(cell) for cell in self.cells if cell)


def read_cells(
    path: str | Path, encoding: str | None, wanted: Sequence[str] = (), sheet: str | int | None = None
) -> tuple[list[Row], str]:
    """The rows that hold something, and the separator. Far down a long file, only lines with all `wanted` are read."""
    raw = _contents(path)
    if raw.startswith(SIGNATURES):
        rows = [Row(number, list(map(_trimmed, cells))) for number, cells in enumerate(read_workbook(raw, sheet), 1)]
        return _without_comments(rows), "\t"
    if sheet is not None:
        raise InputError("sheet is for a workbook, and this is a text file; leave it out")
    text = decode(raw, encoding)
    # Before the cells are split, since an entity ends in a semicolon. One that could end a cell stays as it is.
    text = ENTITY.sub(_unescaped, text)
    stated = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if stated:
        text = text[stated.end() - 1 :]
    if packed := EUROSTAT_HEADING.search(text[:2000]):
        separator = packed[1] or packed[2]
        return list(map(_unpacked, _split(_kept(_lines(text), wanted), separator))), separator
    separator = stated[1] if stated else _separator(list(islice(_lines(text), SAMPLE_LINES)))
    return _without_comments(_all_rows(_kept(_lines(text), wanted), separator)), separator


def _unescaped(entity: re.Match[str]) -> str:
    character = html.unescape(entity[0])
    return entity[0] if character in f'{SEPARATORS}"\n\r' else character


def _unpacked(row: Row) -> Row:
    """A row of Eurostat's, with a cell for each key and no flags."""
    keys = row.cells[0].partition("\\")[0].split(",") if row.filled > 1 else row.cells[:1]
    return Row(
        row.number, [*keys, *(found[1] if (found := FLAGGED.fullmatch(each)) else each for each in row.cells[1:])]
    )


def _contents(path: str | Path) -> bytes:
    raw = read_bytes(path)
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(LARGEST_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError("the gzip file is damaged or cut off; fetch it again") from None
    if len(raw) > LARGEST_BYTES:
        raise InputError(f"the file is past the limit of {LARGEST_BYTES / 1e9:g} GB; save the rows that you need")
    return raw


def _lines(text: str) -> Iterator[str]:
    return (found[0] for found in re.finditer(r".*\n|.+", text))


def _kept(lines: Iterator[str], wanted: Sequence[str]) -> list[str]:
    """A line that is passed over stays as an empty one, so that rows keep their numbers."""
    kept, size = list(islice(lines, HEAD_LINES)), 0
    for line in lines:
        lowered = line.lower()
        for word in wanted:
            if word not in lowered:
                line = ""
                break
        kept.append(line)
        size += len(line)
        if size > LARGEST_KEPT:
            break
    if sum(map(len, kept)) > LARGEST_KEPT:
        start = max(kept[:SAMPLE_LINES], key=lambda line: sum(map(str.isalpha, line))).strip()[:300]
        raise InputError(
            f"over {LARGEST_KEPT / 1e6:g} MB of rows are left to read; choose fewer, as in where = {{ Year = 2019 }} "
            f"(the file has {start!r})"
        )
    return kept


def _separator(lines: list[str]) -> str:
    data = {mark: [row for row in _split(lines, mark) if row.holds_data] for mark in SEPARATORS}
    best = max(data, key=lambda mark: len(data[mark]))
    spaced = _split(lines, SPACED)
    # A title may hold a year, but a row of data ends in a number and holds another, or an age.
    numeric = [row for row in spaced if is_numeral(row.cells[-1]) or row.cells[-1] in NO_VALUE]
    numeric = [row for row in numeric if Row(0, ["", *row.cells[:-1]]).holds_data]
    cut_at_decimals = best == "," and 2 * sum(bool(TWO_NUMBERS.search(row.cells[0])) for row in data[best])
    if not numeric or (len(numeric) <= 2 * len(data[best]) and cut_at_decimals <= len(data[best])):
        return best
    # Cells may hold single spaces, if wider gaps alone give as many rows of one width.
    aligned = {row.number: len(row.cells) for row in _split(lines, ALIGNED)}
    width = mode(aligned[row.number] for row in numeric)
    spaced_width = mode(len(row.cells) for row in numeric)
    even = sum(each == width for each in aligned.values()) >= sum(len(row.cells) == spaced_width for row in spaced)
    joins_numbers = any(re.search(r"\d[.,]\d+ -?\d+[.,]\d", line) for line in lines)
    return ALIGNED if width > 1 and even and not joins_numbers else SPACED


def _split(lines: Iterable[str], separator: str) -> list[Row]:
    return [row for row in _all_rows(lines, separator) if any(row.cells) and not row.is_comment]


def _all_rows(lines: Iterable[str], separator: str) -> list[Row]:
    if separator == ALIGNED:
        lines, separator = (re.sub(r"\s{2,}", "\t", line.strip()) for line in lines), "\t"
    elif separator == SPACED:
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        return [Row(number, list(map(_trimmed, cells))) for number, cells in enumerate(reader, start=1) if cells]
    except csv.Error as error:
        raise InputError(f"row {reader.line_num} is not CSV ({error}); save the sheet as CSV") from None


def _without_comments(rows: list[Row]) -> list[Row]:
    """Nor empty rows. A comment just above the data is their heading, if it has a word for each column."""
    rows = [row for row in rows if any(row.cells)]
    kept = [row for row in rows if not row.is_comment]
    first = next((k for k, row in enumerate(kept) if row.filled > 1), None)
    if first is None or not kept[first].holds_data or not (place := rows.index(kept[first])):
        return kept
    above, data = rows[place - 1], kept[first : first + SAMPLE_LINES]
    # Years may head columns, but then the row has words where the next has figures.
    if not above.is_comment or _figures(data[0]) < min(map(_figures, data[1:3]), default=0) and all(data[0].cells):
        return kept
    bare = [above.cells[0].lstrip("# ").strip('"'), *above.cells[1 : above.width]]
    for words in ([bare[0] or "#", *bare[1:]], bare[not bare[0] :], " ".join(bare).split()):
        if len(words) == max(row.width for row in data) and not (is_numeral(words[0]) or parse_band(words[0])):
            return [*kept[:first], Row(above.number, words), *kept[first:]]
    return kept


def _figures(row: Row) -> int:
    return sum(cell in NO_VALUE or any(map(str.isdigit, cell)) for cell in row.cells)


def _trimmed(cell: str) -> str:
    cell = " ".join(cell.replace("\u200b", "").split())
    # Excel keeps 5-9 from becoming a date when it is saved as ="5-9".
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
