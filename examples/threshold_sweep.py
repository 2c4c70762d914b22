"""Where the disease persists, over recovery and vertical transmission."""

from pathlib import Path

import numpy as np

import fem_epi as fe


def main(out="results/threshold_sweep", count=7, size=10):
    vary = {"recovery": np.linspace(0, 1.5, count), "vertical_transmission": np.linspace(0.1, 0.9, count)}
    table = fe.sweep(Path(__file__).with_name("quickstart.toml"), vary=vary, size=size, out=out, overwrite=True)
    print(table)
    return table


if __name__ == "__main__":
    main()
