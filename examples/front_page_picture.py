"""The README's picture: two results' own maps, side by side."""

import io
from pathlib import Path

from PIL import Image

import fem_epi as fe

HERE = Path(__file__).parent


def panel(figure, title):
    figure.axes[0].set_title(title)
    figure.savefig(file := io.BytesIO(), dpi=100)
    return Image.open(file)


def main(out="results/island.png", size=1.5):
    cycle = fe.run(HERE / "quickstart.toml", {"size": 2 * size})
    front = fe.run(HERE / "front_round_a_lake.toml", {"size": size})
    left = panel(cycle.plot(), "an endemic state")
    right = panel(front.plot("arrival"), "a front (grey: not yet reached)")
    picture = Image.new("RGB", (left.width + right.width, left.height), "white")
    picture.paste(left)
    picture.paste(right, (left.width, 0))
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    picture.save(out, optimize=True)
    return picture


if __name__ == "__main__":
    main()
