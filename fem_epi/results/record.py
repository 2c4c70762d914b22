"""What a result remembers of how it was made."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.errors import InputError
from fem_epi.core.text import read_text
from fem_epi.results.folder import Folder
from fem_epi.results.store import FORMAT, damaged, read_json, write_json

# These may change between a run and its continuation. The first ones change its summary, and the others do not.
REPORTED = ("numerics.end_time", "numerics.estimate_error", "output.units")
FREE = (*REPORTED, "numerics.max_sweeps", "output.pictures", "output.checkpoint_seconds", "output.age_grid")
# Two machines may round a function's values differently, by far less than this.
ROUND_OFF = 1e-12


@dataclass(frozen=True)
class Record:
    """The case as TOML, the files that it names, and by dotted key the `settings` that a resumed run must share.

    The `stamp` is on all arrays of one run, also after it is resumed. Runs of the first release have none.
    """

    case: str
    inputs: dict[str, bytes]
    settings: dict[str, Any]
    stamp: str = ""

    def write(self, folder: Folder) -> None:
        folder.stamp = self.stamp
        write_json(folder, "settings.json", {"format": FORMAT, "stamp": self.stamp, "settings": self.settings})
        for name, contents in self.inputs.items():
            folder.write_bytes(name, contents)
        folder.write_text("case.toml", self.case)

    @classmethod
    def read(cls, folder: Path) -> "Record":
        inputs = {
            path.relative_to(folder).as_posix(): path.read_bytes()
            for path in sorted(folder.glob("inputs/**/[!.]*"))
            if path.is_file()
        }
        return cls(read_text(folder / "case.toml"), inputs, saved_settings(folder) or {}, saved_stamp(folder))


def stamp_for(settings: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


def require_known_format(contents: dict[str, Any], path: Path, **entries: type | tuple[type, ...]) -> None:
    """`entries` are those that the file must have, with their types."""
    if contents.get("format") != FORMAT:
        newer = isinstance(contents.get("format"), int) and contents["format"] > FORMAT
        raise InputError(
            f"{path} has format {contents['format']}; upgrade fem-epi"
            if newer
            else f"{path} is not from a fem-epi result"
        )
    if not all(isinstance(contents.get(name), kind) for name, kind in entries.items()):
        raise damaged(path)


def saved_settings(folder: Path) -> dict[str, Any] | None:
    path = folder / "settings.json"
    if not path.exists():
        return None
    contents = read_json(path)
    require_known_format(contents, path, settings=dict)
    if not {"model", "task", "mesh", "initial", "numerics.end_time"} <= set(contents["settings"]):
        raise damaged(path)
    return contents["settings"]


def saved_stamp(folder: Path) -> str:
    try:
        return str(read_json(folder / "settings.json").get("stamp", ""))
    except InputError:
        return ""  # A result can be read without its settings, though not resumed.


def require_same(saved: Mapping[str, Any], now: Mapping[str, Any], folder: Path) -> None:
    """Keys that only one side has are passed over: its mesh came otherwise, or no rate uses that datum."""
    for key in [key for key in now if key in saved and key not in FREE]:
        if not same(saved[key], now[key]):
            detail = "" if "#" in f"{saved[key]}{now[key]}" else f" ({saved[key]!r} there, {now[key]!r} here)"
            raise InputError(
                f"differs from the run in {folder}{detail}; restore it, or start afresh in another folder", key
            )


def is_function(setting: Any) -> bool:
    """A function is recorded as a hash of its `code`, and a few `averages` of its values."""
    return isinstance(setting, dict) and set(setting) == {"code", "averages"}


def same(saved: Any, now: Any) -> bool:
    """Functions are compared by their values, or by their code where one side has no more than that."""
    if is_function(now):
        if not is_function(saved):
            return saved == now["code"]
        if not (saved["averages"] and now["averages"]):
            return saved == now
        first, second = saved["averages"], now["averages"]
        return len(first) == len(second) and bool(np.allclose(first, second, rtol=ROUND_OFF, atol=0))
    if isinstance(now, dict):
        return isinstance(saved, dict) and set(saved) == set(now) and all(same(saved[key], now[key]) for key in now)
    if isinstance(now, list):
        return isinstance(saved, list) and len(saved) == len(now) and all(map(same, saved, now))
    return saved == now


def known_by_code_alone(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """A warning for each function whose values the saved run did not record, as the first release did not."""
    return [
        f"{key} has the code that the saved run had, but its values could not be compared; "
        "if the data that it reads have changed, start afresh"
        for key, setting in now.items()
        if _compared_by_code(saved.get(key), setting)
    ]


def _compared_by_code(saved: Any, now: Any) -> bool:
    if is_function(now):
        return not (is_function(saved) and saved["averages"])
    if isinstance(now, dict) and isinstance(saved, dict):
        return any(_compared_by_code(saved.get(key), now[key]) for key in now)
    return isinstance(now, list) and isinstance(saved, list) and any(map(_compared_by_code, saved, now))
