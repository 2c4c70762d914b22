"""Finds the region that a table's label means, however a spreadsheet has spelt its name or its code."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

from fem_epi.data.tables.sheet import plain


def label_key(label: str) -> str:
    """Without regard to case, spacing, leading zeros, or the way in which a whole number is formatted."""
    text = plain(label).replace("\u2019", "'").replace("\u2013", "-").lstrip("'")
    if re.fullmatch(r"\d{1,3}(?:[,.' ]\d{3})+", text):
        text = re.sub(r"\D", "", text)
    return re.sub(r"^0+(?=\d)", "", re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", text))


def _bare(label: str) -> str:
    """Nor to accents and punctuation."""
    letters = "".join(
        each for each in unicodedata.normalize("NFKD", label_key(label)) if not unicodedata.combining(each)
    )
    return re.sub(r"[\W_]", "", letters) or label


class RegionLabels:
    """From pairs of a label and the number of its region. A call gives that number, or None.

    A label may be spelt less exactly, as far as that leaves no doubt.
    """

    def __init__(self, labels: Iterable[tuple[str, int]]) -> None:
        self._exact, self._spellings = dict(labels), []
        for spelling in (label_key, _bare):
            regions: dict[str, set[int]] = {}
            for label, number in self._exact.items():
                regions.setdefault(spelling(label), set()).add(number)
            self._spellings.append((spelling, {key: each.pop() for key, each in regions.items() if len(each) == 1}))
        self._found: dict[str, int | None] = dict(self._exact)

    def __call__(self, label: str) -> int | None:
        if label not in self._found:
            found = (regions.get(spelling(label)) for spelling, regions in self._spellings)
            self._found[label] = next((each for each in found if each is not None), None)
        return self._found[label]

    def nearest(self, label: str) -> str:
        spelt = {label_key(each): each for each in self._exact}
        return spelt[get_close_matches(label_key(label)[:200], spelt, 1, 0.0)[0]]
