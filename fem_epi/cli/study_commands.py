"""The commands `fem-epi fit`, `fem-epi scenarios` and `fem-epi critical`."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from fem_epi.cases.case import Case
from fem_epi.cases.keys import split_assignment
from fem_epi.core.errors import InputError
from fem_epi.core.solution import DONE
from fem_epi.results.report import notes


def fit(case: Case, arguments: Namespace) -> bool:
    """Whether it converged."""
    from fem_epi.studies.fitting.study import run_fit

    def say(texts: Sequence[str]) -> None:
        print("".join(f"{line}\n" for line in notes(list(texts))), end="", file=sys.stderr, flush=True)

    handling = {"out": arguments.out, "resume": arguments.resume, "overwrite": arguments.overwrite}
    search = arguments.free, arguments.max_iterations, arguments.profile
    found = run_fit(case, arguments.observations, *search, say, **handling)
    print(f"{found!r}\nSaved in {arguments.out}; fitted.toml is the case with these values")
    return found.status == DONE


def scenarios(case: Case, arguments: Namespace) -> None:
    from fem_epi.studies.scenarios.study import RESERVED, run_scenarios

    running = {name: getattr(arguments, name) for name in ("out", "resume", "overwrite", "workers", "scheduler")}
    found = run_scenarios(case, arguments.fitted, None, arguments.draws, arguments.seed, **running)
    names = [name for name in RESERVED[1:] if Path(arguments.out, name).exists()]
    print(f"{found!r}\nSaved in {arguments.out}: {', '.join(names)}")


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
