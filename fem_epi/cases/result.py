"""The result of a task, in memory or in its folder."""

from pathlib import Path
from typing import Any

from fem_epi.core.errors import InputError
from fem_epi.results import store
from fem_epi.results.contents import Contents
from fem_epi.results.folder import Folder
from fem_epi.results.record import Record, require_known_format
from fem_epi.results.recorder import CHECKPOINT
from fem_epi.results.vtk import Collection, SavedFrames, write_age_grid

RESERVED = ("summary.json", "settings.json", "case.toml", "fields.pvd", "mesh.npz", "state.npz", CHECKPOINT)


class Result(Contents):
    """What a task found."""

    def plot(self, picture: str | None = None, *, field: str | None = None) -> Any:
        """A matplotlib figure: the main picture, or one by its name. `field` chooses what a map shows."""
        from fem_epi.plots.pictures import show

        return show(self, picture, field)

    def save(
        self, folder: str | Path, *, overwrite: bool = False, pictures: bool = True, age_grid: bool = False
    ) -> Path:
        """Writes a result folder, which `load` reopens and a run can resume."""
        if self.folder and Path(folder).resolve() == self.folder.resolve():
            return self.folder
        with Folder(folder, [*RESERVED, *(f"{name}.csv" for name in self.tables)], overwrite=overwrite) as target:
            self._record().write(target)
            if self.mesh:
                store.write_arrays(target, "mesh.npz", store.mesh_arrays(self.mesh))
                Collection.on(self.mesh, target).extend(self.frames)
            if checkpoint := self._checkpoint():
                store.write_arrays(target, CHECKPOINT, checkpoint)
            self._finish(target, pictures, age_grid)
        return Path(folder)

    def _finish(self, folder: Folder, pictures: bool, age_grid: bool) -> None:
        """The summary comes after all that it vouches for, and the pictures after that, so that they cost nothing."""
        for name, table in self.tables.items():
            store.write_table(folder, name, table)
        if self.state:
            store.write_arrays(folder, "state.npz", self.state)
        if age_grid and self.mesh and {"cohorts", "hosts"} & set(self.state):
            write_age_grid(folder, self.mesh, self.state, self.summary.get("end_time", 0.0))
        store.write_json(folder, "summary.json", self.summary)
        if pictures:
            from fem_epi.plots.pictures import draw_all

            if news := [note for note in draw_all(self, folder) if note not in self.summary["warnings"]]:
                self.summary["warnings"] += news
                store.write_json(folder, "summary.json", self.summary)


def load(folder: str | Path) -> Result:
    """Reopens a result folder, finished or not."""
    path = Path(folder).absolute()
    if not (path / "summary.json").is_file():
        raise InputError(f"{folder} is not a result folder: it has no summary.json; check the path")
    summary = store.read_json(path / "summary.json")
    require_known_format(summary, path / "summary.json")
    return Result(
        summary,
        {name: store.read_table(path / f"{name}.csv") for name in store.TABLES if (path / f"{name}.csv").exists()},
        store.read_mesh(path / "mesh.npz"),
        SavedFrames(path),
        lambda: store.read_arrays(path / "state.npz"),
        lambda: Record.read(path),
        lambda: store.read_arrays(path / CHECKPOINT),
        path,
    )
