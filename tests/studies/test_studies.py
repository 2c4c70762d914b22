"""Convergence studies, sweeps and critical values."""

import csv
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from closed_forms import SMOOTH, exact_scale, exact_steady_prevalence
from helpers import ENVIRONMENT, SIR, VERTICAL, command, line, sis, square, write_case
from matplotlib import pyplot

import fem_epi as fe


def rows(folder):
    return list(csv.DictReader(Path(folder, "sweep.csv").read_text().splitlines()))


@pytest.mark.parametrize(("scheme", "order"), [("kim", 1), ("second-order", 2)])
def test_extrapolation_finds_the_continuous_solution_and_the_true_error(scheme, order):
    found = fe.converge(fe.steady, sis(**SMOOTH), line(1, 0.5), dt=1 / 40, scheme=scheme).figures["prevalence"]
    error = abs(found["dt"]["values"][0] - exact_steady_prevalence())
    assert found["dt"]["order"] == pytest.approx(order, abs=0.15) and found["mesh"]["error"] == 0
    assert found["error"] == pytest.approx(error, rel=0.1)
    assert abs(found["extrapolated"] - exact_steady_prevalence()) < 0.02 * error


def test_the_converge_command():
    mesh = {"shape": "interval", "length": 1, "size": 0.125, "boundary": "dirichlet"}
    case = write_case(
        task="threshold",
        mesh=mesh,
        parameters=SMOOTH,
        numerics={"scheme": "second-order", "dt": 0.05},
        output={"pictures": True},
    )
    run = command("converge", case, "--out", "out")
    scale = json.loads(Path("out/converge.json").read_text())["figures"]["fertility_scale"]
    assert run.code == 0 and "extrapolated" in run.out and Path("out/converge.png").exists()
    assert scale["mesh"]["order"] == pytest.approx(2, abs=0.15)
    assert scale["extrapolated"] == pytest.approx(exact_scale(0.03 * np.pi**2), rel=2e-5)


def test_a_study_that_is_too_coarse_says_so():
    study = fe.converge(fe.steady, sis(transmission="9*sin(20*x)^2"), line(1, 0.25), dt=0.5)
    assert sum("not yet in the asymptotic range" in text for text in study.warnings) == 2


@pytest.mark.slow
def test_a_sweep_over_meshes_and_rates_with_failed_points_and_a_resume():
    for name, mesh in (("=small.msh", fe.mesh.disc(0.5, 0.2)), ("large.vtu", fe.mesh.disc(0.8, 0.2))):
        fe.mesh.write(mesh, name)
    words = [
        "sweep",
        write_case(output={"pictures": True}),
        "--out",
        "out",
        "--vary",
        "mesh.file==small.msh,large.vtu,none.msh",
    ]
    assert command(*words, "--vary", "parameters.transmission=-1,max(a, 0.5)").code == 0
    first = rows("out")
    assert [row["status"] for row in first] == ["failed", "done", "failed", "done", "failed", "failed"]
    assert (
        first[0]["mesh.file"] == "'=small.msh" and "negative" in first[0]["reason"] and "none.msh" in first[5]["reason"]
    )
    alone = fe.run("case.toml", {"mesh.file": "large.vtu", "transmission": "max(a, 0.5)"})
    assert float(first[3]["r0"]) == alone.r0 and Path("out/sweep.png").exists()
    assert command(*words, "--vary", "parameters.transmission=2,max(a, 0.5)", "--resume").code == 0
    assert [row["seconds"] for row in rows("out")[1:4:2]] == [row["seconds"] for row in first[1:4:2]]
    assert (
        "numerics.dt"
        in command(*words, "--vary", "parameters.transmission=2", "--resume", "--set", "numerics.dt=0.2").err
    )


@pytest.mark.parametrize("vary", ["parameters.transmision=1,2", "numerics.dt=1:2:0", "numerics.dt=1,,2", "numerics.dt"])
def test_bad_sweeps_are_refused_before_any_work(vary):
    assert command("sweep", write_case(), "--vary", vary).code == 2 and not Path("results").exists()


def test_a_sweep_from_python_draws_the_threshold():
    table = fe.sweep(
        fe.threshold, fe.InfectionAge(**SIR), vary={"transmission": np.linspace(0.5, 3, 4), "recovery": [1, 1.5, 2.2]}
    )
    np.testing.assert_allclose(table["r0"], np.linspace(0.5, 3, 4)[:, None] / [1, 1.5, 2.2])
    figure = table.plot()
    contour = figure.axes[0].collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(contour[:, 0], contour[:, 1], rtol=0.05)
    pyplot.close(figure)


@pytest.mark.slow
def test_a_point_that_kills_its_process_is_one_failed_row():
    def fatal(a):
        os.kill(os.getpid(), signal.SIGKILL)

    table = fe.sweep(
        fe.threshold, fe.InfectionAge(**SIR), vary={"transmission": [2, fatal, lambda a: 3 + 0 * a, 4]}, workers=2
    )
    np.testing.assert_allclose(table["r0"], [2, np.nan, 3, 4])
    assert "died" in table.rows[1]["reason"]


@pytest.mark.slow
def test_on_a_cluster_with_no_shared_files_and_a_worker_killed_midway(tmp_path):
    from distributed import Client, LocalCluster

    Path("life.csv").write_text("age,cures\n0+,1\n")
    (elsewhere := tmp_path / "elsewhere").mkdir()

    def slow(a):
        import os
        import time

        Path(f"busy-{os.getpid()}").write_text(os.environ["FEM_EPI_THREADS"])
        time.sleep(0.01)
        return 3 + 0 * a

    def kill_one_at_work(worker):
        while not (elsewhere / f"busy-{worker.pid}").exists() and worker.poll() is None:
            time.sleep(0.01)
        Path(tmp_path, "life.csv").unlink()
        worker.kill()

    model = fe.InfectionAge(
        **SIR | {"max_age": 40, "transmission": slow, "recovery": {"table": "life.csv", "column": "cures"}}
    )
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", processes=True) as cluster:
        words = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--nthreads=1",
            "--no-nanny",
        ]
        words += ["--no-dashboard", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
        workers = [subprocess.Popen(words, cwd=elsewhere, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with Client(cluster) as client:
                client.wait_for_workers(2, timeout=120)
            threading.Thread(target=kill_one_at_work, args=workers[:1], daemon=True).start()
            table = fe.sweep(
                fe.threshold, model, vary={"mortality": np.arange(8) / 4}, scheduler=cluster.scheduler_address
            )
            assert workers[0].poll() == -9
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    np.testing.assert_allclose(table["r0"], 3 / (1 + np.arange(8) / 4), rtol=1e-9)
    assert int((elsewhere / f"busy-{workers[1].pid}").read_text()) <= max(1, os.cpu_count() // 2)


def test_critical_values():
    assert fe.critical(fe.threshold, fe.VerticalSI(**VERTICAL), key="transmission", between=(0.1, 3)) == pytest.approx(
        1.4 / 1.5, rel=1e-6
    )
    case = write_case(model="environment", task="profile", parameters=ENVIRONMENT)
    assert fe.critical(case, key="parameters.decay", between=(1, 5)) == pytest.approx(2, rel=1e-6)
    with pytest.raises(fe.InputError, match="either side"):
        fe.critical(fe.threshold, sis(), square(), key="recovery", between=(0, 0.01), dt=0.1)
