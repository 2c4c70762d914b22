"""Figures 1 to 4 of Xu and Zhao: spread from a bump, its speed, and a wave that forms from a ramp."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fem_epi as fe

model = fe.Environment(
    diffusion=1, decay=1, shedding=1, recovery=1, infection="2*u/(1 + u)", kernel={"shape": "gaussian", "width": 1}
)
SPECIES = ("agents", "infected")


def simulate(start, half, size):
    """On [-half, half]."""
    line = fe.mesh.interval(2 * half, size)
    space = fe.Space(fe.mesh.Mesh(line.points - half, line.cells))
    return fe.evolve(model, space, dict.fromkeys(SPECIES, start), dt=size / 2, end_time=round(0.7 * half), every=1)


def panels(path):
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    yield from zip(figure.subplots(1, 2), SPECIES, strict=True)
    figure.savefig(path, dpi=150)


def space_time(run, path):
    for axes, name in panels(path):
        grid = run.mesh.points[:, 0], [frame.time for frame in run.frames]
        axes.figure.colorbar(axes.pcolormesh(*grid, [frame.fields[name] for frame in run.frames]), label=name)
        axes.set(xlabel="x", ylabel="t")


def main(out="results/xu_zhao_figures", half=150, size=0.2):
    Path(out).mkdir(parents=True, exist_ok=True)
    bump = simulate("where(abs(x) < pi/2, cos(x)/2, 0)", half, size)
    ramp = simulate("clip((1 + x)/2, 0, 1)", half, size)
    x = bump.mesh.points[:, 0]
    space_time(bump, Path(out, "figure_1.png"))
    for axes, name in panels(Path(out, "figure_2.png")):
        above = [(frame.time, x[frame.fields[name] >= 0.25]) for frame in bump.frames[1:]]
        times, left, right = np.transpose([(t, at[0] / t, at[-1] / t) for t, at in above if len(at)])
        axes.plot(times, right, times, left, color="C0")
        axes.hlines([-bump.minimal_speed, bump.minimal_speed], 0, times[-1], "black", "dashed", label="minimal speed")
        axes.set(xlabel="t", ylabel=f"x/t where {name} = 0.25")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    space_time(ramp, Path(out, "figure_3.png"))
    for axes, name in panels(Path(out, "figure_4.png")):
        for frame in ramp.frames[:: max(1, len(ramp.frames) // 5)]:
            axes.plot(x, frame.fields[name], label=f"t = {frame.time:g}")
        axes.set(xlabel="x", ylabel=name)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    print(f"minimal speed {bump.minimal_speed:.6f}; measured {bump.measured_speed:.4f} and {ramp.measured_speed:.4f}")
    return bump, ramp


if __name__ == "__main__":
    main()
