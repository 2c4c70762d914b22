"""The one exception for bad input, and the words that go with it."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

# A name that is so many slips of the pen away is not suggested.
FAR = 4


class InputError(ValueError):
    """Input that is refused.

    Args:
        message: The cause and the cure.
        key: The dotted key of the setting at fault, if it is known.
        file: The file at fault, if the message names it.

    Example:
        >>> try:
        ...     fe.Environment(diffusion=-1, decay=1, shedding=1, recovery=1, infection="u")
        ... except fe.InputError as error:
        ...     print(error.key)
        parameters.diffusion
    """

    def __init__(self, message: str, key: str | None = None, *, file: str | Path | None = None) -> None:
        super().__init__(message, key)
        self.message, self.key, self.file = message, key, file

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


class SingularMatrix(InputError):
    """Round-off has swamped all that would make the matrix regular."""


class ResultWarning(UserWarning):
    """Something to know about a result. The same text is in `result.warnings`.

    Example:
        >>> import warnings
        >>> fisher = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": "u*(1 - u)"}, infected="u", data={"k": 2})
        >>> with warnings.catch_warnings(record=True, action="always", category=fe.ResultWarning) as caught:
        ...     result = fe.threshold(fisher)
        >>> print(caught[0].message)
        data.k is used by no rate, so it has no effect
    """


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Name `key` in any refusal that does not name its own."""
    try:
        yield
    except InputError as error:
        raise InputError(error.message, error.key or key, file=error.file) from error.__cause__


def file_prefix(error: InputError, path: str | Path) -> str:
    """What goes before the message so that it names the file, and names it only once."""
    return "" if error.file is not None and Path(error.file) == Path(path) else f"{path}: "


def suggest(name: object, known: Iterable[str]) -> str:
    """The cure for an unknown name: the known one that it may be a slip for, and the whole list."""
    names = list(known)
    if not names:
        return "there are none"
    typed = str(name).casefold()[:200]
    # A dotted key may be typed without its section.
    slips = {each: min(_slips(typed, form.casefold()) for form in (each, each.partition(".")[2])) for each in names}
    nearest = min(names, key=slips.__getitem__)
    listing = "the choices are " + ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return f"did you mean {nearest!r}? ({listing})" if slips[nearest] < FAR else listing


def _slips(typed: str, known: str) -> int:
    """How many slips of the pen lie between the names, or `FAR` if that is too many for their length."""
    allowed = 2 if len(typed) > 7 else 1 if len(typed) > 2 else 0
    if abs(len(typed) - len(known)) <= allowed and (edits := _edit_distance(typed, known)) <= allowed:
        return edits
    # The name is cut short, as `gauss` is, or has a word too many or too few, as `recovery_rate` has.
    short, long = sorted((typed, known), key=len)
    is_part = len(short) > 3 and (known.startswith(typed) or re.search(rf"(^|[ _-]){re.escape(short)}($|[ _-])", long))
    return FAR - 1 if is_part else FAR


def _edit_distance(first: str, second: str) -> int:
    """Damerau and Levenshtein's: a letter is added, dropped, changed, or swapped with the next."""
    rows = [list(range(len(second) + 1))]
    for i, letter in enumerate(first, 1):
        row = [i]
        for j, other in enumerate(second, 1):
            row.append(min(row[-1] + 1, rows[-1][j] + 1, rows[-1][j - 1] + (letter != other)))
            if i > 1 and j > 1 and (letter, other) == (second[j - 2], first[i - 2]):
                row[-1] = min(row[-1], rows[-2][j - 2] + 1)
        rows.append(row)
    return rows[-1][-1]


def refuse_unknown(given: Iterable[str], known: Iterable[str], section: str = "") -> None:
    """Refuse the first of the given keys that is not known."""
    names = list(known)
    for name in given:
        if name not in names:
            raise InputError(f"unknown key; {suggest(name, names)}", f"{section}.{name}" if section else name)
