"""The compiled code on disk follows all of its source, and nothing else."""

import importlib
import os
import sys

import pytest
from helpers import start, write_case

from fem_epi.kernels.compiling import cache
from fem_epi.kernels.compiling.schedule import from_python

LOOP = """
from called import scaled
from fem_epi.kernels.compiling.compiler import CompiledLoop, Like

@CompiledLoop
def loop(like: Like, value: float) -> float:
    return scaled(value)
"""
CALLED = """
from numba.extending import register_jitable
from constants import FACTOR

@register_jitable
def scaled(value):
    return FACTOR * value + {offset}
"""


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Imports the loop afresh; gives its value at 1, and whether it was compiled."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "looping.py").write_text(LOOP)

    def afresh(factor=2, offset=0):
        (tmp_path / "called.py").write_text(CALLED.format(offset=offset))
        (tmp_path / "constants.py").write_text(f"FACTOR = {factor}")
        importlib.invalidate_caches()
        loop = importlib.import_module("looping").loop[1]
        for name in ("looping", "called", "constants"):
            del sys.modules[name]
        return loop(1.0), bool(loop.func.stats.cache_misses)

    return afresh


def test_a_change_in_a_called_file_or_a_constant_recompiles(imported, tmp_path):
    assert imported() == (2, True)
    assert imported() == (2, False)
    assert imported(offset=1) == (3, True)
    assert imported(offset=1, factor=5) == (6, True)
    assert len(list(tmp_path.glob("__pycache__/*.nbc"))) == 1


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_made_again(imported, tmp_path, suffix):
    imported()
    (path,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    path.write_bytes(path.read_bytes()[:100])
    assert imported() == (2, True)
    assert imported() == (2, False)


def test_a_generated_loop_is_written_once_unless_its_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    written = []

    def write(function, factor):
        written.append(factor)
        function.give(function.arguments[0] * factor)

    def afresh(factor):
        # The engine that has the other tests' loops must live on.
        engine = new_engine()
        monkeypatch.setattr(cache, "_engine", lambda: engine)
        return from_python(cache.machine_code(write, 5, factor))(7, 0, 0, 0, 0)

    new_engine = cache._engine.__wrapped__
    assert [afresh(2), afresh(2), written] == [14, 14, [2]]
    (path,) = tmp_path.glob("*/*.o")
    path.write_bytes(path.read_bytes()[:-1])
    assert [afresh(2), afresh(3), afresh(2), written] == [14, 21, 14, [2, 2, 3]]


def test_numba_without_its_compiler_is_refused_in_one_line():
    process = start("run", write_case(), env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    _, err = process.communicate(timeout=200)
    assert process.returncode == 2 and err.count("\n") == 1 and "NUMBA_DISABLE_JIT: is set" in err
