"""The one exception for bad input, and the words that go with it."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Input that is refused. The message gives the cause and the cure; `key` is the setting at fault, if known."""

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message, key)
        self.message, self.key = message, key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class ResultWarning(UserWarning):
    """Something to know about a result. The same text is in `result.warnings`."""


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Name `key` in any refusal that does not name its own."""
    try:
        yield
    except InputError as error:
        raise InputError(error.message, error.key or key) from error.__cause__


def suggest(name: object, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, and the whole list."""
    names = list(known)
    if not names:
        return "there are none"
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    listing = "the choices are " + ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return f"did you mean {nearest[0]!r}? ({listing})" if nearest else listing


def refuse_unknown(given: Iterable[str], known: Iterable[str], section: str = "") -> None:
    """Refuse the first of the given keys that is not known."""
    names = list(known)
    for name in given:
        if name not in names:
            raise InputError(f"unknown key; {suggest(name, names)}", f"{section}.{name}" if section else name)
