"""How the cost of `steady` without age grows with the compartments and with the nodes."""

import time
from itertools import pairwise

import fem_epi as fe
from benchmarks.measure import require_same


def chain(count):
    """SIRS with an Erlang infectious period, in that many compartments."""
    stages = [f"I{number}" for number in range(count - 2)]
    flows = {f"{source} -> {target}": len(stages) for source, target in pairwise([*stages, "R"])}
    flows |= {"S -> I0": f"(3 + x/10)*({' + '.join(stages)})/hosts", "R -> S": 0.1}
    return fe.Compartments(
        compartments=["S", *stages, "R"], infected=stages, diffusion=0.1, mortality=0.02, flows=flows
    )


def solved(count, size):
    """The least processor time of two runs, and the result."""
    seconds = []
    for _ in range(2):
        model, space, started = chain(count), fe.Space(fe.mesh.rectangle(10, 10, size)), time.process_time()
        result = fe.steady(model, space, estimate_error=False, progress=False)
        seconds.append(time.process_time() - started)
    require_same(result.attraction_rate, 0.02, 1e-5, "the rate at which the hosts recover")
    return min(seconds), result


def rows(outline):
    runs = [solved(count, size) for count, size in ((4, 1), (20, 1), (40, 1), (20, 0.31))]
    (few, _), (some, small), (many, _), (finer, large) = runs
    require_same(small.prevalence, large.prevalence, 1e-3, "the state on the finer mesh")
    return [
        (
            f"`steady` without age on {small.nodes} nodes, from 4 to 40 compartments",
            f"{many / few:.0f} times",
            f"{few:.2g} s to {many:.2g} s; {many / some:.1f} times from 20 to 40",
        ),
        (
            f"the same with 20 compartments, from {small.nodes} to {large.nodes:,} nodes",
            f"{finer / some:.1f} times",
            f"{some:.2g} s to {finer:.2g} s",
        ),
    ]
