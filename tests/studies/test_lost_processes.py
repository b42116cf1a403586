import os
import pickle
import signal
import subprocess
import sys
import time
import warnings
from contextlib import suppress

import dask
import psutil
import pytest
from distributed import LocalCluster, SchedulerPlugin
from ftdrl.problems.regression import problem

import ftdrl
from ftdrl.studies.cells import Cell
from ftdrl.studies.grid import Grid
from ftdrl.workflows.plan import Plan, Stream

pytestmark = pytest.mark.slow

ENDLESS_STUDY = """
import pathlib, signal, sys, time
from ftdrl.workflows.plan import Plan, Stream
from ftdrl.problems.regression import problem
from ftdrl.studies.cells import Cell
from ftdrl.studies.grid import Grid

def endless(t, started=pathlib.Path(sys.argv[1])):
    started.touch()
    while True:
        pass

if sys.argv[2] == "handled":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(3))
stream = Stream.of(problem(rounds=5, dim=2))
# One worker stays busy, and the other falls idle.
Grid(jobs=2).run([Cell(stream, Plan(rho=endless), 0, "endless"), Cell(stream, Plan(), 0, "quick")])
"""


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop", "case"),
    [(signal.SIGTERM, "busy"), (signal.SIGTERM, "handled"), (signal.SIGKILL, "busy"), (signal.SIGKILL, "starting")],
)
def test_local_workers_end_with_the_study(stop, case, tmp_path):
    started, children = tmp_path / "started", []
    study = psutil.Popen([sys.executable, "-c", ENDLESS_STUDY, started, case], stderr=subprocess.DEVNULL)

    def workers():
        return [child for child in study.children() if "LokyProcess" in " ".join(child.cmdline())]

    try:
        assert eventually(lambda: len(workers()) == 2 and (case == "starting" or started.exists()))
        children = study.children(recursive=True)
        study.send_signal(stop)
        assert eventually(lambda: not any(map(is_running, [study, *children])))
    finally:
        for process in filter(is_running, [study, *children]):
            process.kill()
        study.wait()


def local_cluster(workers, **options):
    return LocalCluster(host="127.0.0.1", n_workers=workers, threads_per_worker=1, dashboard_address=None, **options)


def cells_of(plans, streams=1, **size):
    made = [Stream.of(problem(seed=seed, **{"rounds": 10, "dim": 3} | size)) for seed in range(streams)]
    return [
        Cell(stream, plan, 0, f"{seed}-{place}") for seed, stream in enumerate(made) for place, plan in enumerate(plans)
    ]


def regrets(grid, cells):
    return [figures.get("error") or figures["regret"] for figures in grid.run(cells)]


def regrets_here(cells):
    return pytest.approx(regrets(Grid(jobs=1), cells), rel=1e-9)


def fatal_once(marker):
    """A rho that kills the first process to ask for it."""

    def rho(t):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return 0.1

    return rho


@pytest.fixture
def on_warning(monkeypatch):
    """Takes what to do when a study warns, and returns the warnings so far."""
    monkeypatch.setattr("ftdrl.studies.cluster._QUIET_SECONDS", 0)

    def arrange(action):
        said = []

        def hear(message, category, *_):
            if category is ftdrl.FtdrlWarning:
                said.append(str(message))
                action()

        warnings.simplefilter("always", ftdrl.FtdrlWarning)
        monkeypatch.setattr(warnings, "showwarning", hear)
        return said

    return arrange


def test_a_study_that_never_had_a_worker_says_so_and_goes_on_when_one_joins(on_warning):
    cells = cells_of([Plan(rho=0.1), Plan(rho=0.2)])
    with local_cluster(0) as cluster:
        said = on_warning(lambda: cluster.scale(1))
        assert regrets(Grid(scheduler=cluster.scheduler_address), cells) == regrets_here(cells)
        assert len(said) == 1
        assert f"{cluster.scheduler_address} has no workers" in said[0]


def test_a_study_that_loses_every_worker_says_so_and_goes_on_when_one_joins(on_warning, tmp_path):
    cells = cells_of([Plan(rho=0.1), Plan(rho=fatal_once(tmp_path / "died")), Plan(rho=0.2)])
    with local_cluster(0) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--nthreads", "1"]
        worker = subprocess.Popen(command)
        try:
            assert eventually(lambda: cluster.scheduler.workers)
            said = on_warning(lambda: cluster.scale(1))
            found = regrets(Grid(scheduler=cluster.scheduler_address), cells)
            assert worker.poll() == 1
            assert len(said) == 1
            assert "has no workers" in said[0]
        finally:
            worker.kill()
            worker.wait()
    assert found == regrets_here(cells)


def test_a_lost_scheduler_stops_the_study(on_warning):
    with local_cluster(0) as cluster:
        on_warning(cluster.close)
        with pytest.raises(ftdrl.FtdrlError, match="no longer answers"):
            Grid(scheduler=cluster.scheduler_address).run(cells_of([Plan()]))


def test_a_stream_reaches_the_scheduler_once():
    sizes = {}

    class Scales(SchedulerPlugin):
        def transition(self, key, *_, **__):
            if key in cluster.scheduler.tasks:
                sizes.setdefault(key, len(pickle.dumps(cluster.scheduler.tasks[key].run_spec)))

    cells = cells_of([Plan(rho=1.0, max_delay=delay) for delay in range(1, 6)], streams=2, rounds=100, dim=50)
    stream_size = len(pickle.dumps(cells[0].stream))
    with local_cluster(1) as cluster:
        cluster.scheduler.add_plugin(Scales())
        assert regrets(Grid(scheduler=cluster.scheduler_address), cells) == regrets_here(cells)
    assert 2 * stream_size <= sum(sizes.values()) < 3 * stream_size


def test_a_cell_that_kills_every_worker_it_meets_fails_alone():
    cells = cells_of([Plan(rho=lambda t: os._exit(1)), Plan(rho=0.1)])
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_cluster(1) as cluster:
        guilty, innocent = Grid(scheduler=cluster.scheduler_address).run(cells)
    assert "KilledWorker" in guilty["error"]
    assert "error" not in innocent
