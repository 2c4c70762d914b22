"""Nothing of the user's is lost, and no two runs are mixed."""

import contextlib
import errno
import fcntl
import json
import os
import pickle
import shutil
import socket
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, SIR, VERTICAL, command, line, sis, square, summary, write_case
from scipy.interpolate import CubicSpline, interp1d

import fem_epi as fe
from fem_epi.results import lock
from fem_epi.results.folder import Folder
from fem_epi.results.store import read_arrays

EVOLVE = {"task": "evolve", "initial": {"prevalence": 0.1}, "numerics": {"end_time": 1}}
LINE = {"shape": "interval", "length": 1, "size": 0.25}


def released(name):
    return Path(shutil.copytree(ROOT / "tests" / "saved" / "format_1" / name, name))


@pytest.mark.slow
@pytest.mark.parametrize("first_release", [False, True])
def test_a_copy_without_hidden_files_keeps_the_users_own(first_release):
    case = write_case(mesh=LINE, output={"pictures": True})
    assert command("run", case, "--out", "out").code == 0
    shutil.copytree("out", "copy", ignore=shutil.ignore_patterns(".*", "contents.json" * first_release))
    theirs = [
        Path("copy", name) for name in ("pictures/mine.png", "pictures/map.pdf", "inputs/a.csv", "age_grid/a.vtu")
    ]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    for flag in ("--resume", "--overwrite"):
        run = command("run", case, "--out", "copy", flag)
        assert run.code == 0 and "could not be drawn" not in run.out
    assert all(path.read_text() == "mine" for path in theirs)


def test_overwriting_spares_the_result_that_the_run_starts_from():
    case = write_case(**EVOLVE)
    before = fe.run(case, out="out").state
    with pytest.raises(fe.InputError, match="holds the result that this starts from"):
        fe.evolve(sis(), square(), Path("out"), dt=0.1, end_time=1, out="out", overwrite=True)
    np.testing.assert_equal(fe.load("out").state, before)


@pytest.mark.parametrize("lost", ["fields.pvd", "fields", "fields/step_00000003.vtu", "settings.json"])
@pytest.mark.parametrize("end", [1, 2])
def test_a_run_in_time_that_lacks_what_cannot_be_rebuilt_is_refused(lost, end):
    case = write_case(**EVOLVE)
    fe.run(case, out="out")
    shutil.move(Path("out", lost), "elsewhere")
    before = sorted(Path("out").rglob("*"))
    run = command("run", case, "--out", "out", "--resume", "--set", f"end_time={end}")
    assert run.code == 2 and lost in run.err and "is missing" in run.err
    assert sorted(Path("out").rglob("*")) == before


@pytest.mark.parametrize(
    ("sections", "lost"), [(EVOLVE, "state.npz"), (EVOLVE, "series.csv"), ({}, "fields"), ({}, "fields.pvd")]
)
def test_what_can_be_rebuilt_is(sections, lost):
    case = write_case(**sections)
    whole = fe.run(case)
    whole.save("out", pictures=False)
    shutil.move(Path("out", lost), "elsewhere")
    assert command("run", case, "--out", "out", "--resume").code == 0
    again = fe.load("out")
    np.testing.assert_equal((again.state, again.tables, again.fields), (whole.state, whole.tables, whole.fields))


@pytest.mark.parametrize("name", ["summary.json", "settings.json"])
def test_a_file_with_nothing_but_its_format_is_damaged(name):
    fe.run(write_case(), out="out")
    Path("out", name).write_text('{"format": 1}')
    run = command("run", "case.toml", "--out", "out", "--resume")
    assert run.code == 2 and f"{name} is damaged" in run.err


@pytest.mark.parametrize("name", ["checkpoint.npz", "state.npz", "mesh.npz"])
def test_the_arrays_of_another_run_are_refused_though_they_fit(name):
    case = write_case(**EVOLVE)
    fe.run(case, out="out")
    fe.run(case, {"recovery": 1}, out="other")
    shutil.copy(Path("other", name), "out")
    with pytest.raises(fe.InputError, match=f"{name} is from another run"):
        fe.run(case, out="out", resume=True)


@pytest.mark.parametrize("name", ["checkpoint.npz", "state.npz", "mesh.npz"])
def test_so_are_those_of_the_first_release_that_do_not_fit(name):
    fe.evolve(fe.VerticalSI(**VERTICAL), line(1, 0.1), 0.1, dt=0.25, end_time=0.5, out="other", pictures=False)
    np.savez(released("kim") / name, **read_arrays(Path("other", name)))
    with pytest.raises(fe.InputError, match=f"{name} is from another run"):
        fe.run("kim/case.toml", {"end_time": 1 if name == "checkpoint.npz" else 0.5}, out="kim", resume=True)


