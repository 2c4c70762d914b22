"""Names that can be typed in more than one way, such as the keyboard's micro sign and the Greek mu.

Python's parser reads every name in its normal form (NFKC). A name keeps the spelling with which it was declared, and
is found by that form.
"""

import re
import unicodedata
from collections.abc import Iterable

from fem_epi.core.errors import InputError

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


def normal_form(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("\u03c0", "pi")


def as_declared(name: str, declared: Iterable[str]) -> str:
    """The declared name that reads as this one, or else this one."""
    form = normal_form(name)
    alike = sorted({each for each in declared if normal_form(each) == form})
    if len(alike) > 1:
        raise InputError(f"an expression cannot tell the name {alike[-1]!r} from {alike[0]!r}; rename it")
    return alike[0] if alike else name


def named_in(text: str, declared: Iterable[str]) -> set[str]:
    """The declared names that stand in a text."""
    words = set(NAME.findall(normal_form(text)))
    return {name for name in declared if normal_form(str(name)) in words}
