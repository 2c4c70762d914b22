"""What a result holds, in memory or in its folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_epi.core.arrays import Array
from fem_epi.core.errors import suggest
from fem_epi.core.solution import Table, whole_state
from fem_epi.mesh.mesh import Mesh
from fem_epi.results.figures import Figures
from fem_epi.results.record import Record
from fem_epi.results.report import report
from fem_epi.results.vtk import Frame


@dataclass(eq=False, repr=False)
class Contents(Figures):
    """Each entry of `summary` is an attribute too, as in `result.r0`.

    `tables` has the CSV files as columns by name, `frames` the saved fields, and `state` the full state as arrays.
    `folder` is where it is saved, if it is.
    """

    summary: dict[str, Any]
    tables: dict[str, Table]
    mesh: Mesh | None
    frames: Sequence[Frame]
    _state: Callable[[], dict[str, Array]]
    _record: Callable[[], Record]
    _checkpoint: Callable[[], dict[str, Array]] = field(default=dict)
    folder: Path | None = None
    _landmarks: Callable[[], dict[str, Array]] = field(default=dict)
    _region_maps: Callable[[], dict[str, bytes]] = field(default=dict)

    if not TYPE_CHECKING:  # A type checker would take any name for a figure.

        def __getattr__(self, name: str) -> Any:
            summary = self.__dict__.get("summary", {})
            if name not in summary:
                raise AttributeError(f"this result has no {name!r}; {suggest(name, summary)}")
            return summary[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.summary]

    def __repr__(self) -> str:
        return report(self.summary)

    @cached_property
    def _stored_state(self) -> dict[str, Array]:
        """As it is saved, which may be far smaller than it is whole."""
        return self._state()

    @cached_property
    def state(self) -> dict[str, Array]:
        return whole_state(self._stored_state)

    @property
    def series(self) -> Table:
        """The totals at every step or phase."""
        return self.tables.get("series", {})

    @property
    def fields(self) -> dict[str, Array]:
        """At the nodes: the last of a run in time, or phase 0 of a cycle."""
        return self.frames[-1 if self.summary["task"] == "evolve" else 0].fields if self.frames else {}
