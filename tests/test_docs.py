"""The README and the manual work as printed."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, command, with_slow
from matplotlib import pyplot

import fem_epi as fe
from fem_epi.cases.case import OPTIONS
from fem_epi.cases.mesh_recipe import MeshRecipe
from fem_epi.engines.catalogue import MODELS

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LEAVES = {
    "README.md": ["results/quickstart/fields.pvd", "results/foxes/fields.pvd"],
    "tutorial.md": [
        "results/outbreak/pictures/animation.gif",
        "results/endemic/age_grid.pvd",
        "results/map/sweep.png",
    ],
}


@pytest.mark.parametrize(
    "page",
    with_slow(
        [name for name, text in TEXTS.items() if BLOCK.search(text)],
        [
            "fitting.md",
            "fronts.md",
            "guide-control.md",
            "guide-forecast.md",
            "guide-malaria.md",
            "guide-measles.md",
            "guide-rabies.md",
            "pictures.md",
            "results.md",
            "scenarios.md",
            "studies.md",
            "tutorial.md",
        ],
    ),
)
def test_the_code_runs(page):
    names = {}
    for language, file, code in BLOCK.findall(TEXTS[page]):
        if file:
            Path(file).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page, "exec"), names)
        else:
            for program, *words in map(shlex.split, code.splitlines()):
                done = command(*words)
                assert (program, done.code) == ("fem-epi", 0), done.err
    pyplot.close("all")
    assert all(each.status == "done" for each in names.values() if isinstance(each, fe.Result))
    assert [path for path in LEAVES.get(page, []) if not Path(path).is_file()] == []


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", TEXTS[page]):
        path = PAGES[page].parent / (target or page)
        assert path.is_file()
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_key_name_and_example_is_in_the_manual():
    manual = "".join(TEXTS.values())
    keys = [name for kind in (*OPTIONS, MeshRecipe, *MODELS.values()) for name in kind.declared]
    assert [name for name in keys if f"`{name}`" not in manual] == []
    assert [name for name in (*fe.__all__, *fe.mesh.__all__) if name not in TEXTS["python.md"]] == ["__version__"]
    examples = [path.name for path in (ROOT / "examples").iterdir() if path.suffix in (".py", ".toml")]
    assert [name for name in examples if name not in TEXTS["gallery.md"]] == []
