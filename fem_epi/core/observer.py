"""How progress, saving and checkpoints reach a solver."""

from collections.abc import Callable

from fem_epi.core.arrays import Array

Snapshot = dict[str, Array]


class Observer:
    """Watches a solver. This one does nothing; override what you need."""

    def progress(self, stage: str, done: int, total: int | None = None, residual: float | None = None) -> None:
        """`done` steps or sweeps of this stage are finished."""

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        """Fields on the whole mesh, at one of the times to be saved."""

    def offer(self, snapshot: Callable[[], Snapshot], final: bool = False) -> None:
        """The solver could go on later from `snapshot()`. It is safe to raise `KeyboardInterrupt` here."""

    def interruptible(self) -> None:
        """There is nothing to save yet, and it is safe to raise `KeyboardInterrupt` here."""

    def recall(self) -> Snapshot:
        """A snapshot to go on from; empty for a fresh start."""
        return {}

    def retain(self, keep: Callable[[int], bool]) -> None:
        """On going on from a snapshot: only the earlier frames whose step passes `keep` still belong to the run."""


class Relay(Observer):
    """Passes everything on to another observer. Override what you need to see or change."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def progress(self, stage: str, done: int, total: int | None = None, residual: float | None = None) -> None:
        self._observer.progress(stage, done, total, residual)

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        self._observer.frame(step, time, fields)

    def offer(self, snapshot: Callable[[], Snapshot], final: bool = False) -> None:
        self._observer.offer(snapshot, final)

    def interruptible(self) -> None:
        self._observer.interruptible()

    def recall(self) -> Snapshot:
        return self._observer.recall()

    def retain(self, keep: Callable[[int], bool]) -> None:
        self._observer.retain(keep)


class ProgressOnly(Observer):
    """The hosts of a run are found afresh on resuming, so that they come out the same."""

    def __init__(self, observer: Observer) -> None:
        self.progress = observer.progress  # type: ignore[method-assign]
