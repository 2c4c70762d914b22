from datetime import date, datetime

import numpy as np
import pytest
from helpers import command

import fem_epi as fe
from fem_epi.cli.commands import _values
from fem_epi.core.calendar import interval_edges
from fem_epi.data.tables.dates import read_times
from fem_epi.data.tables.sheet import read_sheet

DAYS = fe.Calendar(date(2030, 1, 1), "day")


def times_in(tmp_path, cells, heading="when", calendar=DAYS, **keys):
    (tmp_path / "t.csv").write_text("\n".join(f"{each};1" for each in [heading, *cells]).replace(";1", ";n", 1))
    return read_times(read_sheet(tmp_path / "t.csv", ["n"]), heading.split(";"), calendar, **keys)


@pytest.mark.parametrize(
    ("heading", "cell", "start", "length"),
    [
        *(("when", cell, 71, 1) for cell in ("2030-03-13", "2030/3/13", "20300313", "13.03.2030", "3/13/30")),
        *(("when", cell, 71, 1) for cell in ("13 March 2030", "Mar 13, 2030", "13-Mär-30", "13MAR2030", "2030-W11-3")),
        *(("when", cell, 71, 1) for cell in ("2030-03-13 00:00:00", "Wed, 13th March 2030", "13 de marzo de 2030")),
        *(("when", cell, 71.75, 0) for cell in ("2030-03-13T18:00:00", "2030-03-13T18:00Z", "3/13/2030 6:00 PM")),
        *(("when", cell, 69, 7) for cell in ("2030-W11", "2030W11", "W11 2030", "KW 11/2030")),
        *(("year_week", cell, 69, 7) for cell in ("2030-11", "203011")),
        *(("when", cell, 31, 28) for cell in ("2030-02", "2030M02", "02/2030", "February 2030", "Feb-30")),
        ("when", "2030-W01", -1, 7),
        ("year;week", "2030;11", 69, 7),
        ("week;year", "11;2030", 69, 7),
        ("MMWR Year;MMWR Week", "2030;11", 68, 7),
        # It begins on 4 January, six days after the ISO week of that number.
        ("MMWRweek", "203201", 733, 7),
        ("year;month", "2030;2", 31, 28),
        ("year;month;day", "2030;3;13", 71, 1),
        ("date", "47555", 71, 1),
        ("year", "2031", 365, 365),
        ("when", "2031", 2031, 0),
    ],
)
def test_a_table_may_write_its_dates_in_many_ways(tmp_path, heading, cell, start, length):
    times = times_in(tmp_path, [cell], heading)
    assert (times.start.tolist(), times.end.tolist()) == ([start], [start + length])


def test_the_column_or_the_key_says_whether_the_day_comes_first(tmp_path):
    assert times_in(tmp_path, ["02/01/2030", "13/01/2030"]).start.tolist() == [1, 12]
    assert times_in(tmp_path, ["02/01/2030", "02/13/2030"]).start.tolist() == [31, 43]
    assert times_in(tmp_path, ["02/01/2030"], dates="day-first").start.tolist() == [1]
    assert times_in(tmp_path, ["02/01/2030"], dates="month-first").start.tolist() == [31]


@pytest.mark.parametrize(
    ("cells", "keys", "message"),
    [
        (["01/01/2030", "02/01/2030"], {}, 'row 3.*dates = "day-first"'),
        (["13/01/2030", "01/14/2030"], {}, "row 3.*month first"),
        (["13/01/2030"], {"dates": "month-first"}, "row 2.*not a date"),
        (["2030-02-30"], {}, "row 2.*not a date"),
        (["2030-W53"], {}, "row 2.*not a date"),
        (["2030-01-01", "Total"], {}, "row 3.*not a date"),
        (["2030-01-01", "2030-W02"], {}, "row 3.*different lengths"),
        (["2030-01-01", ""], {}, "row 3.*empty"),
        (["203011"], {}, "a week or a month"),
        (["11"], {"heading": "week"}, "without its year"),
        (["2030-01-01"], {"calendar": None}, "row 2.*no calendar"),
    ],
)
def test_what_is_doubtful_is_refused_with_its_row(tmp_path, cells, keys, message):
    with pytest.raises(fe.InputError, match=message):
        times_in(tmp_path, cells, **keys)


