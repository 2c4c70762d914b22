"""Commuters, against the equations of a metapopulation with residence times, written out for three towns."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fem_epi as fe

TOWNS = ["City", "Suburb", "Village"]
LENGTHS, PEOPLE, BETA = np.array([2.0, 1.0, 0.5]), np.array([5000.0, 2000.0, 500.0]), np.array([2.0, 0.9, 3.0])
COMMUTERS = np.array([[0, 600, 50], [1600, 0, 300], [400, 0, 0]])
EXACT = {"estimate_error": False, "tolerance": 1e-10}
MET = {"of": "I", "per": "hosts", "visits": True}


def islands():
    """Each town is an interval of three nodes, apart from the others."""
    points = np.concatenate([3 * k + length * np.array([0, 0.4, 1]) for k, length in enumerate(LENGTHS)])
    cells = [[3 * k + node, 3 * k + node + 1] for k in range(3) for node in range(2)]
    return fe.Space(
        fe.mesh.Mesh(points[:, None], cells, regions={name: [2 * k, 2 * k + 1] for k, name in enumerate(TOWNS)})
    )


def by_town(values):
    return {"regions": dict(zip(TOWNS, map(float, values), strict=True))}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("visits") / "commuters.csv"
    rows = [f"{TOWNS[i]},{TOWNS[j]},{count}" for (i, j), count in np.ndenumerate(COMMUTERS)]
    path.write_text("\n".join(["from,to,commuters", *rows]), encoding="utf-8")
    return path


def sis(table, share, met=MET, rate="beta*met", data=None, **others):
    keys = {"compartments": ["S", "I"], "infected": ["I"], "density": "people", "diffusion": 0.1, "sums": {"met": met}}
    keys |= {"visits": {"table": table, "share": share}, "flows": {"S -> I": rate, "I -> S": 1}}
    return fe.Compartments(
        data={"people": by_town(PEOPLE / LENGTHS), "beta": by_town(BETA), **(data or {})}, **keys | others
    )


def residence(share):
    """P_ij, the part of its time that a resident of i spends in j, for each of the shares."""
    away = np.multiply.outer(share, COMMUTERS / PEOPLE[:, None])
    return away + np.eye(3) * (1 - away.sum(axis=-1))[..., None]


def force(sick, healthy_share, sick_share, there=1.0, home=BETA):
    healthy, ill = residence(healthy_share), residence(sick_share)
    return home * (healthy @ (there * (sick @ ill) / ((PEOPLE - sick) @ healthy + sick @ ill)))


def next_generation(healthy_share, sick_share, there=1.0, home=BETA):
    healthy = residence(healthy_share)
    return (home * PEOPLE)[:, None] * healthy * there / (PEOPLE @ healthy) @ residence(sick_share).T


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def course(change, start, end):
    return solve_ivp(change, (0, end), start, rtol=1e-10, atol=1e-10, max_step=0.1).y[:, -1]


@pytest.mark.parametrize(("weight", "rate"), [(1, "beta*met"), ("beta", "met")])
def test_the_threshold_and_the_endemic_state_with_transmission_at_home_or_where_people_meet(table, weight, rate):
    places = {"there": BETA, "home": 1.0} if weight == "beta" else {}
    model = sis(table, {"I": 0.2, "default": 0.6}, MET | {"weight": weight}, rate)
    result, matrix = fe.steady(model, islands(), **EXACT), next_generation(0.6, 0.2, **places)
    sick = course(lambda t, sick: force(sick, 0.6, 0.2, **places) * (PEOPLE - sick) - sick, PEOPLE / 10, 60)
    assert result.r0 == pytest.approx(radius(matrix), rel=1e-8)
    assert result.tables["regions"]["I"] == pytest.approx(sick, rel=1e-7)
    assert fe.threshold(model, islands(), **EXACT).growth_rate == pytest.approx(radius(matrix) - 1, rel=1e-8)
    assert not result.warnings


@pytest.mark.parametrize("extinction", [None, 1e-12])
def test_a_run_in_which_the_share_follows_time(table, extinction):
    def change(t, sick):
        return force(sick, 0.5 + 0.4 * np.sin(3 * t), 0.3 * (t < 1.25)) * (PEOPLE - sick) - sick

    model = sis(table, {"S": "0.5 + 0.4*sin(3*t)", "I": "0.3*(t < 1.25)"})
    result = fe.evolve(model, islands(), "0.1*(x > 5)", end_time=3, dt=0.05, extinction=extinction, **EXACT)
    assert result.tables["regions"]["I"] == pytest.approx(course(change, [0, 0, 50], 3), rel=1e-5)
    assert result.series["hosts"] == pytest.approx(PEOPLE.sum(), rel=1e-13)
    assert result.summary["measured_speed"] is None


@pytest.mark.slow
def test_the_threshold_and_the_cycle_of_a_share_that_follows_the_season(table):
    def share(t):
        return 0.5 + 0.5 * np.sin(np.pi * t)

    def multiplier(r0):
        def change(t, flat):
            return ((next_generation(share(t), share(t)) / r0 - np.eye(3)) @ flat.reshape(3, 3)).ravel()

        return radius(course(change, np.eye(3).ravel(), 2).reshape(3, 3))

    result = fe.periodic(sis(table, "0.5 + 0.5*sin(pi*t)", period=2), islands(), dt=0.02, **EXACT)
    sick = course(lambda t, sick: force(sick, share(t), share(t)) * (PEOPLE - sick) - sick, PEOPLE / 2, 30)
    assert result.r0 == pytest.approx(brentq(lambda r0: multiplier(r0) - 1, 1.5, 3, xtol=1e-7), rel=2e-5)
    assert result.series["I"][0] == pytest.approx(sick.sum(), rel=2e-5)


@pytest.mark.parametrize("max_age", [None, 12])
def test_mosquitoes_stay_at_home_and_bite_those_who_are_present(table, max_age):
    vectors, (healthy, ill) = np.array([3000.0, 9000.0, 4000.0]), residence([0.6, 0.2])
    model = sis(
        table,
        {"I": 0.2, "default": 0.6},
        data={"swarms": by_town(vectors / LENGTHS)},
        infected=["I", "Iv"],
        populations={"flies": {"compartments": ["Sv", "Iv"], "density": "swarms", "mortality": 2, "max_age": max_age}},
        sums={"met": MET, "bites": MET | {"of": "Iv"}},
        flows={"S -> I": "3*bites", "I -> S": 1, "Sv -> Iv": "beta*met"},
    )
    present = PEOPLE @ healthy
    to_hosts, to_flies = 3 * PEOPLE[:, None] * healthy / present / 2, (BETA * vectors / present)[:, None] * ill.T
    found = fe.threshold(model, islands(), **EXACT, **({"age_step": 0.02} if max_age else {}))
    assert found.r0 == pytest.approx(radius(to_hosts @ to_flies) ** 0.5, rel=1e-3 if max_age else 1e-8)


def test_per_divides_after_the_kernel_by_those_at_the_place():
    kernel, keys = {"shape": "gaussian", "width": 0.3}, {"compartments": ["S", "I"], "infected": "I", "diffusion": 0.1}

    def state(rate, sums, **age):
        model = fe.Compartments(**keys, density="1 + x", sums=sums, flows={"S -> I": rate, "I -> S": 1}, **age)
        result = fe.steady(model, fe.Space(fe.mesh.interval(2, 0.25)), **EXACT, **({"age_step": 0.25} if age else {}))
        return [result.r0, result.prevalence]

    near = {"of": "I", "kernel": kernel}
    for age in ({}, {"max_age": 4}):
        apart = state("3*near/everyone", {"near": near, "everyone": {"of": "hosts"}}, **age)
        assert state("3*met", {"met": near | {"per": "hosts"}}, **age) == pytest.approx(apart, rel=1e-8)


AGE_STEP, LIFE = 0.02, 2
AGES = (np.arange(round(LIFE / AGE_STEP)) + 0.5) * AGE_STEP
CONTACTS = np.array([[6.0, 2.0], [1.0, 4.0]])


def aged(table, tmp_path, by_contact, **others):
    """The young travel less than the old, and the sick less than the healthy."""
    (tmp_path / "contacts.csv").write_text("age,0-1,1+\n0-1,6,2\n1+,1,4\n", encoding="utf-8")
    data = {"survey": {"table": tmp_path / "contacts.csv", "bands": [0, 1]}} if by_contact else {}
    met = {"of": "I", "contacts": "survey", "visits": True}
    met = met if by_contact else MET | {"weight": "beta*(1 + b) + 2*(a < 1)"}
    share = {"S": "0.2 + 0.3*a", "I": "0.1 + 0.3*(a >= 1)"}
    return sis(table, share, met, "beta*met" if by_contact else "met", data, max_age=LIFE, **others)


def force_by_age(sick, by_contact):
    """From the sick in each step of age and each town. All live to the same age."""
    healthy, ill, is_old = residence(0.2 + 0.3 * AGES), residence(0.1 + 0.3 * (AGES >= 1)), AGES >= 1
    present = np.einsum("ak,akj->aj", sick, ill)
    everyone = present + np.einsum("ak,akj->aj", PEOPLE / len(AGES) - sick, healthy)
    if by_contact:
        shares = np.array([present[band].sum(axis=0) / everyone[band].sum(axis=0) for band in (~is_old, is_old)])
        return BETA * np.einsum("aij,aj->ai", healthy, CONTACTS[1 * is_old] @ shares)
    met = (BETA * ((1 + AGES) @ present) + 2 * ~is_old[:, None] * present.sum(axis=0)) / everyone.sum(axis=0)
    return np.einsum("aij,aj->ai", healthy, met)


def sick_by_age(forces):
    """Exactly, for a force that is constant within each step."""
    share, means = np.zeros(3), []
    for each in forces:
        limit, rate = each / (each + 1), (each + 1) * AGE_STEP
        means.append(limit - (share - limit) * np.expm1(-rate) / rate)
        share = limit + (share - limit) * np.exp(-rate)
    return np.array(means) * PEOPLE / len(AGES)


@pytest.mark.parametrize("by_contact", [False, True])
def test_the_threshold_and_the_endemic_state_with_age(table, tmp_path, by_contact):
    mode = sick = np.ones((len(AGES), 3))
    for _ in range(60):
        mode = sick_by_age(force_by_age(1e-8 * mode / mode.sum(), by_contact))
        sick = sick_by_age(force_by_age(sick, by_contact))
    result = fe.steady(aged(table, tmp_path, by_contact), islands(), age_step=AGE_STEP, **EXACT)
    assert result.r0 == pytest.approx(mode.sum() / 1e-8, rel=3e-4)
    assert result.tables["regions"]["I"] == pytest.approx(sick.sum(axis=0), rel=3e-4)


@pytest.mark.parametrize("by_contact", [False, True])
def test_a_run_with_age_comes_to_the_endemic_state(table, tmp_path, by_contact):
    model = aged(table, tmp_path, by_contact)
    run = fe.evolve(model, islands(), "0.3*(x < 2.5)", end_time=8, dt=0.05, age_step=0.05, **EXACT)
    state = fe.steady(model, islands(), age_step=0.05, **EXACT)
    assert run.tables["regions"]["I"] == pytest.approx(state.tables["regions"]["I"], rel=3e-3)


@pytest.mark.slow
def test_age_that_changes_nothing_leaves_a_seasonal_cycle_and_a_run_as_they_are(table):
    keys, found = {"share": {"I": "0.5 + 0.5*sin(2*pi*t)", "default": "0.8*(t % 1 < 0.5)"}, "period": 1}, []
    keys |= {"met": MET | {"weight": "beta*(2 + cos(2*pi*t))*0.8"}, "rate": "met", "mortality": 2}
    for age, step in (({}, {}), ({"max_age": 5}, {"age_step": 0.05})):
        model = sis(table, **keys, **age)
        cycle = fe.periodic(model, islands(), dt=0.025, **step, **EXACT)
        run = fe.evolve(model, islands(), "0.1*(x > 5)", end_time=1.5, dt=0.0125, **step, **EXACT)
        found.append([cycle.r0, *cycle.tables["regions"]["I"], *run.tables["regions"]["I"]])
    assert found[1] == pytest.approx(found[0], rel=5e-3)


@pytest.mark.parametrize("season", ["1", pytest.param("(1 + 0.5*sin(2*pi*t))", marks=pytest.mark.slow)])
@pytest.mark.parametrize("max_age", [None, 2])
def test_the_derivatives_of_r0_are_its_central_differences(table, max_age, season):
    constants = {"away": 0.4, "stay": 0.2, "slope": 0.1, "jab": 0.7, "width": 0.8}
    steps = ({"age_step": 0.1} if max_age else {}) | ({"dt": 0.02} if season != "1" else {})

    def model(**changes):
        share = {"S": f"away*{season}" + "*(1 - a/4)" * bool(max_age), "I": "stay", "V": 1}
        near = {"weight": "beta + slope*x", "kernel": {"shape": "gaussian", "width": "width", "normalise": True}}
        return sis(
            table,
            share,
            data=constants | changes,
            compartments=["S", "I", "V"],
            density="people*(1 + slope*x)",
            mortality=0.5,
            sums={"met": MET | near, "protected": MET | {"of": "V"}},
            flows={"S -> I": "met*(2 - protected)", "I -> S": 1, "S -> V": "jab*(1 + beta*protected)", "V -> S": 2},
            max_age=max_age,
            period=1 if season != "1" else None,
        )

    # An adjoint over age or season is that of the equations, and differs from the scheme's at second order in the step.
    within = 3e-3 if season != "1" else 1e-3 if max_age else 1e-6
    found = fe.sensitivity(model(), islands(), **steps, **EXACT).summary["derivatives"]
    for name, value in constants.items():
        low, high = (fe.threshold(model(**{name: value + h}), islands(), **steps, **EXACT).r0 for h in (-1e-4, 1e-4))
        assert found[name] == pytest.approx((high - low) / 2e-4, rel=within), name


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"population": 2000}, "visits: the region '(Suburb)' has 533.333 residents, but 1900 commuters"),
        ({"density": "people*(x < 5)"}, "commuters to or from 'Village', where nobody lives"),
        ({"share": "0.4 + x"}, "visits.share: cannot depend on x|unknown name 'x'"),
        ({"share": 1.2}, r"visits.share: .* must lie in \[0, 1\]"),
        ({"share": "1 + sin(2*pi*t)", "period": 1}, r"visits.share: .* must lie in \[0, 1\]"),
        ({"share": {"I": 0.1}}, "visits.share: has no value for 'S'"),
        ({"met": MET | {"per": "host"}}, "sums.met.per: 'host' is not a compartment; did you mean 'hosts'"),
        ({"met": MET | {"visits": "yes"}}, "sums.met.visits: must be true or false"),
        ({"met": MET | {"weight": "exp(-x*b)"}, "max_age": 1}, "sums.met.weight: follows both age and place"),
    ],
)
def test_what_cannot_be_is_refused_by_name(table, changes, cause):
    with pytest.raises(fe.InputError, match=cause):
        fe.threshold(sis(table, **{"share": 0.4} | changes), islands())


@pytest.mark.parametrize("max_age", [None, 5])
@pytest.mark.parametrize("space", [None, fe.Space(fe.mesh.interval(1, 0.5))])
def test_visits_need_regions(table, space, max_age):
    with pytest.raises(
        fe.InputError, match="parameters.visits: goes between regions|mesh: is missing.*parameters.visits"
    ):
        fe.steady(sis(table, 0.4, rate="2*met", density=None, max_age=max_age), space)


def test_commuters_without_a_sum_for_them_or_the_reverse_are_warned_of(table):
    assert "parameters.visits has no effect" in sis(table, 0.4, {"of": "I", "per": "hosts"}).notes()[0]
    assert "parameters.sums.met.visits has no effect" in sis(table, 0.4, visits=None).notes()[0]


def test_a_stored_result_has_its_table_and_knows_when_that_has_changed(table, tmp_path):
    (path := tmp_path / "commuters.csv").write_bytes(table.read_bytes())
    first = fe.threshold(sis(path, 0.4), islands(), out=tmp_path / "run", **EXACT)
    path.write_text(path.read_text(encoding="utf-8").replace("1600", "100"), encoding="utf-8")
    with pytest.raises(fe.InputError, match="parameters.visits"):
        fe.threshold(sis(path, 0.4), islands(), out=tmp_path / "run", resume=True, **EXACT)
    assert fe.run(tmp_path / "run" / "case.toml").r0 == pytest.approx(first.r0, rel=1e-9)


def test_commuters_whom_no_sum_concerns_are_named(table):
    def notes(**others):
        dogs = {"compartments": ["D"], "visits": {"table": table, "share": 0.2}}
        return [each for each in sis(table, 0.4, populations={"dogs": dogs}, **others).notes() if "no effect" in each]

    assert [each.split()[0] for each in notes()] == ["parameters.populations.dogs.visits"]
    assert not notes(met=MET | {"per": "dogs"})
    assert not notes(flows={"S -> I": "beta*met", "D -> death": "met"})


@pytest.mark.slow
def test_a_run_follows_commuters_whose_share_has_a_season(table):
    def change(t, sick):
        share = 0.3 + 0.2 * np.cos(2 * np.pi * t)
        return force(sick, share, share) * (PEOPLE - sick) - sick

    model, seeds = sis(table, "0.3 + 0.2*cos(2*pi*t)", period=1), np.array([0.1, 0, 0])
    run = fe.evolve(model, islands(), {"I": by_town(seeds)}, end_time=2, dt=1 / 32, estimate_error=False)
    assert run.tables["regions"]["I"] == pytest.approx(course(change, seeds * PEOPLE, 2), rel=1e-3)
