"""The one exception for bad input, and the words that go with it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Input that is refused.

    Args:
        message: The cause and the cure.
        key: The dotted key of the setting at fault, if it is known.

    Example:
        >>> try:
        ...     fe.Environment(diffusion=-1, decay=1, shedding=1, recovery=1, infection="u")
        ... except fe.InputError as error:
        ...     print(error.key)
        parameters.diffusion
    """

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message, key)
        self.message, self.key = message, key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message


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
        raise InputError(error.message, error.key or key) from error.__cause__


def suggest(name: object, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, and the whole list."""
    import difflib  # Here, so that `python -m fem_epi` imports nothing from the working folder.

    names = list(known)
    if not names:
        return "there are none"
    nearest = difflib.get_close_matches(str(name).lower()[:200], names, n=1, cutoff=0.5)
    listing = "the choices are " + ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return f"did you mean {nearest[0]!r}? ({listing})" if nearest else listing


def refuse_unknown(given: Iterable[str], known: Iterable[str], section: str = "") -> None:
    """Refuse the first of the given keys that is not known."""
    names = list(known)
    for name in given:
        if name not in names:
            raise InputError(f"unknown key; {suggest(name, names)}", f"{section}.{name}" if section else name)
