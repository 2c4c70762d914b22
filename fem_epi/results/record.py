"""What a result remembers of how it was made."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_epi.core.errors import InputError
from fem_epi.core.text import read_text
from fem_epi.results.folder import Folder
from fem_epi.results.store import FORMAT, read_json, write_json

# These may change between a run and its continuation.
FREE = ("numerics.end_time", "numerics.max_sweeps", "output.pictures", "output.checkpoint_seconds", "output.age_grid")


@dataclass(frozen=True)
class Record:
    """The case as TOML, the files that it names, and by dotted key the `settings` that a resumed run must share."""

    case: str
    inputs: dict[str, bytes]
    settings: dict[str, Any]

    def write(self, folder: Folder) -> None:
        write_json(folder, "settings.json", {"format": FORMAT, "settings": self.settings})
        for name, contents in self.inputs.items():
            with folder.writing(name) as path:
                path.write_bytes(contents)
        folder.write_text("case.toml", self.case)

    @classmethod
    def read(cls, folder: Path) -> "Record":
        inputs = {
            path.relative_to(folder).as_posix(): path.read_bytes()
            for path in sorted(folder.glob("inputs/**/[!.]*"))
            if path.is_file()
        }
        return cls(read_text(folder / "case.toml"), inputs, saved_settings(folder) or {})


def require_known_format(contents: dict[str, Any], path: Path) -> None:
    if contents.get("format") != FORMAT:
        newer = isinstance(contents.get("format"), int) and contents["format"] > FORMAT
        raise InputError(
            f"{path} has format {contents['format']}; upgrade fem-epi"
            if newer
            else f"{path} is not from a fem-epi result"
        )


def saved_settings(folder: Path) -> dict[str, Any] | None:
    path = folder / "settings.json"
    if not path.exists():
        return None
    contents = read_json(path)
    require_known_format(contents, path)
    return contents["settings"]


def require_same(saved: dict[str, Any], now: dict[str, Any], folder: Path) -> None:
    """Keys that only one side has are passed over: they are newer than the saved run, or its mesh came otherwise."""
    for key in [key for key in now if key in saved and key not in FREE]:
        if saved[key] != now[key]:
            detail = "" if str(now[key]).startswith("#") else f" ({saved[key]!r} there, {now[key]!r} here)"
            raise InputError(
                f"differs from the run in {folder}{detail}; restore it, or start afresh in another folder", key
            )
