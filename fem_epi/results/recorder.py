"""The observers of a run: one keeps its frames in memory, and one streams them to a folder with checkpoints."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.errors import InputError
from fem_epi.core.observer import Observer, Snapshot
from fem_epi.core.signals import HANG_UP, stop_signals
from fem_epi.core.solution import INTERRUPTED, RUNNING
from fem_epi.mesh.mesh import Mesh
from fem_epi.results import store
from fem_epi.results.folder import MANIFEST, Folder, Inventory
from fem_epi.results.progress import Progress
from fem_epi.results.record import Record, saved_settings
from fem_epi.results.vtk import Collection, Frame, listed

CHECKPOINT = "checkpoint.npz"
CURE = "copy the folder again, or start afresh with --overwrite or in another folder"


class Keeper(Observer):
    def __init__(self, progress: Progress, keep_frames: bool = True) -> None:
        self.progress = progress  # type: ignore[method-assign]
        self.frames: list[Frame] = []
        self.checkpoint: Snapshot = {}
        self._keep_frames = keep_frames

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        if self._keep_frames and not (self.frames and self.frames[-1].step == step):
            self.frames.append(Frame(step, time, {name: np.array(values) for name, values in fields.items()}))

    def retain(self, keep: Callable[[int], bool]) -> None:
        self.frames = [frame for frame in self.frames if keep(frame.step)]

    def offer(self, snapshot: Callable[[], Snapshot], final: bool = False) -> None:
        if final:
            self.checkpoint = snapshot()


class Recorder(Observer):
    """`heading` gives the start of the summary for a status. The folder is first written to when work has begun."""

    def __init__(
        self,
        folder: Folder,
        record: Record,
        mesh: Mesh | None,
        heading: Callable[[str], dict[str, Any]],
        progress: Progress,
        interval: float,
        resume: bool,
        landmarks: dict[str, Array],
    ) -> None:
        self.progress = progress  # type: ignore[method-assign]
        self._folder, self._record, self._mesh, self._heading = folder, record, mesh, heading
        self._interval, self._resume, self._landmarks = interval, resume, landmarks
        self._fields = Collection.on(mesh, folder, resume) if mesh else None
        self._saved_at, self._begun, self.stopping = time.monotonic(), False, False

    def begin(self) -> None:
        if not self._begun:
            self._begun = True
            self._record.write(self._folder)
            store.write_json(self._folder, "summary.json", self._heading(RUNNING))
            tables = [f"{name}.csv" for name in Inventory.read(self._folder.path).tables if name != "series"]
            grids = [name for name in self._folder.ours if name.startswith("age_grid") and name.endswith(".pvd")]
            self._folder.remove(["state.npz", *grids, *tables])
            if self._mesh:
                store.write_arrays(self._folder, "mesh.npz", store.mesh_arrays(self._mesh, self._landmarks))

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        self.begin()
        if self._fields:
            self._fields.add(Frame(step, time, fields))

    def retain(self, keep: Callable[[int], bool]) -> None:
        self.begin()
        if self._fields:
            self._fields.retain(keep)

    def recall(self) -> Snapshot:
        return store.read_arrays(self._folder.path / CHECKPOINT, self._record.stamp) if self._resume else {}

    def offer(self, snapshot: Callable[[], Snapshot], final: bool = False) -> None:
        self.begin()
        stopping = self.stopping and not final
        if final or stopping or time.monotonic() >= self._saved_at + self._interval:
            # The frames are listed first, so that a checkpoint is never ahead of them.
            self.list_frames()
            arrays = snapshot()
            store.write_arrays(self._folder, CHECKPOINT, arrays, durable=True)
            if "series" in arrays and not final:
                store.write_table(
                    self._folder, "series", dict(zip(arrays["columns"].tolist(), arrays["series"].T, strict=True))
                )
            self._saved_at = time.monotonic()
        if stopping:
            raise KeyboardInterrupt

    def interruptible(self) -> None:
        if self.stopping:
            raise KeyboardInterrupt

    def list_frames(self) -> None:
        if self._fields:
            self._fields.list()

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """A signal to stop waits for the next safe point, and saves there. A second Ctrl-C or SIGTERM does not wait."""

        def stop(number: int, frame: object) -> None:
            if self.stopping and number != HANG_UP:
                raise KeyboardInterrupt
            self.stopping = True

        earlier = {number: signal.signal(number, stop) for number in stop_signals()}
        try:
            yield
        except KeyboardInterrupt:
            if self._begun:
                self.list_frames()
                store.write_json(self._folder, "summary.json", self._heading(INTERRUPTED))
            raise
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler or signal.SIG_DFL)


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
