"""Imports run one way between modules too. `make lint` checks the order of the folders."""

import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import fem_epi


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and those for type checking count. A `CycleError` names the circle."""
    graph = grimp.build_graph("fem_epi", exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("fem_epi.core.errors") < order.index("fem_epi.cases.tasks")


def test_no_two_classes_share_a_name():
    sources = (path.read_text(encoding="utf-8") for path in Path(fem_epi.__file__).parent.rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.MULTILINE))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []
