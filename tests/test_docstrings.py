"""Each public name is documented where it is used, and its example runs."""

import doctest
import inspect

import pytest

import fem_epi as fe

PUBLIC = {name: getattr(fe, name) for name in fe.__all__ if name not in ("__version__", "mesh")}
PUBLIC |= {f"mesh.{name}": getattr(fe.mesh, name) for name in fe.mesh.__all__}


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_the_example_runs(name):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {"fe": fe}, name, None, 0))
    assert runner.tries and not runner.failures
