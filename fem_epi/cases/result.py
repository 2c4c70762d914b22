"""The result of a task, in memory or in its folder."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fem_epi.cases.views import Views
from fem_epi.core.arrays import Array
from fem_epi.core.checks import as_path
from fem_epi.core.errors import InputError
from fem_epi.core.solution import DONE
from fem_epi.mesh.mesh import Mesh
from fem_epi.plots.painter import Painter
from fem_epi.results import region_map, store
from fem_epi.results.age_grid import has_age_grid, write_age_grid
from fem_epi.results.folder import INVENTORY, Folder, Inventory
from fem_epi.results.record import Record, require_known_format, saved_stamp
from fem_epi.results.recorder import CHECKPOINT
from fem_epi.results.vtk import Collection, SavedFrames

RESERVED = ("summary.json", "settings.json", INVENTORY, "case.toml", "fields.pvd", "mesh.npz", "state.npz", CHECKPOINT)


class Result(Views):
    """What a task found. Each entry of `summary` is an attribute too, as in `result.r0`. It can be pickled.

    Attributes:
        summary: The figures by name, in the model's own units, with `status` and `warnings`.
        tables: The CSV files, each as columns by name. `series` is the one with the totals over time.
        fields: Values at the nodes, by name: the last of a run in time, or phase 0 of a cycle.
        frames: Each saved time, with its `time` and `fields`.
        state: The full state, as arrays by name.
        mesh: The mesh that the fields are on.
        folder: Where it is saved, if it is.

    Example:
        >>> fisher = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected="u")
        >>> result = fe.threshold(fisher)
        >>> result.status, round(result.minimal_speed, 6), "dispersion" in result.tables
        ('done', 2.0, True)
    """

    def __reduce__(self) -> Any:
        mesh = self.mesh and store.mesh_arrays(self.mesh)
        fetches = lambda: self._stored_state, self._record, self._checkpoint, self._landmarks, self._region_maps
        parts = [_in_hand(each) for each in fetches]
        return _rebuilt, (self.summary, self.tables, mesh, self.frames, parts, self.folder)

    def save(
        self, folder: str | Path, *, overwrite: bool = False, pictures: bool = True, age_grid: bool = False
    ) -> Path:
        """Writes a result folder, which `load` reopens and a run can resume.

        Args:
            folder: A new or empty one.
            overwrite: Whether to replace what fem-epi wrote there.
            pictures: Whether to draw them into it.
            age_grid: Whether to write the (x, y, age) grid too.
        """
        if self.folder and as_path(folder, "folder").resolve() == self.folder.resolve():
            return self.folder
        with Folder(folder, [*RESERVED, *(f"{name}.csv" for name in self.tables)], overwrite=overwrite) as target:
            self._record().write(target)
            if self.mesh:
                store.write_arrays(target, "mesh.npz", store.mesh_arrays(self.mesh, self._landmarks()))
                Collection.on(self.mesh, target).extend(self.frames)
            if checkpoint := self._checkpoint():
                store.write_arrays(target, CHECKPOINT, checkpoint)
            self._finish(target, pictures, age_grid)
        return Path(folder)

    def _finish(self, folder: Folder, pictures: bool, age_grid: bool, painter: Painter | None = None) -> None:
        """The summary comes after all that it vouches for, and the pictures after that, so that they cost nothing."""
        if pictures and painter:
            painter.order(self)
        for name, table in self.tables.items():
            store.write_table(folder, name, table)
        for name, contents in self._region_maps().items():
            folder.write_bytes(name, contents)
        if self._stored_state:
            store.write_arrays(folder, "state.npz", self._stored_state)
        if age_grid and self.mesh and self.frames and has_age_grid(self._stored_state):
            write_age_grid(folder, self.mesh, self.state, self.frames[-1])
        texts = {name: store.text_columns(table) for name, table in self.tables.items()}
        folder.write_inventory(texts)
        store.write_json(folder, "summary.json", self.summary)
        if pictures:
            from fem_epi.plots.pictures import draw_all

            notes = draw_all(self, folder, painter=painter)
            if news := [note for note in notes if note not in self.summary["warnings"]]:
                self.summary["warnings"] += news
                store.write_json(folder, "summary.json", self.summary)
            folder.write_inventory(texts)


def _in_hand(fetch: Callable[[], Any]) -> Callable[[], Any]:
    """The same as a function that can be pickled. A part that cannot be read fails only when it is asked for."""
    try:
        return partial(_given, fetch())
    except InputError as error:
        return partial(_given, error)


def _given(value: Any) -> Any:
    if isinstance(value, InputError):
        raise value
    return value


def _rebuilt(summary: Any, tables: Any, mesh: Any, frames: Any, parts: Sequence[Any], folder: Path | None) -> Result:
    return Result(
        summary, tables, mesh and store.mesh_from(mesh), frames, parts[0], parts[1], parts[2], folder, *parts[3:]
    )


def load(folder: str | Path) -> Result:
    """Reopens a result folder, finished or not. Its frames and state are read when they are asked for.

    Args:
        folder: One that a task's `out`, `Result.save` or `fem-epi run` wrote, in this release or an earlier one.

    Example:
        >>> fisher = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected="u")
        >>> _ = fe.threshold(fisher, out="fisher", pictures=False)
        >>> round(fe.load("fisher").minimal_speed, 6)
        2.0
    """
    path = as_path(folder, "folder").absolute()
    if not (path / "summary.json").is_file():
        raise InputError(f"{folder} is not a result folder: it has no summary.json; check the path")
    summary = store.read_json(path / "summary.json")
    heading: Any = {"model": str, "task": str, "status": str, "seconds": (int, float), "warnings": list}
    require_known_format(summary, path / "summary.json", **heading)
    inventory, stamp = Inventory.read(path), saved_stamp(path)
    mesh = store.read_mesh(path / "mesh.npz", stamp)
    if mesh and summary["task"] != "profile" and len(mesh.points) != summary.get("nodes"):
        raise store.from_another_run(path / "mesh.npz")
    tables = {
        name: store.read_table(path / f"{name}.csv", texts)
        for name, texts in inventory.tables.items()
        if (path / f"{name}.csv").exists()
    }
    promised = summary["status"] == DONE and "state.npz" in inventory.files
    state = partial(_saved_state, path / "state.npz", stamp, mesh if summary["task"] != "profile" else None, promised)
    checkpoint = partial(store.read_arrays, path / CHECKPOINT, stamp)
    record, landmarks = partial(Record.read, path), partial(store.read_landmarks, path / "mesh.npz")
    maps = partial(_saved_files, [path / name for name in region_map.FILES if name in inventory.files])
    return Result(summary, tables, mesh, SavedFrames(path), state, record, checkpoint, path, landmarks, maps)


def _saved_files(paths: Sequence[Path]) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in paths if path.is_file()}


def _saved_state(path: Path, stamp: str, mesh: Mesh | None, promised: bool) -> dict[str, Array]:
    state = store.read_arrays(path, stamp)
    if promised and not state:
        raise InputError(f"{path} is missing; copy it again, or make it again with --resume")
    # The first release stamped nothing, so only the size can tell.
    if state and mesh and not stamp and not any(len(mesh.points) in each.shape for each in state.values()):
        raise store.from_another_run(path)
    return state
