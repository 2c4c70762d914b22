"""A folder that one process writes at a time, and that knows which of its files are ours."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from types import TracebackType
from typing import Self

from fem_epi.core.errors import InputError
from fem_epi.core.files import atomic, partial_name

MANIFEST, LOCK = ".fem-epi-files", ".fem-epi-lock"


class Folder:
    """Use it in a `with` block. Nothing in it is touched before the first write, so a refused run loses nothing.

    `reserved` are the names that will be written; a file of someone else's under one of them is refused at once.
    """

    def __init__(
        self, path: str | Path, reserved: Iterable[str] = (), *, resume: bool = False, overwrite: bool = False
    ) -> None:
        if resume and overwrite:
            raise InputError("give --resume or --overwrite, not both")
        self.path, self._reserved, self._resume, self._stale = Path(path), reserved, resume, overwrite
        self.ours: set[str] = set()

    def __enter__(self) -> Self:
        from filelock import FileLock, Timeout

        self._made = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = FileLock(self.path / LOCK)
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(f"another run is writing to {self.path}; wait for it, or choose another folder") from None
        except OSError as error:
            raise InputError(f"cannot write to the folder {self.path} ({error.strerror}); choose another") from None
        try:
            self._check()
        except InputError:
            self._release()
            raise
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._release()

    def _release(self) -> None:
        self._lock.release()
        if not self.ours:
            with contextlib.suppress(OSError):
                (self.path / LOCK).unlink(missing_ok=True)
                for folder in self._made:
                    folder.rmdir()

    def _check(self) -> None:
        if (self.path / MANIFEST).is_file():
            listed = (self.path / MANIFEST).read_text(encoding="utf-8", errors="replace").split("\n")
            self.ours = {name for name in listed if name and is_inside(self.path, name)}
        occupied = any(entry.name != LOCK for entry in self.path.iterdir())
        if occupied and not (self._resume or self._stale):
            raise InputError(f"{self.path} is not empty; add --resume or --overwrite, or choose another folder")
        if self._resume and not self.ours and (self.path / "summary.json").exists():
            self.ours = _adopted(self.path)
        for name in self._reserved:
            self._require_ours(name)

    def _require_ours(self, name: str) -> None:
        if name not in self.ours and (self.path / name).exists():
            raise InputError(
                f"{self.path / name} was not written by fem-epi, and is in the way; move it, or choose another folder"
            )
        if not is_inside(self.path, name):
            raise InputError(f"{self.path / name} leads out of the folder; remove the link, or choose another folder")

    @contextlib.contextmanager
    def writing(self, name: str, durable: bool = False) -> Iterator[Path]:
        """Yields a path to write, which then appears whole under `name`."""
        if self._stale:
            self.remove(sorted(self.ours, key=lambda name: name != "summary.json"))
            (self.path / MANIFEST).unlink(missing_ok=True)
            self._stale, self.ours = False, set()
        self._require_ours(name)
        if name not in self.ours:
            # Listed before it exists, and on a line of its own even after a write that was cut short.
            with (self.path / MANIFEST).open("a", encoding="utf-8") as manifest:
                manifest.write("".join(f"\n{each}\n" for each in [*(self.ours if manifest.tell() == 0 else ()), name]))
            self.ours.add(name)
        with atomic(self.path / name, durable) as partial:
            yield partial

    def write_text(self, name: str, text: str) -> None:
        with self.writing(name) as path:
            path.write_text(text, encoding="utf-8", newline="")

    def remove(self, names: Iterable[str]) -> None:
        for name in [name for name in names if name in self.ours]:
            for path in (self.path / name, partial_name(self.path / name)):
                if not path.is_dir():
                    path.unlink(missing_ok=True)
            if "/" in name:
                with contextlib.suppress(OSError):
                    (self.path / name).parent.rmdir()


def is_inside(folder: Path, name: str) -> bool:
    """A folder may come from anywhere, so the names in its files are not trusted."""
    if "\0" in name or PurePosixPath(name).is_absolute() or ".." in PurePosixPath(name.replace("\\", "/")).parts:
        return False
    return (folder / name).parent.resolve().is_relative_to(folder.resolve())


def _adopted(folder: Path) -> set[str]:
    """A result that was copied without its hidden files is known by the names that a result has."""
    if not (folder / "settings.json").exists():
        return set()
    patterns = (
        "summary.json settings.json case.toml series.csv ages.csv history.csv dispersion.csv profile.csv mesh.npz"
    )
    patterns += " state.npz checkpoint.npz fields.pvd age_grid.pvd fields/step_*.vtu age_grid/*.vtu inputs/* pictures/*"
    return {path.relative_to(folder).as_posix() for pattern in patterns.split() for path in folder.glob(pattern)}


def new_folder(stem: str) -> Path:
    """The first free one of `results/stem`, `results/stem-2`, ..."""
    names = (Path("results", stem if number == 1 else f"{stem}-{number}") for number in range(1, 10**6))
    return next(name for name in names if not name.exists())
