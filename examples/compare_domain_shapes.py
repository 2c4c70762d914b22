"""Three habitats of one area and one population, with a hostile edge.

A longer edge loses more hosts, so they must breed faster; and it crowds the rest into the middle.
"""

import math

import fem_epi as fe

model = fe.AgeSIS(
    max_age=1,
    diffusion=0.02,
    mortality="1/(1 - a)",
    fertility="10*a*(1 - a)",
    transmission="0.8 + a",
    vertical_transmission=0.5,
)


def main(size=0.02, **options):
    shapes = {
        "disc": fe.mesh.disc(radius=1 / math.sqrt(math.pi), size=size),
        "square": fe.mesh.rectangle(1, 1, size),
        "strip": fe.mesh.rectangle(2.5, 0.4, size),
    }
    states = {name: fe.steady(model, fe.Space(mesh, "dirichlet"), **options) for name, mesh in shapes.items()}
    print("shape   fertility scale      r0   prevalence")
    for name, state in states.items():
        print(f"{name:<8}{state.fertility_scale:>15.4f}{state.r0:>8.4f}{state.prevalence:>13.4f}")
    return states


if __name__ == "__main__":
    main()
