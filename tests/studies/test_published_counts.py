"""Counts are read as they were published: by date, long or wide, censored, corrected, or as running totals."""

import math
from datetime import date
from pathlib import Path

import pandas
import pytest

import fem_epi as fe
from fem_epi.studies.fitting.observations import read_observations

SIR = {"compartments": ["S", "I", "R"], "infected": ["I"], "flows": {"S -> I": "0.5*I/hosts", "I -> R": 0.25}}
# It starts on a Monday, which opens the first week of 2030.
MODEL = fe.Compartments(**SIR, calendar={"start": date(2029, 12, 31), "unit": "day"})


def read(table, **keys):
    if isinstance(table, str):
        Path("seen.csv").write_text(table.replace("|", "\n"), encoding="utf-8")
    keys = {"table": "seen.csv" if isinstance(table, str) else table, "quantity": "cases"} | keys
    return read_observations(fe.Observations(**keys), "evolve", MODEL)


def spans(table, **keys):
    return [(each.value, *(end for span in each.spans for end in span)) for each in read(table, **keys)[0]]


WEEKS = [(3, 0, 7), (1240, 7, 14)]


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("time,count|2030-W01,3|2030-W02,1.240", {}),
        ("Year;KW;Fälle|2030;1;3|2030;2;1,240", {"columns": {"time": ["Year", "KW"], "count": "Fälle"}}),
        ("time,count|2030-01-06,3|2030-01-13,1240", {"interval": "ending"}),
        ("time,count|31/12/2029,3|07/01/2030,1 240", {"interval": "starting"}),
        ("time,count|06/01/2030,3|13/01/2030,1240.0|Total,1243", {"interval": "ending", "dates": "day-first"}),
        ("Jahr;KW;count|2030;1;3|2030;2;1.240|Gesamt;;1.243", {"columns": {"time": ["Jahr", "KW"]}}),
        ("time,count|2030-W01,3|2030-W02,1240|Grand Total,1243", {}),
        ("time,count|7,3|14,1240", {"interval": "ending"}),
        ("time,count|0,3.000|7,1240.000", {"interval": "starting"}),
        ("time,count|2030-01-06,3|2030-01-13,1243", {"cumulative": True}),
        ("time,count|0,10|7,13|14,1253", {"cumulative": True}),
        ("from,to,count|2029-12-31,2030-01-06,3|2030-01-07,2030-01-13,1240", {}),
        ("from,to,count|2029-12-31,2030-01-07,3|2030-01-07,2030-01-14,1240", {}),
        ("from,to,count|1,7,3|8,14,1240", {"interval": "ending"}),
        (
            "Cases by week|time,sex,count|2030-W01,f,1|2030-W01,m,2|2030-W02,f,1240|2030-W02,m,0|Source: us",
            {"ignore": "sex"},
        ),
        ("time,sex,count|2030-W01,f,3|2030-W01,m,2|2030-W02,f,1240", {"where": {"sex": "f"}}),
        ("time,count|2029-W52,1|2030-W01,3|2030-W02,1240|2030-W03,9", {"during": [0, date(2030, 1, 13)]}),
        ({"time": pandas.period_range("2030-01-01", periods=2, freq="W"), "count": [3, 1240]}, {}),
        (
            pandas.DataFrame({"count": [3.0, 1240]}, pandas.to_datetime(["2029-12-31", "2030-01-07"])),
            {"interval": "starting"},
        ),
    ],
)
def test_many_ways_to_write_two_weeks(table, keys):
    assert spans(table, **keys) == WEEKS


def test_days_months_and_uneven_reports():
    assert spans("time,count|2030-01-01T18:00,1|2030-01-02T17:00,2") == [(1, 1, 2), (2, 2, 3)]
    months = [(1, 32, 60), (2, 60, 91)]
    assert spans("time,count|2030-02,1|2030-03,2") == months
    assert spans("time,count|2030-02-01,1|2030-03-01,2", interval="starting") == months
    assert spans("time,count|2030-02-28,1|2030-03-31,2", interval="ending") == months
    found, notes = read("time,count|7,1|14,2|28,3|35,4", interval="ending")
    assert found[2].spans == ((14, 28),) and "row 4 would cover more" in notes[0]
    sparse = "time,region,count|7,A,1|14,A,1|21,A,1|21,B,5"
    assert spans(sparse, interval="ending")[-1] == (5, 14, 21)


