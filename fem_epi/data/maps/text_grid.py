"""Puts an ESRI grid of text into the one form that GDAL reads rightly."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fem_epi.core.errors import InputError
from fem_epi.core.text import decode, read_bytes

# A larger grid was written by a program, and no editor has saved it since.
LARGEST_EDITED_BYTES = 20e6
HEADER = re.compile(r"^\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)\s+(\S+)", re.IGNORECASE)


@contextmanager
def plain_grid(path: Path) -> Iterator[Path]:
    """The file, or a copy in ASCII. GDAL takes a word for 0, and fills a short grid, so both are refused here."""
    with path.open("rb") as file:
        is_text_grid = re.search(rb"(?i)n(cols|rows)\s", file.read(120).replace(b"\0", b""))
    if not is_text_grid or path.stat().st_size > LARGEST_EDITED_BYTES:
        yield path
        return
    text, header = decode(read_bytes(path)), {}
    # A GIS in much of Europe writes decimal commas.
    text = text.replace(",", ".")
    while line := HEADER.match(text):
        header[line[1].lower()], text = line[2], text[line.end() :]
    words = text.split()
    try:
        expected = int(header["ncols"]) * int(header["nrows"])
        for word in {*words, *header.values()}:
            float(word)
    except (KeyError, ValueError) as error:
        raise InputError(f"{path.name} is not an ESRI grid of numbers ({error}); export it again") from None
    if len(words) != expected:
        raise InputError(f"{path.name} has {len(words)} values, and its header promises {expected}; export it again")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "grid.asc")
        copy.write_text("".join(f"{name} {value}\n" for name, value in header.items()) + " ".join(words) + "\n")
        sidecars = {path.with_suffix(each): "grid.prj" for each in (".prj", ".PRJ")}
        for beside, name in (sidecars | {path.with_name(f"{path.name}.aux.xml"): "grid.asc.aux.xml"}).items():
            if beside.is_file():
                shutil.copyfile(beside, Path(folder, name))
        yield copy
