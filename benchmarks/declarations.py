"""Random declarations of `compartments` through every task, against the plain solver in `tests/declarations/`.

`python -m benchmarks declarations` runs all 2,600. `python -m benchmarks.declarations --help` has the options.
"""

import argparse
import hashlib
import json
import multiprocessing
import os
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import tomli_w

from tests.declarations import reference, verdicts
from tests.declarations.equations import Unsettled
from tests.declarations.generator import KINDS, declaration
from tests.declarations.verdicts import JUDGED, OUTSIDE, SILENT, WARNED, WITHIN, Verdict

COUNT = 2600
# Seconds of processor time for one task, where most take a tenth of one.
LIMIT = 300.0
# A run that takes the reference longer than this is counted as one that it cannot settle.
REFERENCE_LIMIT = 15.0
DONE, REFUSED, RAISED, NOT_CONVERGED, TOO_SLOW = "done", "refused", "raised an error", "not converged", "too slow"
NOT_THE_SOLVER = ("test_", "dice", "generator", "further", "verdicts")


class OutOfTime(BaseException):
    """Not an `Exception`, so that no handler on its way takes it for a failed estimate."""


@contextmanager
def time_limit(seconds):
    """Of processor time, which does not depend on what else the machine does. None is no limit."""

    def stop(*_):
        raise OutOfTime

    if seconds is None:
        yield
        return
    before = signal.signal(signal.SIGVTALRM, stop)
    # It repeats, since an exception in a callback from compiled code may be lost.
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds, 1.0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)


def run_product(case, limit, files=()):
    """How the run ended, why, and its summary."""
    # Imported late, so that `--package` can choose which one.
    import fem_epi as fe

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", fe.ResultWarning)
        path = Path(folder, "case.toml")
        for name, text in ({path.name: tomli_w.dumps(case)} | dict(files)).items():
            Path(folder, name).write_text(text, "utf-8")
        try:
            with time_limit(limit):
                summary = fe.run(path, progress=False).summary
        except OutOfTime:
            return TOO_SLOW, f"over {limit:g} s", None
        except fe.InputError as error:
            return REFUSED, str(error).replace(str(path), path.name), None
        except Exception as error:
            return RAISED, repr(error), None
    return (DONE, "", summary) if summary["status"] == "done" else (NOT_CONVERGED, "; ".join(summary["warnings"]), None)


@cache
def _solver_source():
    files = sorted(Path(reference.__file__).parent.glob("*.py"))
    return b"".join(path.read_bytes() for path in files if not path.stem.startswith(NOT_THE_SOLVER))


def run_reference(case, files, limit, folder):
    """The figures, or the reason for none. What is kept in `folder` is known by the case and the solver's source."""
    digest = hashlib.sha256(_solver_source() + json.dumps([case, files]).encode()).hexdigest()
    path = folder and folder / f"{digest[:24]}.json"
    if path and path.exists():
        return json.loads(path.read_text("utf-8"))
    try:
        with time_limit(limit):
            answer = {"figures": reference.solve(case, files)}
    except Unsettled as error:
        answer = {"unsettled": str(error)}
    except OutOfTime:
        answer = {"unsettled": "it ran out of time"}
    if path:
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")
        unfinished.write_text(json.dumps(answer), "utf-8")
        unfinished.replace(path)
    return answer


def examine(seed, limit=None, cache_folder=None):
    """One declaration's record, with an entry for each task."""
    declared, tasks = declaration(seed), {}
    for task, case in declared.cases.items():
        started = time.process_time()
        ending, reason, summary = run_product(case, limit, declared.files)
        between = time.process_time()
        patience = limit and min(limit, REFERENCE_LIMIT)
        answer = run_reference(case, declared.files, patience, cache_folder) if summary else {}
        tasks[task] = {
            "ending": ending,
            "reason": reason,
            "warnings": summary["warnings"] if summary else [],
            "unsettled": answer.get("unsettled"),
            "verdicts": verdicts.judge(summary, answer["figures"]) if "figures" in answer else [],
            "seconds": [between - started, time.process_time() - between],
        }
    return {"seed": seed, "kind": declared.kind, "tasks": tasks}


