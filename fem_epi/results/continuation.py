"""Whether a folder holds enough of a run to go on from."""

from pathlib import Path
from typing import Any

from fem_epi.core.errors import InputError
from fem_epi.results import store
from fem_epi.results.folder import MANIFEST, Folder
from fem_epi.results.inventory import Inventory
from fem_epi.results.record import saved_settings
from fem_epi.results.recorder import CHECKPOINT
from fem_epi.results.vtk import listed

CURE = "copy the folder again, or start afresh with --overwrite or in another folder"


def earlier_settings(folder: Path) -> dict[str, Any] | None:
    """None if no run has begun there."""
    saved = saved_settings(folder)
    if saved is None and any((folder / name).exists() for name in ("summary.json", CHECKPOINT, "fields.pvd")):
        raise InputError(f"{folder / 'settings.json'} is missing, so the run there cannot be told from another; {CURE}")
    return saved


def missing_parts(folder: Folder, task: str) -> list[str]:
    """Of the figures and fields that a finished run wrote."""
    written = set(Inventory.read(folder.path).files)
    if not written:
        written = folder.ours | ({"state.npz", "fields.pvd", "mesh.npz"} if task != "threshold" else set())
    parts = [name for name in written if name.endswith((".csv", ".npz")) and "/" not in name and name != CHECKPOINT]
    parts += [*written & {"fields.pvd"}, *(file for _, file in listed(folder.path).values())]
    return sorted(name for name in parts if not (folder.path / name).is_file())


def require_earlier_frames(folder: Folder) -> None:
    """A run in time goes on from its checkpoint, so the frames before that cannot be made again."""
    steps = len(store.read_arrays(folder.path / CHECKPOINT).get("series", ())) - 1
    none_saved = (folder.path / MANIFEST).exists() and "fields.pvd" not in folder.ours
    if steps < 1 or none_saved:
        return
    needed = ["fields.pvd", *(file for step, (_, file) in listed(folder.path).items() if step < steps)]
    for name in needed:
        if not (folder.path / name).is_file():
            raise InputError(f"{folder.path / name} is missing, and the checkpoint is later than its frames; {CURE}")