def test_a_compartment_is_counted_at_an_instant_or_as_the_mean_over_a_week():
    (day,), _ = read("time,count|2030-01-03,4.5", quantity="I", error="normal")
    (week,), _ = read("time,count|2030-W02,4", quantity="I")
    assert (day.time, day.spans, day.is_flow, week.time, week.spans) == (3, (), False, None, ((7, 14),))


def test_wide_tables_and_several_names_for_one_region():
    keys = {"columns": {"time": "Week", "count": "*"}, "names": {"Bolzano": "Alps", "trento": "Alps", "Abroad": ""}}
    found, notes = read("Week,Bolzano,Trento,Rome,Abroad,Total|2030-W01,1,2,4,0,7|2030-W02,<3,5,6,0,12", **keys)
    by_region = [(each.region, each.censored or each.value) for each in found]
    assert by_region == [("Alps", 3), ("Rome", 4), ("Alps", (5, 7)), ("Rome", 6)]
    assert "2 rows are left out by `names`" in notes[0] and "sum of other counts" in notes[1]
    found, (total, remarks) = read("time,A,Remarks|2030-W01,1,late|2030-W02,2,|Total,3,", columns={"count": "*"})
    assert len(found) == 2 and "of all times together" in total and "Remarks are not used" in remarks
    assert len(read("time,region,count|2030-W01,A,1|2030-W01,B,2|Total,,3")[0]) == 2
    across = "Town,2030-W01,2030-W02|Port,3,1240"
    assert spans(across, columns={"region": "Town", "count": "*"}) == WEEKS


def test_empty_censored_and_negative_cells_each_get_a_note():
    cells = ["4", "NA", "<5", "9", "2", "-5", "", ">=20", ""]
    found, notes = read("time,count|" + "|".join(f"2030-W{k + 1:02},{cell}" for k, cell in enumerate(cells)))
    assert [(each.censored or each.value, each.spans) for each in found] == [
        (4, ((0, 7),)),
        ((0, 4), ((14, 21),)),
        (6, ((21, 42),)),
        ((20, math.inf), ((49, 56),)),
    ]
    assert [text[:24] for text in notes] == [
        "3 rows are left out for ",
        "1 row is negative, and p",
        "2 rows are censored, and",
    ]


def test_corrections_across_a_gap_at_the_start_and_in_running_totals():
    assert spans("time,count|7,5|14,NA|21,-2", interval="ending") == [(3, 0, 7, 14, 21)]
    assert spans("time,count|7,-1|14,4|21,2", interval="ending") == [(3, 0, 14), (2, 14, 21)]
    assert spans("time,count|7,5|14,NA|21,9|28,8|35,10", cumulative=True) == [(5, 0, 7), (3, 7, 28), (2, 28, 35)]


def test_ages_in_two_columns_or_exact():
    table = "time,from age,to age,count|2030-W01,0,4,1|2030-W01,5,14,2|2030-W01,15,,3"
    found, _ = read(table, columns={"age_from": "from age", "age_to": "to age"})
    assert [each.ages for each in found] == [(0, 5), (5, 15), (15, math.inf)]
    survey = "age,positive,tested|1,2,3|1.5,2,3"
    assert [each.ages for each in read(survey, quantity="R", ages="exact")[0]] == [(1, 1), (1.5, 1.5)]


