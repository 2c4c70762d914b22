"""A model of one's own: rabies in foxes, where only the rabid wander.

It is in the manner of Murray, Stanley and Brown (Proc. R. Soc. B 229, 1986). The rates are for illustration.
"""

import fem_epi as fe

rabies = fe.ReactionDiffusion(
    data={"birth": 1, "death": 0.5, "capacity": 2, "beta": 80, "onset": 13, "rabies_death": 73},
    diffusion={"susceptible": 0, "incubating": 0, "rabid": 200},
    terms={
        "loss": "death + (birth - death)*(susceptible + incubating + rabid)/capacity",
        "bites": "beta*susceptible*rabid",
    },
    reactions={
        "susceptible": "(birth - loss)*susceptible - bites",
        "incubating": "bites - (onset + loss)*incubating",
        "rabid": "onset*incubating - (rabies_death + loss)*rabid",
    },
    infected=["rabid", "incubating"],
    ahead={"susceptible": "capacity"},
    incidence={"incubating": "bites"},
)


def main(out="results/rabies_front", size=0.25, years=6):
    units = {"time": "years", "length": "km", "hosts": "foxes"}
    print(fe.threshold(rabies, units=units))
    space = fe.Space(fe.mesh.interval(length=80 * years, size=size))
    start = {"rabid": "0.01*(x < 2)"}
    run = fe.evolve(rabies, space, start, dt=size / 100, end_time=years, units=units, out=out, overwrite=True)
    print(run)
    return run


if __name__ == "__main__":
    main()
