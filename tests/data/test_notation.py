"""Thousands marks, matrices that lie the other way round, and the layouts of the WHO and Eurostat."""

import csv
from pathlib import Path

import numpy as np
import pytest
import shapely
from helpers import command, sis, summary, write_case

import fem_epi as fe
from fem_epi.data.maps.map import map_from
from fem_epi.data.tables.age_table import table_from

FILES = Path(__file__).parent / "tables"


def read(text, column=None, **keys):
    Path("t.csv").write_text(text, encoding="utf-8")
    return fe.read_table("t.csv", column, **keys)


@pytest.mark.parametrize(
    ("thousands", "right"),
    [(None, [12.345, 11.2, 98.1, 987]), (",", [12.345, 11.2, 98.1, 987]), (".", [12345, 11200, 98100, 987])],
)
def test_dots_that_may_part_thousands(thousands, right):
    table = fe.read_table(FILES / "dots_for_thousands.csv", "n", thousands=thousands)
    assert table.values.tolist() == table_from(table.entry, "data").values.tolist() == right
    assert ('thousands = "."' in str(table.notes)) == (thousands is None)


@pytest.mark.parametrize(
    ("text", "keys", "first"),
    [
        ("age;n\n0;12.345\n5+;1.234.567", {}, 12345),
        ('age,n\n0,"12,345"\n5+,"1,234,567"', {}, 12345),
        ("age;n\n0;12,345\n5+;1,234,567", {}, 12345),
        ("age;n\n0;12.345\n5+;987\nTotal;1.234.567", {}, 12345),
        ("age;n;rate\n0;12.345;0,02\n5+;987;0,01", {}, 12345),
        ("land;age;n\nA;0;12.345\nA;5+;987\nB;0;1.234.567", {"where": {"land": "A"}}, 12345),
        ('age,n\n0,"12,345"\n5+,987', {"thousands": ","}, 12345),
        ("age,n\n,-\n0,12.345\n5+,0.987", {}, 12.345),
        ("age,n,rate\n0,12.345,0.02\n5+,987,0.01", {}, 12.345),
        ("age;n;notes\n0;12.345;1,2\n5+;9.5;", {}, 12.345),
        ("age,n\n0,12.500%\n5+,87.500%", {}, 0.125),
    ],
)
def test_other_cells_settle_the_mark(text, keys, first):
    table = read(text, "n", **keys)
    assert table(0) == first and not table.notes


def test_a_list_of_footnotes_is_no_decimal_comma():
    table = read("age;n;notes\n0;12.345;1,2\n5+;987;", "n")
    assert table(0) == 12.345 and "thousands" in str(table.notes)


@pytest.mark.parametrize(
    "text", [",0-4,5+\n0-4,1.200,3\n5+,2,4", "a,b,n\n0,0,1.200\n0,5,3\n5,0,2\n5,5,4", "land,0-4,5+\nA,1.200,3"]
)
def test_every_layout_warns_of_dots_and_takes_the_key(text):
    assert "thousands" in str(read(text).notes) and read(text, thousands=".").values.max() == 1200


@pytest.mark.parametrize(
    ("cell", "thousands", "cause"),
    [
        ("0.5", ".", 'with thousands = "."'),
        ("0.123", ".", "not a number"),
        ("1", " ", "must be"),
        ('"1,200"', None, "give thousands"),
    ],
)
def test_a_mark_that_does_not_fit(cell, thousands, cause):
    with pytest.raises(fe.InputError, match=cause):
        read(f"age,n\n0+,{cell}", "n", thousands=thousands)


def districts(*people, **keys):
    features = [
        {
            "type": "Feature",
            "properties": {"POP": each, "k": k},
            "geometry": shapely.box(k, 0, k + 1, 1).__geo_interface__,
        }
        for k, each in enumerate(people)
    ]
    return fe.mesh.from_outline({"type": "FeatureCollection", "features": features}, 0.5, projected=True, **keys)


def counted(mesh, **keys):
    datum, space = map_from({"field": "pop", "counts": True, **keys}, "d"), fe.Space(mesh)
    return round(space.mass @ datum.on(space.sites)[:, 0], 6), " ".join(datum.notes())


@pytest.mark.parametrize(
    ("people", "thousands", "total", "warned"),
    [
        (["12.000", 987], None, 999, True),
        (["12.000", "987"], ".", 12987, False),
        (["12.000", "987"], ",", 999, False),
        (["12,000", "987"], ",", 12987, False),
        (["12,000", "987"], ".", 999, False),
        (["12.000", "1.234.567"], None, 1246567, False),
        (["12.000", "0.5"], None, 12.5, False),
        (["12.000", "0,5"], None, 12000.5, False),
        (["12 000", "987"], None, 12987, False),
        ([12.125, 987], None, 999.125, False),
    ],
)
def test_a_features_text_is_read_alike_from_the_outline_and_from_its_saved_mesh(people, thousands, total, warned):
    fe.mesh.write(mesh := districts(*people), "m.vtu")
    for each in (mesh, fe.mesh.read("m.vtu")):
        found, notes = counted(each, thousands=thousands)
        assert found == total and bool(notes) == ('thousands = "."' in notes) == warned