def test_a_key_that_is_newer_than_the_saved_run_must_have_its_default():
    case = released("environment") / "case.toml"
    with pytest.raises(fe.InputError, match="numerics.extinction: differs"):
        fe.run(case, {"extinction": 0.1, "end_time": 1}, out="environment", resume=True)
    free = {"estimate_error": False, "units": {"time": "years"}, "checkpoint_seconds": 1}
    assert fe.run(case, free, out="environment", resume=True).units == summary("environment")["units"] == free["units"]


def test_barriers_are_part_of_a_run():
    def run(permeability, **handling):
        space = fe.Space(fe.mesh.interval(4, 0.5), barriers=[{"line": 1.2, "permeability": permeability}])
        return fe.evolve(fe.VerticalSI(**VERTICAL), space, "x < 1", dt=0.1, end_time=0.2, out="out", **handling)

    assert run(0.1, pictures=False).seconds == run(0.1, pictures=False, resume=True).seconds
    landmarks = pickle.loads(pickle.dumps(fe.load(fe.load("out").save("again", pictures=False))))._landmarks()
    np.testing.assert_equal(landmarks, run(0.1, pictures=False, overwrite=True)._landmarks() or None)
    assert "permeability = 0.1" in Path("out/case.toml").read_text()
    with pytest.raises(fe.InputError, match="mesh.barriers: differs"):
        run(0.2, resume=True)


def test_a_function_is_known_by_its_values():
    def run(rate, **handling):
        return fe.threshold(sis(transmission=rate), square(), dt=0.1, out="out", pictures=False, **handling)

    def spline(values):
        curve = CubicSpline([0, 0.5, 1], values)
        return lambda a: curve(a)

    first = run(spline([2, 2, 2]))
    assert run(spline([2, 2, 2]), resume=True).seconds == run(lambda a: 2 + 0 * a, resume=True).seconds == first.seconds
    for other in (spline([1, 1, 1]), spline([2, 2, 2.000001]), lambda a: 2 + (abs(a - 0.3) < 1e-3)):
        with pytest.raises(fe.InputError, match="parameters.transmission: differs"):
            run(other, resume=True)


def test_also_in_a_list_a_reaction_or_an_initial_value():
    def curve(height):
        inner = interp1d([0, 10], [0, height])
        return lambda v: inner(v)

    def groups(f, **handling):
        model = fe.InfectionAge(**SIR | {"max_age": 2, "transmission": [[1, lambda a: f(a)], [1, 1]]})
        return fe.threshold(model, out="groups", pictures=False, **handling)

    def evolved(reaction, start, **handling):
        model = fe.ReactionDiffusion(diffusion={"u": 1}, reactions={"u": lambda u: reaction(u) - u * u}, infected="u")
        return fe.evolve(
            model, line(1, 0.5), lambda x: start(x), dt=0.1, end_time=0.2, out="u", pictures=False, **handling
        )

    groups(curve(1))
    evolved(curve(1), curve(1))
    assert groups(curve(1), resume=True).status == evolved(curve(1), curve(1), resume=True).status == "done"
    for key, call in (
        ("parameters.transmission", lambda: groups(curve(2), resume=True)),
        ("parameters.reactions", lambda: evolved(curve(2), curve(1), resume=True)),
        ("initial.u", lambda: evolved(curve(1), curve(2), resume=True)),
    ):
        with pytest.raises(fe.InputError, match=f"{key}: differs"):
            call()


def test_a_function_of_time_may_grow_after_the_saved_end_but_not_change_before():
    def run(values, **handling):
        curve = interp1d(range(len(values)), values, fill_value="extrapolate")
        model = sis(transmission=lambda t: curve(t))
        return fe.evolve(model, square(), 0.1, dt=0.1, end_time=len(values) - 1, pictures=False, **handling)

    run([1, 2], out="out")
    assert run([1, 2, 5], out="out", resume=True).prevalence == pytest.approx(run([1, 2, 5]).prevalence, rel=1e-12)
    with pytest.raises(fe.InputError, match="differs"):
        run([1, 2, 4, 5], out="out", resume=True)


def test_a_function_that_the_first_release_knew_by_its_code_resumes_with_a_warning():
    def run(**handling):
        return fe.threshold(sis(transmission=lambda a: 2 * a), square(), dt=0.1, out="out", pictures=False, **handling)

    run()
    assert not any("compared" in text for text in run(resume=True).warnings)
    saved = json.loads(Path("out/settings.json").read_text())
    saved["settings"]["parameters.transmission"] = saved["settings"]["parameters.transmission"]["code"]
    Path("out/settings.json").write_text(json.dumps(saved))
    assert "values could not be compared" in run(resume=True).warnings[-1]


