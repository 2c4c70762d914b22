"""An observer for work that no checkpoint keeps."""

from fem_epi.core.observer import Observer


class ProgressOnly(Observer):
    """The hosts of a run are found afresh on resuming, so that they come out the same."""

    def __init__(self, observer: Observer) -> None:
        self.progress = observer.progress  # type: ignore[method-assign]
