"""Tables in workbooks, and headings that stand after a `#`."""

import datetime
import zipfile
from pathlib import Path

import pytest
from openpyxl import Workbook

import fem_epi as fe
from fem_epi.data.tables.sheet import read_sheet

RATES = [["Deaths by age"], [], ["Age", "Rate"], ["0-4", 1.234], ["5+", 2.345]]


def workbook(merged=(), **sheets):
    book = Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save("book.xlsx")
    return "book.xlsx"


def test_the_only_sheet_with_a_table_is_read_and_its_numbers_are_not_in_doubt():
    table = fe.read_table(workbook(Notes=[["From the census of 2030"]], Rates=RATES), "rate")
    assert table([1, 7]).tolist() == [1.234, 2.345] and not table.notes


def test_one_of_several_sheets_must_be_named():
    path = workbook(Men=RATES, **{"2031": [["Age", "Rate"], ["0+", 7]]})
    with pytest.raises(fe.InputError, match='Men, 2031 all hold tables; choose one, as in sheet = "Men"'):
        fe.read_table(path, "rate")
    assert [fe.read_table(path, "rate", sheet=sheet)(1) for sheet in ("men", 2, 2031, 3)] == [1.234, 1.234, 7, 7]
    with pytest.raises(fe.InputError, match="no sheet 'Man'; did you mean 'Men'"):
        fe.read_table(path, "rate", sheet="Man")


def test_dates_merged_cells_and_the_numbers_of_rows():
    rows = [[], [None, "Town", "Day", "Cases"], [None, "01", datetime.date(2030, 1, 6), 3.0]]
    sheet = read_sheet(workbook(["B3:B4"], Cases=[*rows, [None, None, datetime.datetime(2030, 1, 7, 18), 4]]))
    assert {row.number: row.cells for row in sheet.rows} == {
        3: ["01", "2030-01-06", "3"],
        4: ["01", "2030-01-07T18:00:00", "4"],
    }


def test_what_is_no_workbook_is_refused():
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("a.csv", "age,rate\n0+,1\n")
    Path("cut.xlsx").write_bytes(Path(workbook(Rates=RATES)).read_bytes()[:900])
    for name in ("a.zip", "cut.xlsx"):
        with pytest.raises(fe.InputError, match="zip archive, or a workbook that is damaged"):
            fe.read_table(name, "rate")
    Path("a.csv").write_text("age,rate\n0+,1\n")
    with pytest.raises(fe.InputError, match="sheet is for a workbook"):
        fe.read_table("a.csv", "rate", sheet=1)


@pytest.mark.parametrize(
    "text",
    [
        "#t sick|1 3.4|2 9.6",
        "# From a school|# t sick|1   3.4|2   9.6",
        "#\tt\tsick|1\t3.4|2\t9.6",
        '#"t","sick"|1,3.4|# a gap|2,9.6',
        "# t sick|1,3.4|2,9.6",
        "# two words|t sick|1 3.4|2 9.6",
        "t,sick|# days,boys|1,3.4|2,9.6",
    ],
)
def test_a_comment_just_above_the_data_is_their_heading(text):
    Path("a.txt").write_text(text.replace("|", "\n"))
    sheet = read_sheet("a.txt")
    assert sheet.header.cells == ["t", "sick"] and sheet.numbers(1) == [3.4, 9.6]


def test_a_comment_does_not_displace_a_heading_of_years():
    Path("a.txt").write_text("# Deaths by age\nAge 2030 2031\n0-4 0.1 0.2\n5+ 0.3 0.4\n")
    assert read_sheet("a.txt").header.cells == ["Age", "2030", "2031"]
