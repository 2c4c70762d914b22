"""Observed orders and extrapolated values for the second-order scheme on a square."""

import fem_epi as fe

model = fe.AgeSIS(
    max_age=1,
    diffusion=0.05,
    mortality="1 + a",
    fertility="10*a*(1 - a)",
    transmission="(1 + a)*(1 + x)",
    recovery=0.3,
    vertical_transmission=0.5,
)


def main(out="results/convergence_study", levels=4):
    space = fe.Space(fe.mesh.rectangle(1, 1, size=1 / 8), "dirichlet")
    study = fe.converge(
        fe.steady, model, space, dt=1 / 20, scheme="second-order", levels=levels, out=out, overwrite=True
    )
    print(study)
    return study


if __name__ == "__main__":
    main()
