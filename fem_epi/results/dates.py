"""The dates beside the times in a result's tables."""

from collections.abc import Mapping

from fem_epi.core.calendar import Calendar
from fem_epi.core.solution import Table

MILESTONES = {"peak_time": "peak_date", "first_cases_time": "first_cases_date", "arrival_time": "arrival_date"}
# For each table, its columns of times, and the headings of their dates.
DATE_COLUMNS = {
    "series": {"time": "date"},
    "region_series": {"from": "from_date", "to": "to_date"},
    "regions": MILESTONES,
    "features": MILESTONES,
}


def with_dates(tables: Mapping[str, Table], calendar: Calendar | None) -> dict[str, Table]:
    """Each column of dates follows its times, as text. A steady state has no time."""
    dated = dict(tables)
    for title in set(DATE_COLUMNS) & set(tables) if calendar else ():
        table = tables[title]
        # An interval's two times stay side by side.
        dated[title] = {name: table[name] for name in ("region", "from", "to") if title == "region_series"}
        for name, values in table.items():
            dated[title][name] = values
            heading = DATE_COLUMNS[title].get(name)
            if calendar and heading and heading not in table and (title != "series" or len(values) > 1):
                dates = calendar.texts(values)
                # The moment of a peak or an arrival is not known to the second.
                dated[title][heading] = dates.astype("U10") if name in MILESTONES else dates
    return dated
