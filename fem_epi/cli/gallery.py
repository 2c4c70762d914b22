"""The shipped cases."""

import tomllib
from pathlib import Path

from fem_epi.cases.portable import with_paths
from fem_epi.core.errors import InputError, suggest
from fem_epi.core.files import atomic


def _examples() -> Path:
    """Inside an installed wheel, or beside the package in a checkout."""
    package = Path(__file__).parents[1]
    return next(folder for folder in (package / "shipped" / "examples", package.parent / "examples") if folder.is_dir())


def cases() -> dict[str, str]:
    """Each with its first line, which says what it is for."""
    paths = sorted(_examples().glob("*.toml"), key=lambda path: (path.stem != "quickstart", path.stem))
    return {path.stem: path.read_text(encoding="utf-8").splitlines()[0].lstrip("# ") for path in paths}


def copy(name: str, folder: Path) -> list[Path]:
    """The case, and then the files that it needs, side by side."""
    name = name.removesuffix(".toml")
    if name not in cases():
        raise InputError(f"there is no example {name!r}; {suggest(name, cases())}")
    text, needed = (_examples() / f"{name}.toml").read_text(encoding="utf-8"), []
    with_paths(tomllib.loads(text), lambda key, path: needed.append(path))
    for path in needed:
        text = text.replace(f'"{path}"', f'"{Path(path).name}"')
    # Observations to fit, which no key of the case names.
    needed += [path.name for path in _examples().glob(f"{name}.csv")]
    files = {folder / f"{name}.toml": text.encode()} | {
        folder / Path(path).name: (_examples() / path).read_bytes() for path in needed
    }
    for path, contents in files.items():
        if path.exists() and (path.is_dir() or path.read_bytes() != contents):
            raise InputError(f"{path} is here already, and differs; move it, or use another folder")
    for path, contents in files.items():
        with atomic(path) as partial:
            partial.write_bytes(contents)
    return list(files)
