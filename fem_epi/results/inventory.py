"""Which files belong to a result, told without its hidden files, which a copy may have lost."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path

INVENTORY = "contents.json"
# Results of the first release have no inventory, and no other tables or files than these.
FIRST_TABLES = ("series", "ages", "history", "dispersion", "profile")
FRAME = re.compile(r"(fields|age_grid)/step_\d{8,}\.vtu")
FIXED_NAMES = re.compile(
    rf"(summary|settings|contents)\.json|case\.toml|({'|'.join(FIRST_TABLES)})\.csv|(mesh|state|checkpoint)\.npz"
    rf"|(fields|age_grid)\.pvd|{FRAME.pattern}"
)


@dataclass(frozen=True)
class Inventory:
    """The `files` that a run had written when it finished, and its `tables`, each with its columns of text."""

    files: list[str] = field(default_factory=list)
    tables: dict[str, list[str]] = field(default_factory=lambda: {name: [] for name in FIRST_TABLES})

    @classmethod
    def read(cls, folder: Path) -> "Inventory":
        """That of the first release if there is none that can be read."""
        try:
            saved = json.loads((folder / INVENTORY).read_text(encoding="utf-8-sig"))
            tables = {name: list(texts) for name, texts in saved["tables"].items() if re.fullmatch(r"[\w -]+", name)}
            return cls([str(name) for name in saved["files"]], tables)
        except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
            return cls()


def recognised(folder: Path) -> set[str]:
    """The files that the inventory lists, that have a name which only a result uses, or that its case names."""
    if not (folder / "settings.json").exists():
        return set()
    inventory = Inventory.read(folder)
    case = (folder / "case.toml").read_text("utf-8", "replace") if (folder / "case.toml").is_file() else ""
    paths = (path for pattern in ("*", "*/*") for path in folder.glob(pattern) if path.is_file())
    listed, names = set(inventory.files), {path.relative_to(folder).as_posix() for path in paths}
    if listed:
        names -= {f"{name}.csv" for name in FIRST_TABLES if name not in inventory.tables}
    return {
        name
        for name in names
        if name in listed or FIXED_NAMES.fullmatch(name) or (name.startswith("inputs/") and f'"{name}"' in case)
    }
