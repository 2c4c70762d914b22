"""A folder that one process writes at a time, and that knows which of its files are ours."""

import contextlib
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from types import TracebackType
from typing import Self

from fem_epi.core.checks import as_path
from fem_epi.core.errors import InputError
from fem_epi.core.files import atomic, partial_name, remove_file
from fem_epi.results.lock import LOCK, locked

INVENTORY = "contents.json"
# Results of the first release have no inventory, and no other tables or files than these.
FIRST_TABLES = ("series", "ages", "history", "dispersion", "profile")
FRAME = re.compile(r"(fields|age_grid(_\w+)?)/step_\d{8,}\.vtu")
FIXED_NAMES = re.compile(
    rf"(summary|settings|contents)\.json|case\.toml|({'|'.join(FIRST_TABLES)})\.csv|(mesh|state|checkpoint)\.npz"
    rf"|(fields|age_grid)\.pvd|{FRAME.pattern}"
)
MANIFEST = ".fem-epi-files"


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


class Folder:
    """Use it in a `with` block. Nothing in it is touched before the first write, so a refused run loses nothing.

    `reserved` are the names that will be written; a file of someone else's under one of them is refused at once.
    `inputs` are the files and folders that the run reads, which are never removed.
    """

    def __init__(
        self,
        path: str | Path,
        reserved: Iterable[str] = (),
        *,
        resume: bool = False,
        overwrite: bool = False,
        inputs: Iterable[Path] = (),
    ) -> None:
        if resume and overwrite:
            raise InputError("give --resume or --overwrite, not both")
        self.path, self._reserved, self._resume, self._stale = as_path(path, "out"), reserved, resume, overwrite
        self._inputs, self._unlisted_pictures = {each.resolve() for each in inputs}, False
        self.ours: set[str] = set()
        # Marks the arrays of one run.
        self.stamp = ""

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            try:
                stack.callback(
                    self._remove_if_unused, [each for each in (self.path, *self.path.parents) if not each.exists()]
                )
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self.path))
            except OSError as error:
                raise InputError(f"cannot write to the folder {self.path} ({error.strerror}); choose another") from None
            self._check()
            self._held = stack.pop_all()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._held.close()

    def _remove_if_unused(self, made: list[Path]) -> None:
        with contextlib.suppress(OSError):
            for folder in made:
                folder.rmdir()

    def _check(self) -> None:
        if (self.path / MANIFEST).is_file():
            listed = (self.path / MANIFEST).read_text(encoding="utf-8", errors="replace").split("\n")
            self.ours = {name for name in listed if name and is_inside(self.path, name)}
        occupied = any(not entry.name.startswith(LOCK) for entry in self.path.iterdir())
        if occupied and not (self._resume or self._stale):
            raise InputError(f"{self.path} is not empty; add --resume or --overwrite, or choose another folder")
        if self._resume and not self.ours and (self.path / "summary.json").exists():
            self.ours = {name for name in recognised(self.path) if is_inside(self.path, name)}
            self._unlisted_pictures = bool(self.ours) and INVENTORY not in self.ours
        if self._stale and self.path.resolve() in self._inputs:
            raise InputError(f"{self.path} holds the result that this starts from; choose another folder", "out")
        for name in sorted(self.ours) if self._stale else ():
            if self._is_input(name) and name != "case.toml" and not name.startswith("inputs/"):
                raise InputError(f"{self.path / name} is an input, and would be replaced; choose another folder", "out")
        for name in self._reserved:
            self._require_ours(name)

    def _is_input(self, name: str) -> bool:
        return bool(self._inputs) and (self.path / name).resolve() in self._inputs

    def _require_ours(self, name: str) -> None:
        # In a copy from the first release, a picture is known as ours only when one is drawn under its very name.
        redrawn = self._unlisted_pictures and name.startswith("pictures/") and name.endswith((".png", ".gif"))
        if name not in self.ours and not redrawn and (self.path / name).exists():
            raise InputError(
                f"{self.path / name} was not written by fem-epi, and is in the way; move it, or choose another folder"
            )
        if not is_inside(self.path, name):
            raise InputError(f"{self.path / name} leads out of the folder; remove the link, or choose another folder")

    @contextlib.contextmanager
    def writing(self, name: str, durable: bool = False) -> Iterator[Path]:
        """Yields a path to write, which then appears whole under `name`."""
        if self._stale:
            self._clear()
        self._require_ours(name)
        if name not in self.ours or not (self.path / MANIFEST).exists():
            # Listed before it exists, and on a line of its own even after a write that was cut short.
            with (self.path / MANIFEST).open("a", encoding="utf-8") as manifest:
                manifest.write("".join(f"\n{each}\n" for each in [*(self.ours if manifest.tell() == 0 else ()), name]))
            self.ours.add(name)
        with atomic(self.path / name, durable) as partial:
            yield partial

    def _clear(self) -> None:
        """The summary goes first and the settings last, so that what is left by a kill is never taken for whole."""
        self.remove(sorted(self.ours, key=lambda name: (name != "summary.json", name == "settings.json")))
        self._stale, self.ours = False, set(filter(self._is_input, self.ours))
        (self.path / MANIFEST).write_text("".join(f"\n{name}\n" for name in self.ours), encoding="utf-8")

    def write_inventory(self, tables: dict[str, list[str]]) -> None:
        """`tables` has the columns of text in each. Frames are known by their names, and are left out."""
        files = [name for name in sorted(self.ours) if not FRAME.fullmatch(name) and (self.path / name).is_file()]
        self.write_text(INVENTORY, json.dumps(vars(Inventory(files, tables)), indent=2) + "\n")

    def write_text(self, name: str, text: str) -> None:
        with self.writing(name) as path:
            path.write_text(text, encoding="utf-8", newline="")

    def write_bytes(self, name: str, contents: bytes) -> None:
        with self.writing(name) as path:
            path.write_bytes(contents)

    def remove(self, names: Iterable[str]) -> None:
        for name in [name for name in names if name in self.ours and not self._is_input(name)]:
            for path in (self.path / name, partial_name(self.path / name)):
                if not path.is_dir():
                    remove_file(path)
            if "/" in name:
                with contextlib.suppress(OSError):
                    (self.path / name).parent.rmdir()


def is_inside(folder: Path, name: str) -> bool:
    """A folder may come from anywhere, so the names in its files are not trusted."""
    if "\0" in name or PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name.replace("\\", "/")).parts:
        return False
    return (folder / name).parent.resolve().is_relative_to(folder.resolve())


def new_folder(stem: str) -> Path:
    """The first free one of `results/stem`, `results/stem-2`, ..."""
    names = (Path("results", stem if number == 1 else f"{stem}-{number}") for number in range(1, 10**6))
    return next(name for name in names if not name.exists())
