"""The observers through which a run and its auxiliary runs report."""

from collections.abc import Callable, Mapping

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.core.observer import Observer, Relay, Snapshot

# In a checkpoint, the steps that were chosen.
CHOSEN = "chosen."


class KeepingSteps(Relay):
    """Keeps the chosen steps in each checkpoint, so that a resumed run takes the same."""

    def __init__(self, observer: Observer) -> None:
        super().__init__(observer)
        self._starts = 0
        self._steps: Snapshot = {}
        self._latest: Callable[[], Snapshot] | None = None

    def chosen_earlier(self) -> Mapping[str, float]:
        return {
            key.removeprefix(CHOSEN): float(step)
            for key, step in self._observer.recall().items()
            if key.startswith(CHOSEN)
        }

    def start(self, steps: Mapping[str, float]) -> None:
        self._steps = {CHOSEN + key: np.array(step) for key, step in steps.items()}
        self._starts += 1

    def recall(self) -> Snapshot:
        earlier = self._observer.recall() if self._starts < 2 else {}
        if any(earlier.get(key, step) != step for key, step in self._steps.items()):
            return {}
        return {key: values for key, values in earlier.items() if not key.startswith(CHOSEN)}

    def offer(self, snapshot: Callable[[], Snapshot], final: bool = False) -> None:
        steps = self._steps
        self._latest = lambda: {**snapshot(), **steps}
        self._observer.offer(self._latest, final)

    def interruptible(self) -> None:
        """Once the run itself has got somewhere, that is saved."""
        if self._latest:
            self._observer.offer(self._latest)
        else:
            self._observer.interruptible()


class Aside(Observer):
    """For auxiliary runs: they show progress and can be interrupted, but save nothing of their own."""

    def __init__(self, observer: Observer, purpose: str) -> None:
        self._observer, self._purpose = observer, purpose

    def progress(self, stage: str, done: int, total: int | None = None, residual: float | None = None) -> None:
        self._observer.progress(f"{self._purpose}, {stage}", done, total, residual)

    def offer(self, snapshot: Callable[[], Snapshot], final: bool = False) -> None:
        self.interruptible()

    def interruptible(self) -> None:
        self._observer.interruptible()


class HeldBack(Relay):
    """Keeps the frames and the last snapshot of an auxiliary run that may turn out to be the job's own."""

    def __init__(self, aside: Aside) -> None:
        super().__init__(aside)
        self._frames: list[tuple[int, float, dict[str, Array]]] = []
        self._last: Callable[[], Snapshot] = dict

    def frame(self, step: int, time: float, fields: dict[str, Array]) -> None:
        self._frames.append((step, time, {name: np.array(values) for name, values in fields.items()}))

    def offer(self, snapshot: Callable[[], Snapshot], final: bool = False) -> None:
        self._last = snapshot
        self.interruptible()

    def release(self, observer: Observer) -> None:
        observer.retain(lambda step: False)
        for frame in self._frames:
            observer.frame(*frame)
        observer.offer(self._last, final=True)
