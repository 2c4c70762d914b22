"""Finds the region that a table's label means, however a spreadsheet has spelt its name or its code."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

from fem_epi.data.tables.sheet import plain


def label_key(label: str) -> str:
    """Without regard to case, spacing, leading zeros, or the way in which a whole number is formatted."""
    text = plain(label).replace("\u2019", "'").replace("\u2013", "-").lstrip("'")
    if re.fullmatch(r"\d{1,3}(?:[,.' ]\d{3})+", text):
        text = re.sub(r"\D", "", text)
    return re.sub(r"^0+(?=\d)", "", re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", text))


class RegionLabels:
    """From pairs of a label and the number of its region. A call gives that number, or None."""

    def __init__(self, labels: Iterable[tuple[str, int]]) -> None:
        self._exact, keys = dict(labels), dict[str, set[int]]()
        for label, number in self._exact.items():
            keys.setdefault(label_key(label), set()).add(number)
        self._by_key = {key: numbers.pop() for key, numbers in keys.items() if len(numbers) == 1}
        self._found: dict[str, int | None] = dict(self._exact)

    def __call__(self, label: str) -> int | None:
        if label not in self._found:
            self._found[label] = self._by_key.get(label_key(label))
        return self._found[label]

    def nearest(self, label: str) -> str:
        spelt = {label_key(each): each for each in self._exact}
        return spelt[get_close_matches(label_key(label)[:200], spelt, 1, 0.0)[0]]
