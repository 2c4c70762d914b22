"""Finds the files that a case names, so that it can travel with them."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fem_epi.core.errors import blame
from fem_epi.core.text import read_bytes
from fem_epi.mesh.formats import companions

PATH_KEYS = re.compile(r"mesh\.(file|outline)|initial\.result|(data|parameters|initial)\..+\.table")


def with_paths(value: Any, change: Callable[[str, Any], Any], key: str = "") -> Any:
    """A copy of a case's tables, with `change(key, path)` in place of each path."""
    if isinstance(value, str | Path):
        return change(key, value) if PATH_KEYS.fullmatch(key) else value
    if isinstance(value, Mapping):
        return {name: with_paths(each, change, f"{key}.{name}" if key else name) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [with_paths(each, change, f"{key}.{number}") for number, each in enumerate(value)]
    return value


def packed(document: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The case with its files renamed into `inputs/`, and their contents. An earlier result stays where it is."""
    files: dict[str, bytes] = {}

    def pack(key: str, given: str | Path) -> str:
        path = Path(given)
        if key == "initial.result":
            return str(path)
        with blame(key):
            contents = read_bytes(path)
            beside = {each.name: read_bytes(each) for each in companions(path)}
        safe = re.sub(r"[^\w.-]", "_", path.name).lstrip(".")
        names = (f"inputs/{number or ''}{'-' * bool(number)}{safe}" for number in range(len(files) + 1))
        name = next(name for name in names if files.get(name, contents) == contents)
        files.update({name: contents, **{f"inputs/{each}": data for each, data in beside.items()}})
        return name

    return with_paths(document, pack), files


def unpacked(document: Mapping[str, Any], files: Mapping[str, bytes], folder: Path) -> dict[str, Any]:
    for name, contents in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(contents)
    return with_paths(document, lambda key, name: folder / name)
