"""Case files: TOML whose keys are the Python API's keyword arguments."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fem_epi.analysis.tasks.catalogue import TASKS, require_task
from fem_epi.cases.keys import as_written_in, key_parts
from fem_epi.cases.mesh_recipe import SOURCES, MeshRecipe
from fem_epi.cases.portable import PATH_KEYS, with_paths
from fem_epi.cases.problem import Problem
from fem_epi.cases.recording import files_named
from fem_epi.cases.usage import names_used
from fem_epi.core.calendar import Calendar
from fem_epi.core.checks import DEEPEST, as_path, described, require_plain, shortened
from fem_epi.core.errors import InputError, blame, refuse_unknown
from fem_epi.core.text import read_text
from fem_epi.data.dating import with_times
from fem_epi.data.expressions.spelling import as_declared
from fem_epi.data.settings import choice
from fem_epi.engines.catalogue import MODELS
from fem_epi.operators.space import Space
from fem_epi.solvers.options import Numerics, Output, Wave

SECTIONS = ("calendar", "mesh", "parameters", "initial", "data", "numerics", "output", "wave")
# These are read by a fit and by scenarios, and are no part of a single run.
STUDY_SECTIONS = ("observations", "scenarios", "uncertainty")
TOP_KEYS = ("model", "task", *SECTIONS, *STUDY_SECTIONS)
OPTIONS = (Numerics, Output, Wave)
# The parser takes time and memory by the square of a key's depth, so such a key is looked for first.
DEEP_KEY = re.compile(rf"^[ \t\[]*(?:[\w-]+\.){{{DEEPEST},}}", re.MULTILINE)


@dataclass(frozen=True)
class Case:
    """From Python, `model` may be a class, `mesh` a `Space`, and a value any object. Paths are already resolved."""

    document: Mapping[str, Any]
    folder: Path = Path()
    source: Path | None = None

    @classmethod
    def read(cls, path: str | Path) -> "Case":
        source = as_path(path, "case").absolute()
        text = read_text(path).replace("\u00a0", " ")
        if deep := DEEP_KEY.search(text):
            raise InputError(f"is nested more than {DEEPEST} deep; check its dots", shortened(deep[0].strip("[ \t")))
        try:
            document = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            hint = "text and expressions go in straight quotes, decimals have a point, and paths use /"
            raise InputError(f"{path} is not valid TOML: {error}; {hint}", file=path) from None
        except ValueError:
            line = next((line for line in text.splitlines() if re.search(r"[\d_]{600}", line)), "")
            raise InputError(
                f"{path} has a number that is too large, in {shortened(line)}; check it", file=path
            ) from None
        require_plain(document)
        return cls(with_paths(document, lambda key, name: _located(name, source.parent)), source.parent, source)

    @classmethod
    def of(cls, task: str, model: Any, space: Any, initial: Any, options: Mapping[str, Any]) -> "Case":
        """From the arguments of a task."""
        require_task(type(model), task)
        refuse_unknown(options, [name for kind in OPTIONS for name in kind.declared])
        document = {
            kind.section: {name: options[name] for name in kind.declared if name in options} for kind in OPTIONS
        }
        require_plain(initial, "initial")
        if initial is not None and not isinstance(initial, Mapping):
            is_result = isinstance(initial, Path) or hasattr(initial, "summary")
            initial = {"result" if is_result else model.main_initial: initial}
        space = space if space is None or isinstance(space, Space) else Space(space)
        parts = {"mesh": space, "parameters": model.given, "data": model.given_data, "initial": initial or {}}
        parts |= {"calendar": model.calendar.entry} if model.calendar else {}
        return cls({"model": type(model), "task": task, **parts, **document})

    def changed(self, values: Mapping[str, Any]) -> "Case":
        """With values set by dotted key. A path is looked for beside the case file, and then from here."""
        if not isinstance(values, Mapping):
            raise InputError(
                f'must map keys to values, as in {{"numerics.dt": 0.1}}, not {described(values)}', "values"
            )
        document = dict(self.document)
        for short, value in values.items():
            key = self.full_key(short)
            require_plain(value, key)
            if isinstance(value, str | Path) and PATH_KEYS.fullmatch(key):
                beside = _located(value, self.folder)
                value = Path(value).absolute() if os.path.exists(value) and not os.path.exists(beside) else beside
            if key.startswith("mesh."):
                document["mesh"] = _ready_for(document.get("mesh") or {}, key, value)
            document = _with_value(document, key_parts(key), value, key)
        return replace(self, document=document)

    def section(self, name: str) -> Any:
        part = self.document.get(name)
        if part is not None and not isinstance(part, Mapping) and not (name == "mesh" and isinstance(part, Space)):
            raise InputError(f"must be a section, headed [{name}], not {described(part)}", name)
        return part or {}

    def without_studies(self) -> "Case":
        return replace(
            self, document={name: part for name, part in self.document.items() if name not in STUDY_SECTIONS}
        )

    def data_in_use(self) -> set[str]:
        """The names of `[data]` that a parameter or an initial value reads."""
        return names_used([self.section("parameters"), self.section("initial")], self.section("data"))

    def inputs(self) -> list[Path]:
        """The case file and all that it reads, which writing a study of it must not remove."""
        return [*files_named(self.document), *([self.source] if self.source else [])]

    def full_key(self, key: str) -> str:
        """Checks a key as far as its section declares it. The section may be left out where that is plain."""
        if not isinstance(key, str):
            raise InputError(f'a key must be text, as in "numerics.dt", not {described(key)}')
        if len(key_parts(key)) > DEEPEST:
            raise InputError(f"is nested more than {DEEPEST} deep; check its dots", shortened(key))
        sections: dict[str, Any] = {kind.section: kind.declared for kind in (*OPTIONS, MeshRecipe)}
        sections["parameters"] = self._model_kind().declared
        first, second, *_ = [*key_parts(key), ""]
        if key == "space":
            return "mesh"
        if first not in TOP_KEYS:
            first = as_declared(first, map(str, data := self.section("data")))
            homes = [name for name, known in {**sections, "data": data}.items() if first in known]
            refuse_unknown(
                [] if homes else [key], [f"{name}.{each}" for name, known in sections.items() for each in known]
            )
            return as_written_in(self.document, f"{homes[-1]}.{key}")
        if second and first in sections:
            refuse_unknown([second], sections[first], first)
        return as_written_in(self.document, key)

    def _model_kind(self) -> Any:
        name = self.document.get("model")
        if isinstance(name, type):
            return name
        if name is None:
            refuse_unknown(self.document, TOP_KEYS)
        with blame("model"):
            return MODELS[choice(*MODELS)(name, "model", {})]

    def problem(self) -> Problem:
        """The mesh is made last, so that a slip of the pen is refused at once."""
        document, kind = self.document, self._model_kind()
        refuse_unknown(document, TOP_KEYS)
        with blame("task"):
            task = choice(*TASKS)(document.get("task"), "task", {})
        require_task(kind, task)
        parts = {name: self.section(name) for name in SECTIONS if name != "calendar"}
        refuse_unknown(parts["parameters"], kind.declared, "parameters")
        for each in OPTIONS:
            refuse_unknown(parts[each.section], each.declared, each.section)
        model = kind(data=parts["data"], calendar=Calendar.of(document), **parts["parameters"])
        parts["numerics"] = with_times(parts["numerics"], "numerics", model.calendar)
        numerics, output, wave = (each(**parts[each.section]) for each in OPTIONS)
        space, recipe = (parts["mesh"], {}) if isinstance(parts["mesh"], Space) else (None, parts["mesh"])
        if recipe:
            refuse_unknown(recipe, MeshRecipe.declared, "mesh")
            space = MeshRecipe(**recipe).space()
        return Problem(task, model, space, parts["initial"], numerics, output, wave, recipe, self.source)  # type: ignore[arg-type]


def _located(name: str | Path, folder: Path) -> Path:
    """A case that was written on Windows may have backslashes."""
    path = folder / Path(name).expanduser() if str(name).startswith("~/") else folder / name
    return path if "\\" not in str(name) or os.path.exists(path) else folder / str(name).replace("\\", "/")


def _ready_for(recipe: Any, key: str, value: Any) -> Any:
    """A new source of the mesh takes the place of the old one, and of the keys that only that one had."""
    name = key.removeprefix("mesh.")
    if isinstance(recipe, Space):
        if name not in ("file", "outline"):
            raise InputError("belongs to a case file; from Python, vary `space` over a list of spaces", key)
        recipe = {"boundary": recipe.boundary, **({"barriers": recipe.barrier_entries()} if recipe.barriers else {})}
    if name not in ("file", "outline", "shape") or not isinstance(recipe, Mapping):
        return recipe
    kept = ("boundary", "barriers", "repair", *SOURCES.get(str(value) if name == "shape" else name, ()))
    return {each: setting for each, setting in recipe.items() if each in kept}


def _with_value(container: Any, path: list[str], value: Any, key: str) -> Any:
    if not path:
        return value
    if isinstance(container, list | tuple):
        if not path[0].isdecimal() or len(path[0]) > 9 or int(path[0]) >= len(container):
            raise InputError(f"this list has the entries 0 to {len(container) - 1}", key)
        return [
            _with_value(each, path[1:], value, key) if k == int(path[0]) else each for k, each in enumerate(container)
        ]
    if isinstance(container, str) and key.startswith("mesh.boundary."):
        container = {} if path == ["robin"] else {"default": container}
    container = container if isinstance(container, Mapping) else {}
    return {**container, path[0]: _with_value(container.get(path[0]), path[1:], value, key)}


def parse_value(text: str) -> Any:
    """TOML, or else plain text."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text.strip()
    return parsed["value"] if len(parsed) == 1 and "#" not in text else text.strip()
