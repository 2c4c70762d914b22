"""Which of a contact table's two ages is `a`, who catches the infection, and which is `b`, who gives it."""

import re

from fem_epi.data.tables.age_column import AGE_WORD, words

# A survey's participant catches it from a contact.
GIVES = re.compile(r"\b(contact(s|ee|ed)?|cnt|infectors?|infectious)\b")
CATCHES = re.compile(r"\b(part|particip\w*|respondents?|contactors?|infectees?|susceptibles?)\b")
# How a corner says outright that a name is that of the rows, or of the columns.
DOWN, ACROSS = re.compile(r"\brows?\b|↓", re.IGNORECASE), re.compile(r"\bcol(umn)?s?\b|→", re.IGNORECASE)


def gives(heading: str) -> bool:
    return bool(GIVES.search(words(heading))) and not CATCHES.search(words(heading))


def catches(heading: str) -> bool:
    return bool(CATCHES.search(words(heading))) and not GIVES.search(words(heading))


def second_catches(first: str, second: str) -> bool:
    """Of the two columns of ages in long form, where contacts also go `from` a participant `to` another."""
    giving = [gives(each) or ("to" in words(each).split() and not catches(each)) for each in (first, second)]
    return not giving[1] and (giving[0] or (catches(second) and not catches(first)))


def rows_give(corner: str, above: str, below: str) -> str | None:
    """The words by which a matrix says that its rows are `b`, if it does.

    A corner is `rows\\columns`, or heads the labels of the rows. Or a cell `above` the columns names those; or the
    corner does, with the rows' name `below` it, as pandas writes them.
    """
    names = [below, corner] if below else re.split(r"\\|/|\||;|,| by | vs\.? | [x×] ", corner)
    if len(names) == 2:
        rows, columns = names[::-1] if ACROSS.search(names[0]) or DOWN.search(names[1]) else names
        if (gives(rows) or catches(columns)) and not catches(rows) and not gives(columns):
            # "Contacts/day" and "contacts per participant" tell the unit.
            both_named = gives(rows) and catches(columns) and (below or "\\" in corner or not _is_unit(rows))
            if both_named or _names_ages(rows if gives(rows) else columns):
                return " and ".join(filter(None, (corner, below)))
        return None
    if catches(above) and _names_ages(above) and not catches(corner):
        return above
    if ACROSS.search(corner):
        return corner if catches(corner) else None
    return corner if gives(corner) and _names_ages(corner) and not gives(above) else None


def _is_unit(name: str) -> bool:
    return "contacts" in words(name).split() and not AGE_WORD.search(words(name))


def _names_ages(name: str) -> bool:
    """As `contact_age` does, and `Mean contacts by age` does not."""
    rest = AGE_WORD.sub("", CATCHES.sub("", GIVES.sub("", words(name))))
    fillers = {"of", "the", "s", "group", "groups", "grp", "class", "band", "in", "years", "row", "rows", "columns"}
    return bool(AGE_WORD.search(words(name)) or DOWN.search(name)) and set(rest.split()) <= fillers
