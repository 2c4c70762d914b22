"""Where the disease persists, over recovery and vertical transmission."""

from pathlib import Path

import numpy as np

import fem_epi as fe


def main(out="results/threshold_sweep", count=7, size=10):
    vary = {"recovery": np.linspace(0, 1.5, count), "vertical_transmission": np.linspace(0.1, 0.9, count)}
    # A survey needs two digits, and no estimate of each point's error.
    coarse = {"size": size, "accuracy": 0.02, "estimate_error": False}
    table = fe.sweep(Path(__file__).with_name("quickstart.toml"), vary=vary, out=out, overwrite=True, **coarse)
    print(table)
    return table


if __name__ == "__main__":
    main()
