"""Invented tables in the layouts in which real ones are published."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

import fem_epi as fe
from fem_epi.data.rates.coefficient import Coefficient
from fem_epi.data.tables import cells
from fem_epi.data.tables.age_table import table_from
from fem_epi.data.tables.sheet import read_sheet

FILES = Path(__file__).parent / "tables"
LIFE = [0, 1, 5, 20, 40, 60], [0.2, 0.02, 0.002, 0.004, 0.01, 0.05]
CONTACTS = [0, 20, 60], [[4.5, 1.25, 0.5], [1.5, 6.25, 1.5], [0.25, 1.75, 2.5]]
FOX = [0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5], [1.5, 0.9, 0.4, 0.3, 0.3, 0.4, 0.8, 1.6]


def read(text, column=None, **keys):
    Path("t.csv").write_text(text, encoding="utf-8")
    return fe.read_table("t.csv", column, **keys)


def contents(table):
    return table.axes[0].lowers.tolist(), table.values.tolist()


@pytest.mark.parametrize(
    ("name", "keys", "right"),
    [
        ("fox_index_column.csv", {"column": "mx"}, FOX),
        ("fox_right.csv", {"column": "mx"}, FOX),
        ("life_two_age_columns.csv", {"column": "births"}, ([0, 20, 30, 40], [0, 0.1, 0.05, 0])),
        ("life_two_age_columns.csv", {"column": "deaths"}, ([0, 15, 45, 65], [0.01, 0.002, 0.01, 0.06])),
        ("life_plain.csv", {"column": "mx"}, LIFE),
        ("life_year_first.csv", {"column": "mx"}, LIFE),
        ("life_agegrp.csv", {"column": "mx"}, LIFE),
        ("life_agegrp.csv", {"column": "mx", "ages": "AgeGrp"}, LIFE),
        ("life_spaces.txt", {"column": "mx"}, LIFE),
        ("life_two_years.csv", {"column": "mx", "where": {"year": 2031}}, LIFE),
        ("life_no_infant_deaths.csv", {"column": "mx"}, (LIFE[0], [0, *LIFE[1][1:]])),
        ("births_15_49.csv", {"column": "rate", "outside": 0}, ([0, 15, 25, 35, 50], [0, 0.04, 0.1, 0.02, 0])),
        ("contacts_r_cut.csv", {}, CONTACTS),
        ("contacts_r_rownumbers.csv", {}, CONTACTS),
        ("contacts_no_header.csv", {"bands": [0, 20, 60]}, CONTACTS),
        ("contacts_no_header.csv", {"bands": 30}, ([0, 30, 60], CONTACTS[1])),
        ("contacts_index_labels.csv", {"bands": [0, 20, 60]}, CONTACTS),
        ("contacts_na.csv", {}, ([0, 20], [[4.5, 1.25], [1.5, 6.25]])),
        ("contacts_long.csv", {}, ([0, 20], [[5, 2], [1, 3]])),
        ("contacts_long.csv", {"column": "contacts"}, ([0, 20], [[5, 2], [1, 3]])),
        ("contacts_long.csv", {"ages": ["age_to", "age_from"]}, ([0, 20], [[5, 1], [2, 3]])),
    ],
)
def test_each_file_gives_its_right_value_however_it_is_saved(name, keys, right):
    table = fe.read_table(FILES / name, **keys)
    assert contents(table) == contents(table_from(table.entry, "data")) == right
    assert contents(pickle.loads(pickle.dumps(table))) == right
    assert bool(table.notes) == (name == "contacts_na.csv")
    text = (FILES / name).read_text()
    for separator, point, ending, encoding in ((";", ",", "\r\n", "utf-8-sig"), ("\t", ".", "\r", "utf-16")):
        saved = text.replace(",", separator).replace(".", point).replace(f"0{separator}20)", "0,20)")
        Path(name).write_bytes(saved.replace(f"{separator}60)", ",60)").replace("\n", ending).encode(encoding))
        assert contents(fe.read_table(name, **keys)) == right


def lines(head, pattern, *groups, labels=("0", "1-4", "5+")):
    """The rates 0.3, 0.1, 0.2 for the last group, and others for the rest."""
    rows = [
        pattern.format(group=group, age=age, low=low, span=span, n=3 * k + j + 1, mx=mx if k >= len(groups) - 1 else 9)
        for k, group in enumerate(groups or [""])
        for j, (age, low, span, mx) in enumerate(zip(labels, (0, 1, 5), (1, 4, -1), (0.3, 0.1, 0.2), strict=True))
    ]
    return "\n".join([head, *rows, ""])


HMD = "Atlantis, Death rates (period 5x1), \tLast modified: 20 Jan 2031;  Methods Protocol: v6 (2017)\n\n"
LAYOUTS = {
    "un long": (
        lines(
            "SortOrder,LocID,Notes,Location,Time,MidPeriod,Sex,AgeGrp,AgeGrpStart,AgeGrpSpan,mx,qx",
            '7,999,,"Atlantis, Rep. of",2031,2031.5,{group},{age},{low},{span},{mx},0.5',
            *("Male", "Female"),
        ),
        {"column": "mx", "where": {"Location": "atlantis, rep. of", "Time": "2031", "Sex": "Female"}},
    ),
    "un abridged": (
        lines(
            'United Nations,,,,,\nFile MORT/17,,,,,\n"© 2031, by nobody",,,,,\n'
            'Index,"Region, or area *",Period,Age (x),Age interval (n),"Central death rate m(x,n)"',
            "{n},Atlantis,{group},{low},{span},{mx}",
            *("2025-2030", "2030-2035"),
        ),
        {"column": "Central death rate m(x,n)", "where": {"Period": "2030-2035"}},
    ),
    "un ages across": (
        "Prospects,,,,,,\nIndex,Area,Code,Year,0,1-4,5+\n1,Mu,4,2031,1,2,3\n2,Atlantis,9,2030,4,5,6\n3,Atlantis,9,2031,.3,.1,.2",
        {"where": {"Area": "Atlantis", "Year": 2031}},
    ),
    "un periods across": (
        lines("code\tname\tage\t2025-2030\t2030-2035", "{group}\tNew Mu\t{low}\t9\t{mx}", 1, 2),
        {"column": "2030-2035", "where": {"code": 2}},
    ),
    "un portal": (
        lines("Time,AgeId,AgeStart,AgeEnd,Age,Value", "2031,4{n},{low},99,{age},{mx}"),
        {"column": "Value"},
    ),
    "years across": (lines("age,2030,2031", "{age},7,{mx}"), {"column": 2031}),
    "hmd": (
        lines(HMD + "  Year     Age     Female    Male", "  {group}     {age}     {mx}    .", "1914-", "1914+"),
        {"column": "Female", "where": {"Year": "1914+"}},
    ),
    "aligned, with spaces in cells": (
        lines("Deaths in 2031\nCountry    Age group   Death rate", "New Mu     {age} years   {mx}") + "Made in 2032",
        {"column": "death rate"},
    ),
    "r write.table": (lines('"age" "mx"', '"{n}" "{age}" {mx}'), {"column": "mx"}),
    "r row numbers": (lines("X,t,mx", "{n},{low},{mx}"), {"column": "mx"}),
    "pandas rows of a longer table": (lines(",x,mx", "4{n},{low},{mx}"), {"column": "mx"}),
    "pandas indexed by age": (lines(",lx,mx", "{low},1{span}0,{mx}").replace("-1", ""), {"column": "mx"}),
    "sexes side by side": (
        lines("Life tables,,,,,,\nMales,,,,Females,,\nage,mx,qx,,age,mx,qx", "{age},9,9,,{age},{mx},9"),
        {"column": "Females mx"},
    ),
    "sexes under one age": (lines("Age,Males,,,Females,\nx,mx,qx,,mx,qx", "{low},9,8,,{mx},7"), {"column": "mx #2"}),
    "ages on the right": (lines("deaths,age,,mx,age", "9,1{low},,{mx},{age}"), {"column": "mx"}),
    "two rows of headings": (
        lines("Age (years),Death rate,Alive\n,mx,lx", '{age},{mx},"99,{n}00"', labels=("0–1", "1–5", "5 and over"))
        + "SOURCE: none.",
        {"column": "mx"},
    ),
    "one table below another": (
        "Males\nage,mx\n0,9\n1,9\n5+,9\n\nFemales\nage,mx\n0,.3\n1,.1\n5+,.2\nSource: none",
        {"column": "mx", "where": {"section": "Females"}},
    ),
    "merged cells": (
        "year,age,mx\n2030,0,9\n,1,9\n,5,9\n2031,0,.3\n,1,.1\n,5,.2",
        {"column": "mx", "where": {"year": 2031}},
    ),
    "eurostat": (
        "sex,age,geo,OBS_VALUE\nF,TOTAL,XX,9\nF,Y1-4,XX,.1\nF,Y_GE5,XX,.2\nF,Y_LT1,XX,.3\nF,UNK,XX,0",
        {"column": "OBS_VALUE"},
    ),
    "german": (
        lines("Altersgruppe;Rate", "{age};{mx}", labels=("unter 1 Jahr", "1 bis unter 5 Jahre", "5 Jahre und älter")),
        {"column": "Rate"},
    ),
    "oldest first": ("t,lx,mx\n5,50,.2\n1,90,.1\n0,100,.3", {"column": "mx"}),
    "on its side": ("Age,0,1-4,5+\nlx,9,8,7\nmx,.3,.1,.2", {"column": "mx"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_life_tables(layout):
    text, keys = LAYOUTS[layout]
    assert contents(read(text, **keys)) == ([0, 1, 5], [0.3, 0.1, 0.2])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("X1,X2\n5,2\n1,3", {"bands": 20}),
        ('"","V1","V2"\n"1",5,2\n"2",1,3', {"bands": [0, 20]}),
        ('"","1","2"\n"1",5,2\n"2",1,3', {"bands": np.array([0, 20])}),
        ("0,1\n5,2\n1,3", {"bands": 20}),
        ("0,5,2\n1,1,3", {"bands": 20}),
        ("Contacts a day\n5.0e+00 2.0e+00\n1.0e+00 3.0e+00", {"bands": 20}),
        ("0-19,20+\n5,2\n1,3", {}),
        ("Contacts, by age, daily\nCountry,Mu\nage,0,20\n0,5,2\n20,1,3\nSource, 2031", {}),
        ("Contacts\n0,20\n0,5,2\n20,1,3", {}),
        ("20+,0-19,\n2,5,0-19\n3,1,20+", {}),
        (",0-19,20+,Remark\n0-19,5,2,few\n20+,1,3,", {}),
        ("0-19,5,2\n20+,1,3", {}),
        (",V1,V2\n0-19,5,2\n20+,1,3", {}),
        ("age,0,20\n0,5,2\n20,1,3", {"bands": 20}),
        ('"(0,20]" "(20,Inf]"\n"(0,20]" 5 2\n"(20,Inf]" 1 3', {}),
        (",0-19,20+,Total\n0-19,5,2,7\n20+,1,3,4\nTotal,6,5,11", {}),
        ("iso,age,0-19,20+\nA,0-19,9,9\nA,20+,9,9\nB,0-19,5,2\nB,20+,1,3", {"where": {"iso": "B"}}),
        (",contact.age.group,age.group,n\n1,0,0,5\n2,0,20,1\n3,20,0,2\n4,20,20,3\n5,NA,20,8", {}),
        ("Var1,Var2,value\n1,1,5\n2,1,1\n1,2,2\n2,2,3", {"bands": 20}),
        (
            "iso,age_contactor,age_contactee,mean\nA,0 to 19,20+,9\n"
            "B,0 to 19,0 to 19,5\nB,0 to 19,20+,2\nB,20+,0 to 19,1\nB,20+,20+,3",
            {"where": {"iso": "B"}},
        ),
    ],
)
def test_layouts_of_contacts(text, keys):
    table = read(text, **keys)
    assert table(np.array([[0], [99]]), np.array([[19.9, 20]])).tolist() == [[5, 2], [1, 3]]


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ((FILES / "life_two_years.csv").read_text(), {"column": "mx"}, r"where = \{ year = 2030 \}"),
        (LAYOUTS["un long"][0], {"column": "mx"}, r'where = \{ Sex = "Male" \}'),
        (LAYOUTS["un long"][0], {"column": "mx", "where": {"Sex": "Femal"}}, "did you mean 'Female'"),
        (LAYOUTS["un long"][0], {"column": "mx", "where": {"Sexe": "Male"}}, "no column is headed 'Sexe'"),
        (LAYOUTS["un ages across"][0], {"where": {"Area": "Atlantis"}}, r"Year \(2030, 2031\)"),
        (LAYOUTS["hmd"][0], {"column": "Females"}, "did you mean 'Female'"),
        (LAYOUTS["sexes side by side"][0], {"column": "mx"}, '"Males mx" or "Females mx"'),
        (LAYOUTS["one table below another"][0], {"column": "mx"}, 'section = "Males"'),
        (",t,mx\n0,15,1\n1,20,2\n2,25,3", {"column": "mx"}, 'ages = "t" or ages = "#1"'),
        ("Year  Age  mx  qx\n2031  0  .1  .2\n2031  1  .2\n2031  5  .1  .2", {"column": "mx"}, "row 3 has 3 cells"),
        ("5,2\n1,3", {}, "bands = 5"),
        ("5,2\n1,3", {"bands": [0, 20, 60]}, "3 lower ends and the table 2 rows"),
        ("5.5,?\n1.5,3", {"bands": 5}, r"row 1.*'\?' is not a number"),
        ("5.5,2\n1,3\n4,4", {"bands": 5}, "not a square"),
        (",0-19,20+\n0-19,5,2\n20+,1,3", {"bands": 5}, "other bands of its own"),
        (",0-19,20+\n0-9,5,2\n10+,1,3", {}, "not those down the side"),
        (",0-4,05-Sep,10+\n0-4,1,1,1\n05-Sep,1,1,1\n10+,1,1,1", {}, "not as a date"),
        ("a,b,n\n0,0,1\n0,5,1\n5,0,1", {}, "no row has the ages 5 and 5"),
        ("a,b,n\n0,0,1\n0,5,1\n5,5,1\n0,9,1\n9,9,1", {"ages": ["a", "b"]}, "no row has the ages 5 and 0"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_an_ambiguous_file_is_refused_with_the_key_that_settles_it(text, keys, cause):
    with pytest.raises(fe.InputError, match=cause):
        read(text, **keys)


@pytest.mark.parametrize("key", ["path", "column", "where", "ages", "outside", "bands", "encoding"])
@pytest.mark.parametrize("value", [10**5000, np.nan, [[1]], {"age": [1]}, b"\xff", "\0", "hex", -1.5j], ids=type)
def test_mistyped_keys_are_refused(key, value):
    with pytest.raises(fe.InputError):
        fe.read_table(**{"path": FILES / "life_plain.csv", "column": "mx", key: value})


@pytest.mark.parametrize(
    "text", ["age,mx\n0," + "9" * 5000, "age,mx\n0,1\n" + "9" * 5000 + ",1", "age,mx\n0,1\n9e999,1"]
)
def test_absurd_numbers_are_refused(text):
    with pytest.raises(fe.InputError):
        read(text, "mx")


def test_rows_of_a_matrix_may_come_in_another_order_than_its_columns():
    assert contents(read(",0,1\n1,1,3\n0,5,2")) == ([0, 1], [[5, 2], [1, 3]])


def test_an_age_a_round_off_short_of_a_band_belongs_to_it():
    table = read("age,mx\n0-0.3,1\n0.3-0.9,2", "mx")
    assert 0.7 - 0.4 < 0.3 and table(np.array([0.7 - 0.4, 0.2999])).tolist() == [2, 1]


def births(given):
    table = fe.read_table(FILES / "births_15_49.csv", "rate")
    return Coefficient(given(table) if callable(given) else given, "fertility", "a", {"f": table})


@pytest.mark.parametrize(
    "given",
    [
        "f if 15 <= a < 50 else 0",
        "where((a < 15) | (a >= 50), 0, f(a))",
        "f*(15 <= a < 50)",
        lambda table: lambda a, f: f if 15 <= a < 50 else 0,
        lambda table: lambda a: table(a) if 15 <= a < 50 else 0,
        lambda table: lambda a: np.where((a >= 15) & (a < 50), table(a), 0),
    ],
)
def test_a_table_may_lack_the_ages_at_which_it_is_not_used(given):
    assert births(given)(a=np.array([[0, 14.9, 15, 30, 50 - 1e-12, 50, 80]])).tolist() == [
        [0, 0, 0.04, 0.1, 0.02, 0, 0]
    ]


@pytest.mark.parametrize("given", ["f", "f if a >= 15 else 0", "f > 0.05", "0.01 < f < 0.09", "min(f, 0.001)"])
def test_a_table_may_not_lack_ages_that_count(given):
    with pytest.raises(fe.InputError, match="fertility: .*ages from 50 on are not covered.*outside = 0"):
        births(given)(a=np.array([[10, 30, 60]]))


@pytest.mark.parametrize("scheme", ["kim", "second-order"])
def test_a_guarded_table_and_one_with_outside_give_the_same_run(scheme):
    def scale(fertility, **keys):
        data = {"f": {"table": FILES / "births_15_49.csv", "column": "rate", **keys}}
        rates = {"diffusion": 1, "mortality": 0, "transmission": 0, "contact": 0.1, "vertical_transmission": 0}
        model = fe.AgeSIS(max_age=60, fertility=fertility, data=data, **rates)
        return fe.threshold(model, fe.Space(fe.mesh.interval(1, 0.5)), dt=1, scheme=scheme).summary["fertility_scale"]

    offspring = 10 * 0.04 + 10 * 0.1 + 15 * 0.02
    assert [scale("f if 15 <= a < 50 else 0"), scale("f", outside=0)] == pytest.approx([1 / offspring] * 2, rel=1e-6)


def test_a_missing_value_is_refused_only_where_it_is_needed():
    table = read("Age  Female\n0  0.1\n1  0.5\n2  .\n3+  .", "Female")
    assert table(1.5) == 0.5
    with pytest.raises(fe.InputError, match="at age 2 is marked as missing"):
        table(np.arange(3))


def test_outside_fills_gaps_and_ends_a_table_of_mothers_ages():
    assert read("age,f\n10-19,1\n30-39,2", "f", outside=7)(np.arange(5, 50, 10)).tolist() == [7, 1, 7, 2, 7]
    table = read("Age  ASFR\n12-  1\n13  2\n14  3", "ASFR", outside=0)
    assert table(np.arange(11, 16)).tolist() == [0, 1, 2, 3, 0] and "end at 15" in str(table.notes)
    assert read(",10-19\n10-19,4", outside=1)(np.array([5, 15, 15]), np.array([15, 15, 25])).tolist() == [1, 4, 1]


def test_a_rate_reports_the_notes_of_a_table_given_directly():
    assert "unknown age" in Coefficient({"table": FILES / "contacts_na.csv"}, "contact", "ab", {}).notes()[0]
    assert "count the rows" in str(fe.read_table(FILES / "contacts_index_labels.csv").notes)
    data = {"q": read("age,qx\n0+,0.1", "qx")}
    assert "probability of dying" in Coefficient("q", "mortality", "a", data).notes()[0]
    assert Coefficient("-log(1 - q)", "mortality", "a", data).notes() == []


def test_far_down_a_long_file_only_the_wanted_lines_are_split(monkeypatch):
    monkeypatch.setattr(cells, "HEAD_LINES", 10)
    monkeypatch.setattr(cells, "LARGEST_KEPT", 500)
    text = lines("place,age,mx", "Côte {group},{age},{mx}", *range(100, 200))
    Path("t.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert contents(fe.read_table("t.csv.gz", "mx", where={"place": "CÔTE 199"})) == ([0, 1, 5], [0.3, 0.1, 0.2])
    with pytest.raises(fe.InputError, match="choose fewer, as in where.*place,age,mx"):
        fe.read_table("t.csv.gz", "mx")
    with pytest.raises(fe.InputError, match="row 301, column 'mx'"):
        read(text.replace("5+,0.2\n", "5+,?\n"), "mx", where={"place": "Côte 199"})


def test_any_headed_rows_can_be_read():
    Path("cases.csv").write_text("Weekly cases\nregion;time;cases\nNorth;-0,5;1 200\nSouth;0;7\nNorth;1;3\n")
    sheet = read_sheet("cases.csv", ["time", "cases"], {"region": "north"})
    assert [sheet.numbers(sheet.column(name)) for name in ("time", "Cases")] == [[-0.5, 1], [1200, 3]]
