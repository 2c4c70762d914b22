from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import sis, square
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_epi as fe


def table(text, column="rate", encoding="utf-8"):
    Path("t.csv").write_bytes(text.encode(encoding))
    return fe.read_table("t.csv", column)


@settings(max_examples=200)
@given(
    widths=st.lists(st.integers(1, 9), min_size=2, max_size=6),
    seed=st.integers(0, 99),
    separator=st.sampled_from(",;\t"),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    style=st.sampled_from(
        ["{low}-{last}", "{low}\u2013{last}", " {low} to {last} years", "{low}", "{low}-{high}", "[{low} - {high})"]
    ),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Décès, 2019; by age", "2020"]),
    backwards=st.booleans(),
)
def test_a_table_reads_the_same_however_it_was_saved(
    widths, seed, separator, comma, encoding, style, ending, title, backwards
):
    edges, values = np.cumsum([0, *widths]), np.random.default_rng(seed).uniform(0, 3, len(widths) + 1).round(4)
    labels = [style.format(low=low, last=high - 1, high=high) for low, high in zip(edges, edges[1:], strict=False)]
    cells = [f"{value:.4f}".replace(".", "," if comma else ".") for value in values]
    rows = [
        [label, "7", f'"{cell}"' if separator in cell else cell]
        for label, cell in zip([*labels, f"{edges[-1]}+"], cells, strict=True)
    ]
    lines = [
        title,
        *(separator.join(row) for row in [["Âge", "n", " Death RATE "], *rows[:: -1 if backwards else 1]]),
        "Source: none",
    ]
    read = table(ending.join(lines), "death rate", encoding)
    np.testing.assert_array_equal(read(edges), values)
    np.testing.assert_array_equal(read(np.append(edges[1:] - 0.01, 500)), values)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("age,rate\n<1,5%\n1-4,1e-3\n5 and over,2\nTotal,9", [0.05, 0.001, 2]),
        ("sep=;\nage;rate\n0;1.234,5\n1;2.000\n5+;1 000,25", [1234.5, 2000, 1000.25]),
        ('age,rate\n0,"1,234.5"\n1,"2,000"\n5+,0.5', [1234.5, 2000, 0.5]),
        ("age;rate\n0;1,250\n1;2\n5+;3", [1.25, 2, 3]),
        (",,,\n,year,age,rate\n,,(years),(per year)\n,2020,0,1\n,2020,1,2\n,2020,5+,3\n,,,", [1, 2, 3]),
        ("from,to,rate\n0,0,1\n1,4,2\n5,,3", [1, 2, 3]),
    ],
)
def test_numbers_and_layouts(text, values):
    assert table(text)(np.array([0, 1, 5])).tolist() == pytest.approx(values)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("age,rate\n0-4,1\n5-9,1\n15+,2", "row 4: there is a gap from age 10 to 15"),
        ("age,rate\n0-4,1\n3-9,1\n10+,2", "row 3: the band overlaps"),
        ("age,rate\n0,1\n5,1\n5,2", "row 4: the band overlaps"),
        ("age,rate\n0-4,1\n\n5-9,\n10+,2", "row 4, column 'rate' is empty"),
        ("age,rate\n0-4,1\n5-9,n/a\n10+,2", "row 3.*not a number"),
        ("age,rate\n0-4,1\n05-Sep,1\n10+,2", "row 3.*not as a date"),
        ("age,rate\n0-4,0,5\n5+,1,5", "row 2 has more numbers than headings"),
        ('age,rate\n0-4,"1,234"\n5+,2', "decimals or thousands"),
        ("age,rate\n1-4,1\n5+,2", "below 1 are not covered.*row 2"),
        ("age,rate\n0-4,1\n5-9,2", "from 10 on are not covered.*row 3"),
        ("age,rates\n0+,1", "did you mean 'rates'"),
        ("age,rate,Rate\n0+,1,2", "two columns"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_refusals_give_the_row(text, cause):
    with pytest.raises(fe.InputError, match=cause):
        table(text)(np.arange(20))


@pytest.mark.parametrize("head", ["who\\whom;5+;0-4", ";5+;0-4", "5+;0-4"])
def test_a_square_table_has_a_down_and_b_across(head):
    read = table(f"Contacts\n{head}\n0-4;2;1\n5+;4,5;3\n", None)
    assert read(np.array([[0], [7]]), np.array([[0, 7]])).tolist() == [[1, 2], [3, 4.5]]


def test_data_in_expressions_and_functions():
    Path("life.csv").write_text("age,deaths\n0-0.3,1\n0.3-1,2\n")
    Path("meet.csv").write_text(",0,0.5+\n0,1,2\n0.5+,3,4\n")
    mesh = fe.mesh.rectangle(1, 1, 0.25)
    left = np.flatnonzero(mesh.points[mesh.cells, 0].mean(axis=1) < 0.5)
    mesh = replace(
        mesh,
        regions={"forest": left},
        point_data={"height": 1 + mesh.points[:, 1]},
        cell_data={"soil": np.full(32, 0.1)},
    )
    data = {
        "deaths": {"table": "life.csv", "column": "deaths"},
        "meetings": {"table": "meet.csv"},
        "height": {"field": "height"},
        "soil": {"field": "soil"},
        "cover": {"regions": {"forest": 0.04, "default": 0.01}},
        "half": "1/2",
    }
    named = sis(
        data=data,
        mortality="deaths",
        contact="meetings*deaths(b)",
        transmission=lambda height, half: half * height,
        recovery="soil",
        diffusion="cover",
    )
    spelled = sis(
        mortality="1 + (a > 0.25)",
        contact="(1 + 2*(a > 0.45) + (b > 0.45))*(1 + (b > 0.25))",
        transmission="(1 + y)/2",
        recovery=0.1,
        diffusion="where(x < 0.5, 0.04, where(x > 0.5, 0.01, 0.025))",
    )
    space = fe.Space(mesh, "dirichlet")
    assert fe.steady(named, space, dt=0.1).prevalence == pytest.approx(
        fe.steady(spelled, space, dt=0.1).prevalence, rel=1e-7
    )
    with pytest.raises(fe.InputError, match="no region 'wood'.*forest"):
        fe.steady(sis(transmission={"regions": {"wood": 1}}), space, dt=0.1)
    with pytest.raises(fe.InputError, match="no value is given at"):
        fe.steady(sis(transmission={"regions": {"forest": 1}}), space, dt=0.1)


def test_a_last_row_that_serves_far_beyond_its_age_is_noted():
    state = fe.threshold(sis(mortality=table("age,rate\n0,1\n0.1,2\n0.2,3")), square(), dt=0.1)
    assert any("serves all ages from 0.2" in text for text in state.warnings)


@pytest.mark.parametrize(
    ("text", "cause"), [("age,rate\n", "no row has an age band"), ("age,rate\n,%\n0+,3\n", "unit %")]
)
def test_a_table_without_rows_or_in_per_cent_names_the_cause(text, cause):
    Path("t.csv").write_text(text)
    with pytest.raises(fe.InputError, match=cause):
        fe.read_table("t.csv", "rate")


@pytest.mark.parametrize("heading", ["„Fuß“", "ÉTÉ\u00a0: décès"])
def test_windows_text_with_pairs_that_pass_for_utf8(heading):
    Path("t.csv").write_bytes(f"age;{heading}\n0+;0,5\n".encode("cp1252"))
    assert fe.read_table("t.csv", heading)(1.0) == 0.5
