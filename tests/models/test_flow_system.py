"""Populations and stays are read rightly, and a slip in them is refused by its name."""

import numpy as np
import pytest

import fem_epi as fe

SEIR = {"compartments": ["S", "E", "I", "R"], "infected": ["E", "I"], "diffusion": 1}
FLOWS = {"S -> E": "3*I/hosts", "E -> I": 2, "I -> R": 1}
FLIES = {"compartments": ["Sv", "Iv"], "mortality": 10}


def seir(flows=(), **more):
    return fe.Compartments(**SEIR | {"flows": FLOWS | dict(flows)} | more)


def stay(**entry):
    return {"flows": {"E -> I": entry}}


def flies(flows=(), **keys):
    return {"populations": {"flies": FLIES | keys}, "flows": flows}


SLIPS = [
    (stay(mean=2), "E -> I: needs just one of shape and sd"),
    (stay(mean=2, shape=2, sd=1), "E -> I: needs just one of shape and sd"),
    (stay(shape=2), "E -> I: has no mean"),
    (stay(mean=2, shap=2), "did you mean 'shape'"),
    (stay(mean=0, shape=2), "E -> I.mean: is 0, but must be positive"),
    (stay(mean="2 - t", shape=2) | {"period": 3}, "E -> I.mean: is negative"),
    (stay(mean="-1 + 0*t", shape=2), r"E -> I.mean: is negative \(-1\)"),
    (stay(mean="t > 1", shape=2) | {"period": 3}, "E -> I.mean: is 0 at some place or time"),
    ({"flows": {"E -> I": {"after": 2}, "E -> S": "1 - since"}}, "E -> S: is negative .* at since = 1"),
    ({"flows": {"E -> I": {"after": 2}, "E -> S": "I*(1 - since)"}}, "E -> S: is negative at since = 1"),
    (flies() | {"max_age": 9, "pulses": [{"flow": "Sv -> death", "share": 1, "age": 1}]}, "the flies do not have"),
    (stay(mean=2, shape=0.5), "E -> I.shape: is 0.5, but a shape must be at least 1"),
    (stay(mean=2, sd=4), r"E -> I.sd: gives the shape \(mean/sd\)² = 0.25"),
    (stay(mean=2, shape=500), "the limit is 100.*after"),
    (stay(mean="2 + x", sd=1), "E -> I: has a mean that varies, so it needs a shape"),
    (stay(mean="2 + I", shape=1), "E -> I.mean: unknown name 'I'"),
    (stay(after=2, mean=2), "E -> I: has after.*keep one kind"),
    (stay(after=-1), "E -> I.after: is -1"),
    (stay(after="1 + t"), "E -> I.after: must be a number"),
    (stay(after=2) | {"max_age": 9}, "E -> I: is a fixed stay, which the hosts cannot have.*gamma"),
    (stay(after=2, share=0.9), "E -> I.share: the shares .* add up to 0.9,"),
    (stay(share=1), "E -> I: has a share, but no stay"),
    ({"flows": {"E -> I": {"after": 2}, "E -> R": {"after": 2}}}, "E -> I: is one of several.*give each a share"),
    ({"flows": {"E -> I": {"after": 2, "share": 0.5}, "E -> R": {"after": 3, "share": 0.5}}}, "E -> R: is another"),
    ({"flows": {"I -> R": "since"}}, "I -> R: uses since, the time since entry, which I does not have"),
    ({"flows": {"E -> I": {"after": 2}, "I -> R": "since"}}, "I -> R: uses since.* which I does not have"),
    (stay(after=2) | {"mortality": "since"}, "mortality: uses since.* which S does not have"),
    (stay(after=2) | {"sums": {"n": {"of": ["E", "I"], "weight": "since"}}}, "n.weight: uses since.* which I"),
    (flies(compartments=["S"]), "flies.compartments: has 'S', as the hosts do"),
    (flies(flows={"Sv -> Iv": "I"}) | {"max_age": 9}, "Sv -> Iv: cannot depend on I, which is a density at one age"),
    (flies(flows={"S -> R": "flies"}, max_age=1), "S -> R: cannot depend on flies.*declare a sum"),
    (flies(flows={"Sv -> Iv": "a"}) | {"max_age": 9}, "Sv -> Iv: cannot depend on a"),
    (
        flies(flows={"Sv -> Iv": "n"}) | {"max_age": 9, "sums": {"n": {"of": "I", "weight": "a"}}},
        "Sv -> Iv: uses the sum 'n'.*the flies have no age",
    ),
    (flies(mortality={"S": 1}), "flies.mortality: has 'S', which is one of the hosts"),
    (flies(infected=["Iv"]), "flies.*infected"),
    (flies() | {"infected": ["I", "Sv"]}, "infected: has 'Sv', which flies start in"),
    (flies(population=9) | {"infected": ["I", "Sv", "Iv"]}, "flies.population: .*start empty"),
    ({"populations": {"hosts": FLIES}}, "populations.hosts: are declared at the top"),
    ({"populations": {"R": FLIES}}, "'R' means something else"),
    ({"populations": {"flies": {"mortality": 1}}}, "flies.compartments: is missing"),
]


