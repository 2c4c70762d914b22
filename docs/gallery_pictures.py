"""Makes the gallery's pictures again: `python docs/gallery_pictures.py [NAME ...]`. All of them take some minutes."""

import io
import sys
import tempfile
from contextlib import chdir
from importlib import import_module
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

import fem_epi as fe

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.parent / "examples"
INCHES, DPI, COLOURS = (3.6, 2.5), 110, 256
IN_THE_README = "fox_rabies"


def shapes(states, figure):
    panels = figure.subplot_mosaic([["disc", "square"], ["strip", "strip"]], height_ratios=[5, 2])
    for name, axes in panels.items():
        states[name].plot("map", ax=axes, vmin=0, vmax=0.7)
        axes.set_axis_off()
    figure.colorbar(axes.collections[0], ax=list(panels.values()), label="prevalence")


def orders(study, figure):
    study.draw(figure)
    figure.legends.clear()
    figure.axes[1].remove()
    figure.axes[0].set_subplotspec(figure.add_gridspec()[0])
    figure.set_size_inches(INCHES)


def fans(found, figure):
    """The pictures of its guide are drawn here too."""
    fit, compared = found
    save_small(fit.plot(regions=["Port", "District 12", "District 21"]), DOCS / "guide-forecast-fit.png", DPI)
    save_small(compared.plot(regions=["all", "Port", "District 21"]), DOCS / "guide-forecast.png", DPI)
    compared._draw(figure, ["all"])
    figure.supxlabel("")
    figure.set_size_inches(INCHES)


def picture(name=None, part=lambda found: found, **choices):
    return lambda found, figure: part(found).plot(name, ax=figure.add_subplot(), **choices)


def solved(name):
    """What the case or the script's `main` returns; or one of its runs, where that is only a number."""
    if name == "cull_belt":
        belt = import_module(name)
        return belt.outbreak(fe.Space(fe.mesh.from_outline(belt.ISLAND, 1.5)), 24, 1e-5, 3)
    case = EXAMPLES / f"{name}.toml"
    if name == "weekly_cases":
        fit = fe.fit(case, free=["beta", "spread", "initial.I.regions.Port"])
        return fit, fe.scenarios(case, fitted=fit, draws=64)
    return fe.run(case) if case.exists() else import_module(name).main()


# How each is drawn.
PICTURES = {
    "fox_rabies": picture("arrival"),
    "measles": picture("totals", field="incidence"),
    "waning_immunity": picture("shares"),
    "livestock_kernel": picture("arrival"),
    "malaria": picture("map"),
    "swine_fever": picture("arrival"),
    "cholera": picture("map"),
    "influenza": picture("arrival"),
    "baiting": picture("sensitivity", field="baiting"),
    "serosurvey": picture("shares"),
    "weekly_cases": fans,
    "quickstart": picture("map"),
    "kim_monotone_iteration": picture("history"),
    "contact_tables": picture("ages"),
    "island_census": picture("map"),
    "seasonal_reserve": picture("map"),
    "infection_age_front": picture("space-time"),
    "crisscross_wave": picture("infection-ages"),
    "front_round_a_lake": picture("arrival"),
    "environment_front": picture("map"),
    "compare_domain_shapes": shapes,
    "paraview_output": picture("ages"),
    "threshold_sweep": picture(),
    "convergence_study": orders,
    "cull_belt": picture("arrival"),
    "rabies_front": picture("space-time", field="susceptible"),
    "multigroup_paper": picture("map", lambda runs: runs[0.5]),
    "xu_zhao_figures": picture("space-time", lambda runs: runs[0]),
}


def save_small(figure, path, dpi):
    figure.savefig(file := io.BytesIO(), dpi=dpi)
    small = Image.open(file).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(path, optimize=True)


def draw(name, found):
    with matplotlib.rc_context({"font.size": 8}):
        figure = Figure(figsize=INCHES, layout="compressed")
        PICTURES[name](found, figure)
        save_small(figure, DOCS / "gallery" / f"{name}.png", DPI)
    if name == IN_THE_README:
        save_small(found.plot(), DOCS / f"{name}.png", 90)


if __name__ == "__main__":
    sys.path.insert(0, str(EXAMPLES))
    for name in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            draw(name, solved(name))