def test_coordinates_beside_a_region_and_a_second_date_only_get_a_note():
    table = "day,published,name,lat,long,new|2030-01-01,2030-02-01,A,1,2,3|2030-01-02,2030-02-01,A,1,2,4"
    found, (note,) = read(table, columns={"time": "day", "region": "name", "count": "new"})
    assert found[0].place == {} and "published, lat, long are not used" in note
    assert read("date,count|2030-01-01,3", ignore=["date"])[1] == []


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        ("time,count|7,3|14,5", {}, 'row 2: .* give interval = "ending"'),
        ("time,count|2030-01-06,3|2030-01-13,5", {}, "not daily does not show which"),
        ("time,count|01/02/2030,3|02/02/2030,5", {}, 'row 2.*dates = "day-first"'),
        ("from,to,count|1,7,3|8,14,5", {}, "seem to include both ends"),
        ("time,count|2030-W01,3.4", {}, 'row 2, .* not a whole number; .* error = "normal"'),
        ("time,count|2030-W01,1.000|2030-W02,2.000|2030-W03,5.000", {}, "give thousands"),
        ("time,count|2030-W01,3|2030-W02,few", {}, "'few' is not a count"),
        ("time,count|2030-W01,3|,4", {}, "row 3: the time is ''"),
        ("time,count|2030-W01,3|2030-W01,3", {}, "row 3: it has the same .* as row 2; remove one"),
        ("time,sex,count|2030-W01,f,3|2030-W01,m,3", {}, r'where = { sex = "f" }.* ignore = \["sex"\]'),
        ("time,sex,count|2030-W01,f,3|2030-W01,Total,3", {"ignore": ["sex"]}, "row 3: .* their total already"),
        ("time,count|2030-W01,3|2030-W02,-99", {}, "add up to -96; if one marks a gap, write NA"),
        ("time,count|3,-1", {"quantity": "I"}, "I cannot number -1"),
        ("time,count|3,1", {"quantity": "I", "cumulative": True}, "cumulative is for the counts of a flow"),
        ("Date,count|2030-01-01,3", {}, r'columns = { time = "Date" }, or else ignore = \["Date"\]'),
        ("time,new|2030-W01,3", {}, 'columns = { count = "new" }'),
        ("time,new|2030-W01,3", {"columns": {"count": "neww"}}, "did you mean 'new'"),
        ("time,new|2030-W01,3", {"columns": {"cuont": "new"}}, "did you mean 'count'"),
        ("time,count|2030-W01,3", {"error": "poison"}, "did you mean 'poisson'"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_key_that_settles_it(table, keys, words):
    with pytest.raises(fe.InputError, match=words):
        read(table, **keys)


def test_a_total_among_the_parts_is_refused_whatever_its_label():
    def table(heading, last):
        parts = [(week, *part) for week in (1, 2, 3) for part in (("9", week), ("19", 7), ("0", week + last))]
        return f"time,{heading},count|" + "|".join("2030-W0{},{},{}".format(*each) for each in parts)

    with pytest.raises(fe.InputError, match='row 4: .* count twice; choose it, by where = { "class" = "0" }'):
        read(table("class", 7), ignore="class")
    with pytest.raises(fe.InputError, match='row 4: .* count twice; leave it out, by names = { "0" = "" }'):
        read(table("region", 7), names={"9": "all", "19": "all", "0": "all"})
    assert spans(table("class", 8), ignore="class")[0] == (17, 0, 7)


def test_ages_are_years_where_time_is_in_days():
    people = MODEL.replace(max_age=29220)
    table = {"time": ["2030-W01"] * 2, "age": ["0-3", "4+"], "count": [1, 2]}

    def ages(model, **keys):
        found, notes = read_observations(fe.Observations(table=table, quantity="cases", **keys), "evolve", model)
        return found[0].ages, ["taken as years" in note for note in notes]

    assert ages(people) == ((0, 1461), [True])
    assert ages(people, age_unit="year") == ((0, 1461), [])
    assert ages(people, age_unit="week") == ((0, 28), [])
    assert ages(MODEL.replace(max_age=30)) == ((0, 4), [])


def test_a_table_by_age_in_years_serves_a_model_in_days():
    """Only those under 4 years can be infected, who are a twentieth of the hosts."""
    Path("risk.csv").write_text("age,risk\n0-3,1\n4+,0\n")
    keys = {"max_age": 29220, "sums": {"sick": {"of": "I"}, "all": {"of": "hosts"}}}
    keys["flows"] = {"S -> I": "risk*sick/all", "I -> R": 0.25}

    def threshold(**unit):
        model = MODEL.replace(**keys, data={"risk": {"table": "risk.csv", "column": "risk", **unit}})
        return fe.threshold(model, dt=1461 / 4, estimate_error=False)

    converted = threshold(age_unit="year")
    assert converted.r0 == pytest.approx(0.2, rel=0.01) and not any("age_unit" in each for each in converted.warnings)
    assert any('add age_unit = "year"' in each for each in threshold().warnings)


def test_a_note_on_one_column_of_a_wide_table_names_it():
    notes = read("time,A,B,Total|2030-W01,1,2,3|2030-W02,4,5,9", columns={"count": "*"})[1]
    assert notes == ["2 rows are the sum of other counts, and so left out: rows 2, 3, for Total"]


@pytest.mark.parametrize(("role", "label"), [("age", "Unknown"), ("age", "NA"), ("region", "")])
def test_cases_that_were_not_assigned_are_not_taken_for_the_whole(role, label):
    found, notes = read(f"time,{role},count|2030-W01,0-4,10|2030-W01,5+,20|2030-W01,{label},2")
    assert [each.value for each in found] == [10, 20]
    assert any("unknown" in note and note.endswith("row 4") for note in notes)
