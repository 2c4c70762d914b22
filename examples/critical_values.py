"""How far transmission must fall to end an endemic, and the smallest habitat that keeps one."""

import math

import fem_epi as fe

model = fe.AgeSIS(
    data={"control": 1},
    max_age=1,
    diffusion=0.1,
    mortality="1/(1 - a)",
    fertility="10*a*(1 - a)",
    transmission="control*1.5*(1 + a)",
    vertical_transmission=0.5,
    population=math.pi,
)


def main(rings=20, **options):
    def on_disc(radius):
        """The edge leaks, and the mean density stays 1. A small habitat fills evenly; a large one has a core."""
        space = fe.Space(fe.mesh.disc(radius, radius / rings), {"robin": 0.2})
        stocked = model.replace(population=space.mesh.area, data={"control": 0.5})
        return fe.threshold(stocked, space, estimate_error=False, **options)

    unit = fe.Space(fe.mesh.disc(1, 1 / rings), {"robin": 0.2})
    control = fe.critical(fe.threshold, model, unit, key="control", between=(0.1, 1), **options)
    radius = fe.critical(on_disc, between=(0.05, 3), precision=1e-4)
    print(f"On the unit disc, transmission must fall by {1 - control:.1%}.")
    print(f"With it halved, the disease persists on discs of radius above {radius:.3f}.")
    return control, radius


if __name__ == "__main__":
    main()
