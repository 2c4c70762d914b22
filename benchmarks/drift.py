"""What a drift or jumps add to each task. `python -m benchmarks.drift 0.1` runs it on a tenth of the nodes."""

import sys
import time
import warnings

import fem_epi as fe

NODES, NODES_WITH_AGE, ROUNDS = 40_000, 2500, 3
SEASON = "*(1 + 0.5*cos(2*pi*t))"
CURRENT = ["0.2 + 0.1*y", 0.1]
MOVES = {
    "a current": {"drift": CURRENT},
    "a seasonal wind": {"drift": [f"({CURRENT[0]}){SEASON}", CURRENT[1]]},
    "jumps": {"jumps": {"rate": 1, "kernel": {"shape": "gaussian", "width": 0.1}}},
}
# Each task, whether it has a season, and its options.
TASKS = {
    "threshold": (fe.threshold, False, {}),
    "steady": (fe.steady, False, {}),
    "seasonal threshold": (fe.threshold, True, {"dt": 1 / 24}),
    "evolve": (fe.evolve, True, {"initial": {"I": "0.01*(x < 0.3)"}, "dt": 1 / 48, "end_time": 6}),
}


def sir(has_age, has_season, **keys):
    return fe.Compartments(
        compartments=list("SIR"),
        infected="I",
        diffusion=0.05,
        mortality=0.5,
        sums={"sick": {"of": "I"}},
        flows={"S -> I": "(6 + 6*exp(-8*(x - 0.5)^2))*sick" + SEASON * has_season, "I -> R": 4},
        max_age=2 if has_age else None,
        period=1 if has_season else None,
        **keys,
    )


def seconds(task, models, space, options):
    """The least processor time of each, taken in turns."""
    least = [float("inf")] * len(models)
    for _ in range(ROUNDS):
        for number, model in enumerate(models):
            started = time.process_time()
            status = task(model, space, estimate_error=False, **options).status
            least[number] = min(least[number], time.process_time() - started)
            if status != "done":
                raise AssertionError(f"{model} ended as {status}")
    return least


def rows(outline, scale=1.0):
    found = []
    for has_age, nodes in (False, NODES), (True, NODES_WITH_AGE):
        space = fe.Space(fe.mesh.rectangle(1, 1, 1 / round((nodes * scale) ** 0.5)))
        for name, (task, has_season, options) in TASKS.items():
            moves = {kind: keys for kind, keys in MOVES.items() if has_season or SEASON not in str(keys)}
            models = [sir(has_age, has_season, **keys) for keys in ({}, *moves.values())]
            still, *others = seconds(task, models, space, ({"dt": 0.1} if has_age else {}) | options)
            ratios = [f"{kind} {each / still:.1f}" for kind, each in zip(moves, others, strict=True)]
            work = f"`{name}` {'with' if has_age else 'without'} age on {space.nodes:,} nodes, with a current"
            found.append((work, f"{others[0] / still:.1f} times the {still:.2g} s without", "; ".join(ratios[1:])))
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", fe.ResultWarning)
    for row in rows(None, float(sys.argv[1]) if len(sys.argv) > 1 else 1.0):
        print(f"| {' | '.join(row)} |")