@pytest.mark.parametrize("unit", ["day", "week", "year"])
def test_times_turn_back_into_their_dates(unit):
    calendar = fe.Calendar("2028-02-29", unit)
    moments = [datetime(2027, 5, 1, 6), datetime(2028, 2, 29), datetime(2029, 2, 28), datetime(2041, 12, 31, 23)]
    assert [calendar.moment(calendar.time(each)) for each in moments] == moments


def test_anniversaries_are_whole_years():
    assert [fe.Calendar("2030-07-01", "year").time(f"{year}-07-01") for year in (2029, 2032, 2040)] == [-1, 2, 10]


def test_a_word_gives_the_calendars_own_intervals():
    assert interval_edges("week", 21, DAYS).tolist() == [0, 6, 13, 20, 21]
    assert interval_edges("month", 90, DAYS).tolist() == [0, 31, 59, 90]
    assert interval_edges(7, 21, None).tolist() == [0, 7, 14, 21]


def campaign(closing, pulse, **more):
    return fe.Compartments(
        compartments=["S", "I", "R"],
        infected=["I"],
        flows={"S -> I": f"0.5*I/hosts*(t < {closing})", "I -> R": 0.25},
        pulses=[{"flow": "S -> R", "share": 0.5, "time": [pulse]}],
        **more,
    )


@pytest.mark.slow
def test_the_command_line_takes_dates(tmp_path):
    model = campaign("shut", 1, calendar=DAYS, data={"shut": 3}, diffusion=1)
    fe.evolve(model, fe.mesh.interval(2, size=1), 0.01, end_time=4, dt=1, pictures=False, out=tmp_path / "run")
    assert command("render", tmp_path / "run", "--picture", "map", "--time", "2030-01-03").code == 0
    assert "saved from 0 to 4" in command("render", tmp_path / "run", "--picture", "map", "--time", "2030-01-09").err
    assert str(fe.load(tmp_path / "run").to_xarray().date.values[-1])[:10] == "2030-01-05"
    assert _values("data.shut", "2030-01-31:2030-02-04:3") == [date(2030, 1, 31), date(2030, 2, 2), date(2030, 2, 4)]


def test_a_date_stands_wherever_a_time_does(tmp_path):
    plain = fe.evolve(campaign(14, 9), None, 0.01, end_time=20, dt=1, estimate_error=False)
    model = campaign('date("2030-01-15")', date(2030, 1, 10), calendar=DAYS)
    dated = fe.evolve(model, None, 0.01, end_time="2030-01-21", dt=1, estimate_error=False, out=tmp_path / "out")
    by_name = campaign("shut", "2030-01-10", calendar=DAYS.entry, data={"shut": date(2030, 1, 15)})
    assert np.array_equal(dated.series["I"], plain.series["I"])
    assert fe.evolve(by_name, None, 0.01, end_time=20, dt=1, estimate_error=False).cases == plain.cases
    assert fe.load(tmp_path / "out").series["date"][[0, -1]].tolist() == ["2030-01-01", "2030-01-21"]
    assert fe.run(tmp_path / "out" / "case.toml").cases == plain.cases
    figure = dated.plot("totals")
    figure.draw_without_rendering()
    assert figure.axes[-1].xaxis.get_offset_text().get_text() == "2030-Jan"
    with pytest.raises(fe.InputError, match="calendar"):
        moved = model.replace(calendar=fe.Calendar("2030-01-02", "day"))
        fe.evolve(moved, None, 0.01, end_time=30, dt=1, estimate_error=False, out=tmp_path / "out", resume=True)


@pytest.mark.parametrize(
    ("closing", "pulse", "calendar", "message"),
    [
        ("2030-11-25", 1, DAYS, "subtraction"),
        ('date("2030-11-25")', 1, None, "no calendar"),
        ('date("25/11/2030")', 1, DAYS, "not a date"),
        (1, date(2029, 1, 1), DAYS, "before the calendar's start"),
        (1, 1, {"start": "2030-01-01"}, "calendar.unit"),
    ],
)
def test_a_date_that_cannot_be_meant_is_refused(closing, pulse, calendar, message):
    with pytest.raises(fe.InputError, match=message):
        campaign(closing, pulse, calendar=calendar)
