"""Table 2 and Figures 2 and 3 of Ducrot, Magal and Ruan: two groups on [0, 100].

The paper gives neither its initial data nor the diffusion of the susceptible. Neither moves the speed.
The warnings show a gap in its theory: where the groups diffuse unequally, it may prove no wave at the minimal speed.
"""

from pathlib import Path

from matplotlib.figure import Figure

import fem_epi as fe

# The paper's simulated speeds, with its swapped columns for 0.8 and 1 put right.
PRINTED = {0.5: 1.72, 0.8: 2.22, 1.0: 2.47, 1.5: 3.04}


def simulate(diffusion, size, dt):
    model = fe.InfectionAge(
        groups=["males", "females"],
        max_age=1,
        susceptible_diffusion=1,
        infected_diffusion=[diffusion, 1],
        transmission=[[5, 0.5], [0.5, 0.5]],
        latency=[[0.2, 0.5], [0.5, 0.2]],
        mortality=1,
    )
    end = round(90 / fe.threshold(model).minimal_speed)
    space = fe.Space(fe.mesh.interval(100, size))
    return fe.evolve(model, space, {"infected": ["0.1*(x < 2)", 0]}, dt=dt, end_time=end, every=10)


def draw(run, kind, path):
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    for axes, group in zip(figure.subplots(1, 2), run.groups, strict=True):
        for frame in run.frames[1:]:
            axes.plot(run.mesh.points[:, 0], frame.fields[f"{kind}_{group}"], label=f"t = {frame.time:g}")
        axes.set(xlabel="x", ylabel=f"{kind} {group}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right")
    figure.savefig(path, dpi=150)


def main(out="results/multigroup_paper", size=0.1, dt=0.025):
    runs = {diffusion: simulate(diffusion, size, dt) for diffusion in PRINTED}
    print("d_v1   theory   paper's run   our run   our error")
    for diffusion, run in runs.items():
        error = run.measured_speed / run.minimal_speed - 1
        print(
            f"{diffusion:<5}{run.minimal_speed:>8.5f}{PRINTED[diffusion]:>14}{run.measured_speed:>10.4f}{error:>12.2%}"
        )
    Path(out).mkdir(parents=True, exist_ok=True)
    draw(runs[0.5], "infected", Path(out, "figure_2.png"))
    draw(runs[0.5], "susceptible", Path(out, "figure_3.png"))
    return runs


if __name__ == "__main__":
    main()
