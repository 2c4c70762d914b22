"""Keeps compiled code on disk, under a name made from all the source that went into it.

Numba itself watches only the file of the function that it compiles, and trusts what it finds on disk.
"""

import contextlib
import hashlib
import inspect
from collections.abc import Callable, Iterator
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from fem_epi.core.errors import InputError

# Their versions are in Numba's own key, or they are not compiled in.
LIBRARIES = ("builtins", "math", "operator", "numpy", "numba", "llvmlite", "typing")


def compiled(function: Any, signature: tuple[Any, ...], label: str, **options: Any) -> Callable[..., Any]:
    """`numba.njit` for one signature, which `label` tells from the function's others."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise InputError("is set, but the solvers' loops can only run compiled; unset it", "NUMBA_DISABLE_JIT")
    stem = f"{function.__name__}_{label}_"
    named = FunctionType(function.__code__, function.__globals__, function.__name__, None, function.__closure__)
    named.__qualname__ = stem + source_key(function, options)
    try:
        loop = numba.njit(cache=True, **options)(named)
        folder, prefix = Path(loop.stats.cache_path), Path(function.__code__.co_filename).stem
        seal = folder / f"{prefix}.{named.__qualname__}.sum"
        if not seal.exists() or seal.read_bytes() != _checksum(seal):
            # Outdated, or damaged: machine code that is cut or garbled could take the process down.
            for path in folder.glob(f"{prefix}.{stem}*"):
                path.unlink(missing_ok=True)
        loop.compile(signature)
        if loop.stats.cache_misses:
            with contextlib.suppress(OSError):
                seal.write_bytes(_checksum(seal))
    except (RuntimeError, OSError):
        # Neither the install folder nor the user's cache can be written.
        return numba.njit(signature, **options)(function)
    loop.disable_compile()
    return loop


def _checksum(seal: Path) -> bytes:
    files = sorted(seal.parent.glob(f"{seal.stem}-*.nb[ic]"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


def source_key(function: Any, options: object = None) -> str:
    """Changes with the file of any function that this one calls, at any depth, and with any constant that they read."""
    key, waiting, seen = hashlib.sha256(repr(options).encode()), [function], set()
    while waiting:
        value = waiting.pop()
        if isinstance(value, Number | str | np.ndarray):
            key.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
        elif isinstance(value, tuple):
            waiting += value
        elif (called := _own_function(value)) and called not in seen:
            seen.add(called)
            with contextlib.suppress(OSError):
                key.update(Path(called.__code__.co_filename).read_bytes())
            # The file may have been replaced since it was imported.
            key.update(b"".join(code.co_code for code in _nested(called.__code__)))
            waiting += _referred_to(called)
    return key.hexdigest()[:12]


def _own_function(value: Any) -> FunctionType | None:
    plain = inspect.unwrap(value) if callable(value) else None
    is_ours = isinstance(plain, FunctionType) and (plain.__module__ or "").partition(".")[0] not in LIBRARIES
    return plain if is_ours else None


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _nested(inner)


def _referred_to(function: FunctionType) -> list[Any]:
    names = [name for code in _nested(function.__code__) for name in code.co_names]
    values = [function.__globals__.get(name) for name in names]
    values += [vars(module).get(name) for module in values if isinstance(module, ModuleType) for name in names]
    return [*values, *(cell.cell_contents for cell in function.__closure__ or ())]
