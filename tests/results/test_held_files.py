"""Files that another program holds for a moment, as a viewer or a virus scanner does on Windows."""

import errno
import os
from itertools import count
from pathlib import Path

import pytest
from helpers import command, summary, write_case

from fem_epi.core import files


def failing_every_other_time(change, code):
    calls = count()

    def held(*arguments, **options):
        if next(calls) % 2 == 0:
            raise OSError(code, os.strerror(code))
        change(*arguments, **options)

    return held


@pytest.mark.parametrize("code", [errno.EACCES, errno.EBUSY])
def test_a_file_that_is_held_for_a_moment_is_tried_again(code, monkeypatch):
    assert command("run", write_case(), "--out", "out").code == 0
    first = summary("out")
    monkeypatch.setattr(os, "replace", failing_every_other_time(os.replace, code))
    monkeypatch.setattr(Path, "unlink", failing_every_other_time(Path.unlink, code))
    monkeypatch.setattr(files, "PAUSES", [0])
    assert command("run", "case.toml", "--out", "out", "--overwrite").code == 0
    assert summary("out")["r0"] == first["r0"] and not list(Path("out").rglob(".partial*"))


@pytest.mark.parametrize(("code", "tries"), [(errno.EACCES, 4), (errno.ENOSPC, 1)])
def test_a_failure_that_lasts_is_raised_and_leaves_the_old_file(code, tries, monkeypatch):
    calls = []

    def failing(*arguments):
        calls.append(arguments)
        raise OSError(code, os.strerror(code))

    Path("a.txt").write_text("old")
    monkeypatch.setattr(os, "replace", failing)
    monkeypatch.setattr(files, "PAUSES", [0, 0, 0])
    with pytest.raises(OSError, match=os.strerror(code)), files.atomic(Path("a.txt")) as partial:
        partial.write_text("new")
    assert len(calls) == tries and os.listdir() == ["a.txt"] and Path("a.txt").read_text() == "old"