def test_runs_that_come_just_before_and_after_the_lock_is_removed_do_not_share_it(monkeypatch):
    Path("out").mkdir()
    unlink, holders = Path.unlink, []

    def come():
        with contextlib.suppress(fe.InputError):
            holders.append(Folder("out").__enter__())

    def between_runs(path, **options):
        monkeypatch.setattr(Path, "unlink", unlink)
        come()
        unlink(path, **options)
        come()

    with Folder("out"):
        monkeypatch.setattr(Path, "unlink", between_runs)
    assert len(holders) == 1
    holders[0].__exit__(None, None, None)


def test_a_run_that_opened_the_lock_as_it_was_released_does_not_share_it(monkeypatch):
    Path("out").mkdir()
    first, third, flock = Folder("out").__enter__(), Folder("out"), fcntl.flock

    def late(descriptor, flags):
        monkeypatch.setattr(fcntl, "flock", flock)
        first.__exit__(None, None, None)
        third.__enter__()
        flock(descriptor, flags)

    monkeypatch.setattr(fcntl, "flock", late)
    with pytest.raises(fe.InputError, match="another run"), Folder("out"):
        pass
    third.__exit__(None, None, None)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_second_run_is_kept_out_and_a_dead_one_is_not_in_the_way(monkeypatch, code):
    def missing(descriptor, flags):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", missing)
    with Folder("out"), pytest.raises(fe.InputError, match="another run"), Folder("out"):
        pass
    Path("out").mkdir()
    Path("out", lock.LOCK).touch()
    Path("out", f"{lock.LOCK}-dead").write_text(json.dumps([socket.gethostname(), 2**22 + 1]))
    (remote := Path("out", f"{lock.LOCK}-remote")).write_text('["another host", 1]')
    with pytest.raises(fe.InputError, match="another run"), Folder("out"):
        pass
    os.utime(remote, (0, 0))
    with Folder("out"):
        pass
    assert not list(Path("out").iterdir())


def test_any_table_is_saved_and_loaded_with_its_text():
    result = fe.threshold(fe.VerticalSI(**VERTICAL))
    result.tables["districts"] = {
        "code": np.array(["007", "1e3"]),
        "name": np.array(["=A, b", "Zürich"]),
        "r0": [1, np.nan],
    }
    result.save("out", pictures=False)
    Path("out/mine.csv").write_text("not,a\ntable")
    np.testing.assert_equal(fe.load("out").tables, result.tables)


@pytest.mark.parametrize("out", [None, "out"])
def test_a_result_can_be_pickled(out):
    model, space = sis(transmission=lambda a: 1 + a), fe.Space(fe.mesh.disc(1, 0.5))
    result = fe.evolve(model, space, 0.1, dt=0.1, end_time=1, out=out, pictures=False)
    for each in (result, fe.load(result.save("saved", pictures=False))):
        back = pickle.loads(pickle.dumps(each))
        np.testing.assert_equal((back.summary, back.state, back.fields), (each.summary, each.state, each.fields))
        back.save("back", pictures=False, overwrite=True)
        assert fe.evolve(model, space, 0.1, dt=0.1, end_time=2, out="back", resume=True, pictures=False).steps == 20


def test_a_run_on_the_mesh_of_all_borders_goes_on_with_it():
    rings = [[0, 0], [4, 0], [4, 2], [0, 2], [0, 0]], [[0, 2], [4, 2], [4, 2.01], [0, 2.01], [0, 2]]
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        for name, ring in zip("ab", rings, strict=True)
    ]
    Path("two.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    case = write_case(**EVOLVE, mesh={"outline": "two.geojson", "size": 1, "projected": True})
    first = fe.run(case, {"all_borders": True}, out="out")
    assert fe.run(case, {"end_time": 1.5}, out="out", resume=True).nodes == first.nodes != fe.run(case).nodes


@pytest.mark.parametrize("kind", ["raster", "field"])
def test_an_inline_map_is_known_by_its_values(kind):
    def run(value, name, **handling):
        mesh = fe.mesh.rectangle(1, 1, 0.5)
        mesh = fe.mesh.Mesh(
            mesh.points, mesh.cells, point_data={"cure": np.full(len(mesh.points), value)}, crs="EPSG:3035"
        )
        Path(name).write_text(f"ncols 1\nnrows 1\nxllcorner -1\nyllcorner -1\ncellsize 3\n{value}\n")
        recovery = {"raster": name, "crs": "EPSG:3035"} if kind == "raster" else {"field": "cure"}
        return fe.evolve(
            sis(recovery=recovery), fe.Space(mesh), 0.1, dt=0.1, end_time=0.2, out="out", pictures=False, **handling
        )

    assert run(1.0, "a.asc").seconds == run(1.0, "moved.asc", resume=True).seconds
    assert fe.load("out").mesh.crs == "EPSG:3035" and fe.run("out/case.toml").prevalence == summary("out")["prevalence"]
    with pytest.raises(fe.InputError, match="parameters.recovery.*differs"):
        run(2.0, "a.asc", resume=True)
