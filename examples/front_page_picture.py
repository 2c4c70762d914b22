"""The README's picture: the maps of two results, side by side."""

from pathlib import Path

from matplotlib.figure import Figure

import fem_epi as fe

HERE = Path(__file__).parent


def main(out="results/island.png", size=1.5, accuracy=0.01):
    cycle = fe.run(HERE / "quickstart.toml", {"size": 2 * size, "accuracy": accuracy, "estimate_error": False})
    front = fe.run(HERE / "front_round_a_lake.toml", {"size": size})
    figure = Figure(figsize=(11, 3.7), layout="compressed")
    left, right = figure.subplots(1, 2)
    cycle.plot("map", ax=left)
    front.plot("arrival", ax=right)
    left.set_title("an endemic state, in the mean over the year")
    right.set_title("a front (grey: not yet reached)")
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=120)
    return figure


if __name__ == "__main__":
    main()