def test_features_that_are_left_out_settle_the_mark_and_a_wrong_key_is_not_ignored():
    assert counted(districts("12.000", "1.234.567", where={"k": 0})) == (12000, "")
    assert "no effect" in counted(districts(12.125), thousands=".")[1]
    for people, keys, cause in [("1,200", {}, "'1,200'; give thousands"), ("0.5", {"thousands": "."}, "decimal mark")]:
        with pytest.raises(fe.InputError, match=cause):
            counted(districts(people), **keys)


@pytest.mark.slow
def test_thousands_travels_with_a_saved_case_and_a_sweep():
    data = {"people": {"field": "POP", "counts": True, "thousands": "."}}
    fe.threshold(sis(density="people", data=data), districts("12.000", "987"), dt=0.25, out="first", pictures=False)
    assert fe.run("first/case.toml").summary["population"] == pytest.approx(12987)
    data = {"n": {"table": str(FILES / "dots_for_thousands.csv"), "column": "n", "thousands": "."}}
    case = write_case(task="threshold", data=data, parameters={"transmission": "n/12345"})
    assert command("sweep", case, "--vary", "diffusion=1", "--workers", 1, "--out", "swept").code == 0
    assert command("run", case, "--set", "transmission=1", "--out", "plain").code == 0
    with open("swept/sweep.csv", encoding="utf-8-sig") as file:
        assert float(next(csv.DictReader(file))["r0"]) == pytest.approx(summary("plain")["r0"])


@pytest.mark.parametrize(
    ("head", "turned"),
    [
        ("contact_age\\participant_age,0-4,5+", True),
        ("Contact / Respondent,0-4,5+", True),
        ("contacts\\participants,0-4,5+", True),
        ("infector\\infectee,0-4,5+", True),
        ("participant → / contact ↓,0-4,5+", True),
        ("age\\participant age,0-4,5+", True),
        ("Age of contact,0-4,5+", True),
        ("contact.age.group,0-4,5+", True),
        (",Age of participant,\n,0-4,5+", True),
        ("Age of contact,Age of participant,\n,0-4,5+", True),
        ("participant_age,0-4,5+\ncontact_age,,", True),
        ("participant_age\\contact_age,0-4,5+", False),
        ("contact (columns) / participant (rows),0-4,5+", False),
        ("contact_age,0-4,5+\nparticipant_age,,", False),
        (",Age of contact,\nAge of participant,0-4,5+", False),
        ("contacts/day,0-4,5+", False),
        ("contacts/participant,0-4,5+", False),
        ("Mean contacts by age,0-4,5+", False),
        ("Contacts by age,0-4,5+", False),
        ("contacts,0-4,5+", False),
        ("from\\to,0-4,5+", False),
    ],
)
def test_a_matrix_that_says_which_way_round_it_is(head, turned):
    table = read(f"{head}\n0-4,1,2\n5+,3,4")
    assert table(0, 9) == (3 if turned else 2) and ("other way round" in str(table.notes)) == turned


@pytest.mark.parametrize("head", ["infector_age,infectee_age", "age,participant_age", "age_to,age_from"])
def test_long_form_says_it_by_the_same_words(head):
    assert read(f"{head},n\n0,0,1\n0,5,2\n5,0,3\n5,5,4")(0, 9) == 3


def test_the_sample_with_contacts_as_rows():
    assert fe.read_table(FILES / "wide_T.csv").values.tolist() == np.arange(1, 10).reshape(3, 3).tolist()
    assert read("5+,0-4,contact_age\\participant_age\n2,1,0-4\n4,3,5+")(0, 9) == 3


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_the_who_has_years_over_sexes_and_entities_of_html(separator):
    text = (FILES / "who.csv").read_text().replace(",", separator)
    for each in (text, text.replace('"', "")):
        assert read(each, "2031 Female")([0.5, 2, 9]).tolist() == [0.04, 0.004, 0.01]
        assert read(each, "2030 male", where={"Indicator": "rate"})(0.5) == 0.06


@pytest.mark.parametrize("separator", ["\t", ";", ","])
def test_eurostat_packs_its_keys_and_flags_its_values(separator):
    text = (FILES / "eurostat.tsv").read_text()
    text += text.split("\n", 1)[1].replace(",F,", ",M,").replace("0.04 ", "0.05 bep").replace("0.02 ", ": c")
    with open("t.csv", "w", newline="") as file:
        csv.writer(file, delimiter=separator).writerows(line.split("\t") for line in text.splitlines())
    assert fe.read_table("t.csv", 2030, where={"sex": "F", "geo": "XX"})([0.5, 1.5, 9]).tolist() == [0.04, 0.002, 0.02]
    assert fe.read_table("t.csv", 2031, where={"sex": "F"})(0.5) == 0.03
    assert (men := fe.read_table("t.csv", 2030, where={"sex": "M"}))(0.5) == 0.05
    with pytest.raises(fe.InputError, match="marked as missing"):
        men(9)
    with pytest.raises(fe.InputError, match='sex = "F"'):
        fe.read_table("t.csv", 2030)
