"""A refusal names the file at fault once, whatever else its message holds."""

from pathlib import Path

import pytest

import fem_epi as fe
from fem_epi.cli import main


@pytest.mark.parametrize("contents", [None, "", "{ ="])
@pytest.mark.parametrize(
    "words", [["run", "spoilt.toml"], ["mesh", "spoilt.msh"], ["mesh", "spoilt.geojson", "--size", "1"]]
)
def test_a_command_names_its_file_once(words, contents, capsys):
    if contents is not None:
        Path(words[1]).write_text(contents)
    assert main(words) == 2
    assert capsys.readouterr().err.count(words[1]) == 1


def test_a_file_is_named_even_if_its_name_is_part_of_the_message():
    Path("e").write_text("age,rate\n0-4,1\n")
    with pytest.raises(fe.InputError, match="^e: "):
        fe.read_table("e", "deaths")
