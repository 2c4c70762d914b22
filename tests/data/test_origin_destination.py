"""Tables of commuters, in the forms in which they are published."""

import numpy as np
import pytest

import fem_epi as fe
from fem_epi.operators.coupling.visits import commuter_table

NAMES, CODES = ["City", "Saint-Léger", "New Village"], ["01001", "01003", "06005"]
COUNTS = np.array([[0, 2000, 500], [8000, 0, 0], [1500, 30, 0]])
PAIRS = [(0, 0, 21000), (0, 1, 2000), (0, 2, 500), (1, 0, 8000), (2, 0, 1500), (2, 1, 30)]


def long(heading, row, labels=NAMES):
    return "\n".join(
        [heading, *(row.format(i=labels[i], j=labels[j], n=n, ci=CODES[i], cj=CODES[j]) for i, j, n in PAIRS)]
    )


@pytest.fixture
def read(tmp_path):
    def read(text, regions=NAMES, properties=None, **keys):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_text(text + "\n", encoding="utf-8")
        return commuter_table({"table": path, "share": 1, **keys}, "visits").between(regions, properties or {})

    return read


@pytest.mark.parametrize(
    ("text", "regions"),
    [
        (long("from,to,commuters", "{i},{j},{n}"), NAMES),
        (long("flow,destination,origin", "{n},{cj},{ci}"), CODES),
        (long("w_geocode,h_geocode,S000,SA01", "{cj},{ci},{n},3"), CODES),
        (long("Wohnort;Arbeitsort;Pendler", "{i};{j};{n},0"), NAMES),
        (long("Census of 2021\n\nPlace of work,Usual residence,Workers,Margin of error", "{j},{i},{n},12"), NAMES),
        (long("originCode,originName,destCode,destName,year,count", "{ci},{i},{cj},{j},2011,{n}"), NAMES),
        (long("originCode,originName,destCode,destName,year,count", "{ci},{i},{cj},{j},2011,{n}"), CODES),
        (long("county,workplace,x", "{i},{j},{n}", [name.upper() for name in NAMES]), NAMES),
        (long("from,to,n", "{i},{j},{n}", ["1001", "1003.0", "006005"]), CODES),
        (long("from,to,n", "{ci},{cj},{n}"), ["1001", "1003", "6005"]),
        (long("from,to,n", '{i},{j},"{n:,}"') + '\nCity,Total,"23,500"\nSource:,the census', NAMES),
        (
            long("Regions,,People\nfrom,to,n", "{i},{j},{n}", ["city", "Saint Leger", "New-Village"]) + "\nTotal,,9",
            NAMES,
        ),
        ("New Village,Saint-Léger,City,home\n500,2000,0,City\n0,0,8000,Saint-Léger\n0,30,1500,New Village", NAMES),
        (long("from;to;n", "{i};{j};{n:_}").replace("_", "."), NAMES),
        (",City,Saint-Léger,New Village\nCity,x,2000,500\nSaint-Léger,8000,-,\nNew Village,1500,30,0", NAMES),
        (
            "home/work,6005,1001,1003,Total\n1003,0,8000,7,8007\n1001,500,9,2000,2509\n6005,,1500,30,1530\nTotal,1,2,3,4",
            CODES,
        ),
        ('"X01001" "X01003" "X06005"\n"01001" 0 2000 500\n"01003" 8000 0 0\n"06005" 1500 30 0', CODES),
        (
            "City\tSaint-Léger\tNew Village\nCity\t0\t2000\t500\nSaint-Léger\t8000\t0\t0\nNew Village\t1500\t30\t0",
            NAMES,
        ),
        (",,work\nname,code,1001,1003,6005\nCity,1001,0,2000,500\nLéger,1003,8000,0,0\nVillage,6005,1500,30,0", CODES),
    ],
)
def test_each_form_gives_the_same_commuters(read, text, regions):
    found = read(text, regions)
    np.testing.assert_array_equal(found.counts.toarray(), COUNTS)
    assert not found.notes


