"""Imports run one way between modules too. `make lint` checks the order of the folders."""

from graphlib import TopologicalSorter

import grimp


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and those for type checking count. A `CycleError` names the circle."""
    graph = grimp.build_graph("fem_epi", exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("fem_epi.core.errors") < order.index("fem_epi.cases.tasks")