@pytest.mark.parametrize(("change", "message"), SLIPS)
def test_a_slip_is_refused_by_its_name(change, message):
    with pytest.raises(fe.InputError, match=message):
        seir(**change)


@pytest.mark.parametrize("shape", [1, 1.001, 1.5, 2.999, 3, 3.009, 3.011, 4 + 1e-7, 7.25, (3 / 3**0.5) ** 2])
def test_the_stages_have_the_mean_and_the_variance_of_the_gamma_distribution(shape):
    """The moments of a phase-type distribution, from the matrix of the flows among the stages."""
    system = seir({"E -> I": {"mean": 1, "shape": shape}}).system
    stages, losses = system.stages["E"], np.zeros((len(system.stages["E"]),) * 2)
    for flow in (each for each in system.transitions if each.source in stages):
        losses[(row := stages.index(flow.source)), row] += flow.rate.constant
        if flow.target in stages:
            losses[row, stages.index(flow.target)] -= flow.rate.constant
    times = np.linalg.inv(losses)
    assert len(stages) == np.ceil(shape - 1e-12)
    assert (times[0].sum(), 2 * (times @ times)[0].sum() - 1) == pytest.approx((1, 1 / shape), rel=1e-11)
    assert losses.max() < 201 * shape


def test_a_gamma_stay_gives_the_r0_of_its_laplace_transform():
    """Of those infected, (1 + 0.1*2/3)^-3 outlive the latent period, and four in five of them fall ill."""
    ends = {"E -> I": {"mean": "days", "shape": 3, "share": 0.8}, "E -> R": {"share": "1 - 0.8"}}
    model = seir(ends, mortality=0.1, data={"days": 2})
    assert fe.threshold(model).r0 == pytest.approx(0.8 * (1 + 0.2 / 3) ** -3 * 3 / 1.1, rel=1e-9)


@pytest.mark.parametrize("mean", ["2 + t", lambda t: 2 + t, "warm"])
def test_a_mean_that_varies_scales_all_the_stages(mean):
    system = seir({"E -> I": {"mean": mean, "shape": 4}}, terms={"warm": "2 + t"}).system
    rates = [each.rate(t=6.0).item() for each in system.transitions if each.source in system.stages["E"]]
    assert rates == pytest.approx([0.5] * 4)


def test_since_is_the_age_in_a_clock_unless_the_case_declares_it():
    clocked = {"E -> I": {"after": 2}, "E -> R": "3*late"}
    system = seir(clocked, terms={"late": "since^2"}, sums={"n": {"of": "E", "weight": lambda since: since}}).system
    assert system.transitions[-1].rate(a=2.0).item() == 12
    assert system.integrals["n"].weight(b=1.5).item() == 1.5
    assert (
        seir({"E -> I": {"after": 2}, "I -> R": "since"}, data={"since": 4}).system.transitions[-1].rate.constant == 4
    )


def test_a_population_inherits_nothing():
    system = seir(**flies(), mortality=2, density="1 + x", max_age=5, sums={"all": {"of": "flies"}}).system
    own = system.populations["flies"]
    assert (own.max_age, own.density, system.diffusions["Sv"].constant) == (None, None, 0)
    assert system.integrals["all"].of == ("Sv", "Iv")
    assert system.symbols["hosts"].symbols == {"S", "E", "I", "R"}


def test_movement_and_bands_that_cannot_act_are_named():
    line = fe.mesh.interval(1, 0.5)
    space = fe.Space(line, {"left": {"flies": "dirichlet", "E": "dirichlet"}})
    with pytest.warns(fe.ResultWarning):
        idle = fe.threshold(seir(**flies({"E -> I": {"after": 1}})), space, dt=0.25, age_bands=2, estimate_error=False)
        mixed = fe.steady(seir(drift={"S": 1, "I": 2}, mortality=1, **flies(diffusion=1)))
    assert sorted(each for each in idle.warnings if "no effect" in each) == [
        "mesh.boundary.left has no effect on flies, which has neither diffusion nor drift",
        "output.age_bands has no effect on threshold of compartments",
    ]
    keys = [each.split()[-4] for each in mixed.warnings if "one well-mixed place" in each]
    assert sorted(keys) == ["parameters.diffusion", "parameters.drift", "parameters.populations.flies.diffusion"]