def test_codes_that_look_like_counts_are_told_by_their_headings(read):
    assert read("n,to,from\n2,1,3\n1,2,1", ["1", "2", "3"]).counts.toarray().tolist() == [[0, 1, 0], [0] * 3, [2, 0, 0]]
    assert read(",1,2\n1,0,2\n2,1,0", ["1", "2"]).counts.toarray().tolist() == [[0, 2], [1, 0]]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (long("a,b,c", "{cj},{ci},{n}"), {"columns": {"from": "b", "to": "a", "count": "c"}}),
        (long("", "{ci},{cj},{n}"), {"columns": {"from": "#1", "to": "#2"}}),
        (long("from,to,car,bus", "{ci},{cj},1,{n}"), {"columns": {"count": "bus"}}),
        (long("year,from,to,n", "2011,{ci},{cj},7\n2021,{ci},{cj},{n}"), {"where": {"year": 2021}}),
        (long("sex,from,to,n", "f,{ci},{cj},0\nm,{ci},{cj},{n}"), {"repeats": "add"}),
        (
            long("s,c,s2,c2,n", "{i},{j},{n}", ["01,001", "01,003", "06,005"]),
            {"columns": {"from": ["s", "c"], "to": ["s2", "c2"]}},
        ),
    ],
)
def test_keys_settle_a_doubt(read, text, keys):
    np.testing.assert_array_equal(read(text, CODES, **keys).counts.toarray(), COUNTS)


def test_labels_may_be_another_property_of_the_regions(read):
    properties = {"people": [("500", 0), ("7", 1), ("8", 2)], "fips": [("1001", 0), ("1003", 1), ("6005", 2)]}
    found = read(long("from,to,n", "{ci},{cj},{n}"), NAMES, properties)
    np.testing.assert_array_equal(found.counts.toarray(), COUNTS)
    assert "'fips'" in min(found.notes)


@pytest.mark.parametrize(
    "text",
    [
        long("from,to,n", "{i},{j},{n}") + "\nCity,Abroad,700\nAbroad,City,50\nAbroad,Abroad,9",
        ",City,Saint-Léger,New Village,Abroad\nCity,0,2000,500,700\n"
        "Saint-Léger,8000,,,\nNew Village,1500,30,,\nAbroad,50,,,9",
    ],
)
def test_places_outside_are_refused_or_counted(read, text):
    with pytest.raises(fe.InputError, match="'Abroad' in row"):
        read(text)
    found = read(text, outside="ignore")
    np.testing.assert_array_equal(found.counts.toarray(), COUNTS)
    assert min(found.notes).startswith("750 of its 12,780 commuters were left out")


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("from,to,n\nCity,New Village,1\nCity,St Leger,2", {}, "'St Leger' in row 3 .* nearest is 'Saint-Léger'"),
        (",City,Vilage\nCity,0,0\nVilage,0,0", {}, "'Vilage' .* nearest is 'New Village'"),
        ("from,to,n\nA,B,1\nB,A,1", {"outside": "ignore"}, "'A' in row 2 is no region.*mesh.name"),
        ("from,to,n\nCity,New Village,1\nNew Village,City,-2", {}, "row 3, column 'n': '-2' is no number of people"),
        ("from,to,n\nCity,New Village,1\nNew Village,City,<5", {}, "row 3, column 'n': '<5' is not a number"),
        ("from,to,n\nCity,New Village,1\nNew Village,City,", {}, "row 3, column 'n' is empty"),
        ("from,to,n\nCity,New Village,1\n,City,4", {}, "row 3 lacks its origin"),
        ("from,to,n\nCity,New Village,1\nNew Village,City,1,500", {}, "row 3 has more numbers than headings"),
        (",City,New Village\nCity,0,many\nNew Village,3,0", {}, "row 2, column 'New Village': 'many'"),
        (long("a,b,n", "{i},{j},{n}"), {}, "do not say which are the origins.*columns = "),
        (long("from,to,car,bus", "{i},{j},1,{n}"), {}, "do not say which is the number of people"),
        (long("year,from,to,n", "2011,{i},{j},7\n2021,{i},{j},{n}"), {}, "rows 4 and 5 .* where = { year = 2011 }"),
        (long("from,to,n", "{i},{j},{n}"), {"columns": {"count": "m"}}, "no column is headed 'm'"),
        (long("from,to,n", "{i},{j},{n}"), {"columns": {"origin": "from"}}, "visits.columns.origin: unknown key"),
        (long("from,to,n", "{i},{j},{n}"), {"outside": True}, 'visits.outside: must be "ignore"'),
    ],
)
def test_a_bad_table_is_refused_with_its_row_or_its_label(read, text, keys, cause):
    with pytest.raises(fe.InputError, match=cause):
        read(text, **keys)