def _prepare_worker(package):
    """Chooses the package, and has it compile its loops before any run is timed."""
    if package:
        sys.path.insert(0, str(package))
    flows = {"S -> I": "(3 + cos(2*pi*t))*sick", "I -> S": 1}
    parameters = {"compartments": ["S", "I"], "infected": ["I"], "period": 1, "diffusion": "1 + x", "flows": flows}
    for ages in ({}, {"max_age": 2}):
        case = {"model": "compartments", "task": "periodic", "mesh": {"shape": "interval", "length": 1, "size": 0.5}}
        case["parameters"] = parameters | ages | {"sums": {"sick": {"of": "I"}}}
        run_product(case | {"numerics": {"dt": 0.25, "estimate_error": False}}, None)


def _recorded(path):
    """By seed. A last line that was cut short is removed."""
    if not path or not path.exists():
        return {}
    lines = path.read_text("utf-8").split("\n")
    if lines.pop():
        path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
    return {record["seed"]: record for record in map(json.loads, lines)}


def survey(seeds, workers=2, out=None, cache_folder=None, limit=LIMIT, package=None):
    """The records of these seeds. Those in the file `out` are not run again, and new ones are added as they come."""
    records = _recorded(out)
    os.environ.update(dict.fromkeys(("FEM_EPI_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare_worker, (package,))
    try:
        for done in as_completed([pool.submit(examine, s, limit, cache_folder) for s in seeds if s not in records]):
            record = done.result()
            records[record["seed"]] = record
            if out:
                with out.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(record) + "\n")
    finally:
        pool.shutdown(cancel_futures=True)
    return [records[seed] for seed in seeds]


def runs_of(records):
    return [(f"seed {each['seed']} {task}", run) for each in records for task, run in each["tasks"].items()]


def figures_of(records):
    return [(title, Verdict(*verdict)) for title, run in runs_of(records) for verdict in run["verdicts"]]


def described(verdict):
    stated = "with no error" if verdict.stated is None else f"± {verdict.stated:.2g}"
    return f"{verdict.name} is {verdict.value:.7g} {stated} for {verdict.right:.7g} ± {verdict.right_error:.1g}"


def _relative_gap(verdict):
    return verdict.gap / max(abs(verdict.right), abs(verdict.value))


def _counted(labels):
    return "; ".join(f"{count:,} {label}" for label, count in Counter(labels).most_common()) or "none"


def _share_within(some):
    within = sum(verdict.standing == WITHIN for verdict in some)
    return f"{100 * within / len(some):.2f} % of {len(some):,}" if some else "none"


def report(records):
    runs, figures = [run for _, run in runs_of(records)], figures_of(records)
    failed = [run["ending"] for run in runs if run["ending"] != DONE]
    judged = [verdict for _, verdict in figures if verdict.standing in JUDGED]
    unjudged = [verdict.standing for _, verdict in figures if verdict.standing not in JUDGED]
    unsettled = [run["unsettled"] for run in runs if run["unsettled"]]
    standings = Counter(verdict.standing for verdict in judged)
    stated, unstated = ([v for v in judged if (v.stated is None) == lacks] for lacks in (False, True))
    table = [
        (f"{len(records):,} declarations, {len(runs):,} runs", f"{len(failed)} fail to run", _counted(failed)),
        ("figures within twice their stated error", _share_within(stated), ""),
        ("figures that state no error, within the accuracy", _share_within(unstated), ""),
        (
            "figures off by over ten times their error and 0.2 %",
            f"{standings[SILENT]} silently",
            f"{standings[WARNED]} with a warning",
        ),
    ]
    if misses := [each for each in figures if each[1].standing in (OUTSIDE, SILENT)]:
        title, worst = max(misses, key=lambda each: (each[1].standing == SILENT, _relative_gap(each[1])))
        table.append(("the worst", f"{100 * _relative_gap(worst):.2g} % off", f"{title}: {described(worst)}"))
    table.append(("figures left out", f"{len(unjudged):,}", _counted(unjudged)))
    table.append(("runs that the reference cannot settle", f"{len(unsettled):,}", _counted(unsettled)))
    for kind in KINDS:
        if some := [record for record in records if record["kind"] == kind]:
            ours, theirs = (sum(run["seconds"][side] for _, run in runs_of(some)) / len(some) for side in (0, 1))
            share = _share_within([verdict for _, verdict in figures_of(some) if verdict.standing in JUDGED])
            table.append((f"{kind}: {len(some):,}", share, f"{ours:.2f} s each, and {theirs:.2f} s for the reference"))
    return table


def offenders(records, standings=(SILENT, WARNED, OUTSIDE, verdicts.WITHHELD)):
    """A line for each run that failed, and for the worst of its figures of each standing."""
    lines = []
    for record in records:
        for title, run in runs_of([record]):
            title, by_standing = f"{title} ({record['kind']})", defaultdict(list)
            if run["ending"] != DONE:
                lines.append(f"{title}: {run['ending']}: {run['reason']}")
            for verdict in map(Verdict._make, run["verdicts"]):
                by_standing[verdict.standing].append(verdict)
            for standing in standings:
                if some := by_standing[standing]:
                    worst = some[0].name if some[0].value is None else described(max(some, key=_relative_gap))
                    lines.append(f"{title}: {len(some)} {standing}: {worst}")
    return lines


def rows(outline):
    return report(survey(range(COUNT)))


def _seeds(text):
    spans = [[int(end) for end in part.split(":")] for part in text.split(",")]
    return list(dict.fromkeys(seed for span in spans for seed in (range(*span) if len(span) > 1 else span)))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.declarations")
    parser.add_argument("--seeds", type=_seeds, default=range(COUNT), help="as 0:100 or 3,17,40:50 (default: 0:2600)")
    parser.add_argument("--workers", type=int, default=2, help="processes (default: 2)")
    parser.add_argument(
        "--out", type=Path, help="a file that gets each verdict as it comes, and that a run goes on from"
    )
    parser.add_argument("--cache", type=Path, help="a folder that keeps the reference's answers")
    parser.add_argument(
        "--limit", type=float, default=LIMIT, help="seconds of processor time for a task (default: 300)"
    )
    parser.add_argument("--package", type=Path, help="another checkout, whose fem_epi is judged in place of this one")
    parser.add_argument("--offenders", action="store_true", help="list the runs that fail and the figures that miss")
    parser.add_argument("--so-far", action="store_true", help="run nothing, and report on what --out has")
    parser.add_argument("--show", nargs=2, metavar=("SEED", "TASK"), help="print that case file, and run nothing")
    given = parser.parse_args()
    if given.show:
        declared = declaration(int(given.show[0]))
        cases = declared.cases
        if given.show[1] not in cases:
            parser.error(f"the tasks of that seed are {', '.join(cases)}")
        print(tomli_w.dumps(cases[given.show[1]]), end="")
        for name, text in declared.files.items():
            print("", f"# {name}:", *(f"# {line}" for line in text.splitlines()), sep="\n")
        return
    if given.package and not (given.package / "fem_epi").is_dir():
        parser.error(f"there is no fem_epi in {given.package}")
    seeds = sorted(set(given.seeds) & set(_recorded(given.out))) if given.so_far else given.seeds
    records = survey(seeds, given.workers, given.out, given.cache, given.limit, given.package)
    if given.offenders:
        print("\n".join(offenders(records)), end="\n\n")
    print(
        "| work | measured | detail |\n|---|---|---|", *(f"| {' | '.join(row)} |" for row in report(records)), sep="\n"
    )


if __name__ == "__main__":
    main()
