"""The observers through which a run and its auxiliary runs report."""

from collections.abc import Callable

import numpy as np

from fem_epi.analysis.errors.auxiliary_runs import Steps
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

    def chosen_earlier(self) -> Steps:
        return {
            key.removeprefix(CHOSEN): float(step)
            for key, step in self._observer.recall().items()
            if key.startswith(CHOSEN)
        }

    def start(self, steps: Steps) -> None:
        self._steps = {CHOSEN + key: np.array(step) for key, step in steps.items()}
        self._starts += 1

    def recall(self) -> Snapshot:
        earlier = self._observer.recall() if self._starts < 2 else {}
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
