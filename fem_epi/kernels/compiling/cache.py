"""Keeps compiled code on disk, under a name made from all the source that went into it.

Numba itself watches only the file of the function that it compiles, and trusts what it finds on disk.
"""

import contextlib
import hashlib
import inspect
import threading
from collections.abc import Callable, Iterator
from functools import cache
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding, ir
from numba.misc.appdirs import AppDirs

from fem_epi.core.errors import InputError
from fem_epi.kernels.compiling.emitter import Function

# Their versions are in Numba's own key, or they are not compiled in.
LIBRARIES = ("builtins", "math", "operator", "numpy", "numba", "llvmlite", "typing")
DIGEST_BYTES = 32

_lock = threading.Lock()
# Of the source that writes the generated loops, as it is when it is imported.
_WRITERS = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))).hexdigest()[
    :12
]


def compiled(function: Any, signature: tuple[Any, ...], label: str, **options: Any) -> Callable[..., Any]:
    """`numba.njit` for one signature, which `label` tells from the function's others."""
    _require_compiler()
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


def machine_code(write: Callable[..., None], arguments: int, *details: Any) -> int:
    """The address of the function of so many arguments that `write(function, *details)` writes."""
    _require_compiler()
    name = "f" + hashlib.sha256(repr((write.__module__, write.__name__, details, _processor())).encode()).hexdigest()
    with _lock:
        machine, engine = _engine()
        if address := engine.get_function_address(name):
            return int(address)
        if (code := _stored(name)) is None:
            module = ir.Module()
            write(Function(module, name, arguments), *details)
            module.triple = machine.triple
            code = machine.emit_object(binding.parse_assembly(str(module)))
            _store(name, code)
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return int(engine.get_function_address(name))


def vector_width() -> int:
    """The doubles that generated loops take at once."""
    return 8 if "+avx512f" in _processor()[1] else 4


@cache
def _processor() -> tuple[str, ...]:
    """Its name and its features, which Numba's settings may override, and the compiler's version."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = numba.core.codegen.get_host_cpu_features()
    return name or binding.get_host_cpu_name(), features, binding.get_process_triple(), llvmlite.__version__


@cache
def _engine() -> tuple[Any, Any]:
    name, features, triple, _ = _processor()
    target = binding.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    machine = target.create_target_machine(name, features, 2, relocation, "jitdefault", jit=True)
    return machine, binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


def _paths(name: str) -> list[Path]:
    """In the folders that Numba would try."""
    chosen = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    folders = [Path(__file__).parent / "__pycache__", Path(AppDirs("numba", False).user_cache_dir) / "fem_epi"]
    folders = [Path(chosen) / "fem_epi", *folders][not chosen :]
    return [folder / f"generated.{_WRITERS}.{name[:33]}.o" for folder in folders]


def _stored(name: str) -> bytes | None:
    for path in _paths(name):
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if content[:DIGEST_BYTES] == hashlib.sha256(content[DIGEST_BYTES:]).digest():
                return content[DIGEST_BYTES:]
    return None


def _store(name: str, code: bytes) -> None:
    for path in _paths(name):
        # Two processes may write at once, and the digest shows if that spoilt the file.
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_outdated(path.parent)
            path.write_bytes(hashlib.sha256(code).digest() + code)
            return


@cache
def _remove_outdated(folder: Path) -> None:
    for path in folder.glob("generated.*.o"):
        if _WRITERS not in path.name:
            path.unlink(missing_ok=True)


def _require_compiler() -> None:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise InputError("is set, but the solvers' loops can only run compiled; unset it", "NUMBA_DISABLE_JIT")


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
