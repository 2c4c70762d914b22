"""The commands `fem-epi fit` and `fem-epi critical`."""

from argparse import Namespace

from fem_epi.cases.case import Case
from fem_epi.cases.keys import split_assignment
from fem_epi.core.errors import InputError
from fem_epi.core.solution import DONE
from fem_epi.results.report import notes


def fit(case: Case, arguments: Namespace) -> bool:
    """Whether it converged."""
    from fem_epi.studies.fitting.study import run_fit

    handling = {"out": arguments.out, "resume": arguments.resume, "overwrite": arguments.overwrite}
    found = run_fit(case, arguments.observations, arguments.free, arguments.max_iterations, **handling)
    print(f"{found!r}\nSaved in {arguments.out}; fitted.toml is the case with these values")
    return found.status == DONE


def critical(case: Case, arguments: Namespace) -> bool:
    """Whether it converged."""
    from fem_epi.studies.critical_value import find_critical, warnings_about

    key, bracket = split_assignment(arguments.vary)
    if bracket is None or bracket.count(":") != 1:
        raise InputError(f"--vary {arguments.vary!r} is not KEY=LOW:HIGH; write it as in --vary mesh.radius=1:20")
    try:
        found = find_critical(case, key, bracket.split(":"), 1e-6)
    except ArithmeticError as failure:
        print(failure)
        return False
    name = "domain_r0" if "domain_r0" in found.result.summary else "r0"
    print("\n".join([f"{name} is 1 at {key} = {found.described()}", *notes(warnings_about(found))]))
    return True
