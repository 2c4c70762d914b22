"""The latest iterate of each stage of a solve, so that a broken run goes on from there."""

from fem_epi.core.arrays import Array
from fem_epi.core.observer import Observer, Snapshot


class Iterates:
    """`part` and `stage` narrow it to one piece of the domain and one stage."""

    def __init__(self, observer: Observer, entries: Snapshot | None = None, prefix: str = "", title: str = "") -> None:
        self._observer, self._prefix, self._title = observer, prefix, title
        self._entries = {} if entries is None else entries

    def part(self, number: int) -> "Iterates":
        return Iterates(self._observer, self._entries, f"{self._prefix}{number}.", self._title)

    def stage(self, title: str) -> "Iterates":
        return Iterates(self._observer, self._entries, f"{self._prefix}{title}.", title)

    def recall(self, name: str, default: Array) -> Array:
        return self._entries.get(self._prefix + name, default)

    def note(self, sweeps: int, residual: float, **latest: Array) -> None:
        self._entries.update({self._prefix + name: values for name, values in latest.items()})
        self._observer.progress(self._title, sweeps, None, residual)
        self._observer.offer(lambda: self._entries)

    def close(self) -> None:
        self._observer.offer(lambda: self._entries, final=True)
