"""Whether the observations' times are times of the model. There is no calendar, so a date cannot stand for one."""

import re
from collections.abc import Sequence

import numpy as np

from fem_epi.data.tables.sheet import plain

CURE = "give the model's time as a number, in a column headed 'time'"
TIME_WORD = re.compile(
    r"\b(?:t|(?:date ?)?time(?:s|stamp|point)?|dates?|days?|doy|(?:epi|iso)?(?:weeks?|wk|years?|yr)|months?|hours?"
    r"|quarter|period|season|phase|onset|datum|zeit|tag|(?:kalender)?woche|kw|monat|jahr|jour|semaine|mois|année"
    r"|fecha|d[ií]a|semana|m[eê]s|año|ano)\b"
)
NO_TIME_WORD = re.compile(r"\b(?:aged?|person|per|birth|born|ear)\b")
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
DATE = re.compile(
    r"(?:(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2})(?:[ t].*)?"
    r"|(?:19|20)\d\d(?:[-/]|[- ]?[wqm])\d\d?|\d\d?/(?:19|20)\d\d"
    rf"|(?:\d{{1,4}}[-. ]*)?{MONTH}(?:[-, ]+\d{{1,4}}){{0,2}})",
    re.IGNORECASE,
)
YEAR = r"(?:19|20)\d\d"
# Dates that are written as numbers, by what they look like.
CODES = {
    "years and months": re.compile(rf"{YEAR}(?:0[1-9]|1[0-2])"),
    "years and weeks": re.compile(rf"{YEAR}(?:0[1-9]|[1-4]\d|5[0-3])"),
    "years, months and days": re.compile(rf"{YEAR}(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"),
}
POINTED_MONTH = re.compile(rf"{YEAR}\.(0[1-9]|1[12]?)")
# As a share of the period.
SAME_PHASE = 1e-3


def looks_like_a_time(heading: str, cells: Sequence[str]) -> bool:
    words = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))
    if NO_TIME_WORD.search(words):
        return False
    return bool(TIME_WORD.search(words)) or 2 * sum(bool(DATE.fullmatch(cell)) for cell in cells) > len(cells)


def date_code(times: Sequence[float]) -> str | None:
    """What the times look like, if they are all dates written as numbers, such as 202401 or 2024.01."""
    texts = {f"{time:.12g}" for time in times}
    months = [POINTED_MONTH.fullmatch(text) for text in texts]
    if all(months) and len({month[1] for month in months if month}) > 3:
        return "years and months"
    return next((name for name, code in CODES.items() if texts and all(map(code.fullmatch, texts))), None)


def share_one_phase(times: Sequence[float], period: float) -> bool:
    """Whether they lie in several periods, and all at the same point of theirs."""
    turns = (np.array(times) - min(times, default=0)) / period
    return bool(turns.round().any() and np.abs(turns - turns.round()).max() < SAME_PHASE)
