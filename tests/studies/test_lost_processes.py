import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

pytestmark = pytest.mark.slow

ENDLESS_STUDY = """
import pathlib, signal, sys, time
from ftdrl.named.plan import Plan, Stream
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
