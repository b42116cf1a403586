"""`ftdrl fit` on public logs, and `Service` beside bare SQLite:  python benchmarks/logs.py DATA_FOLDER [PART ...]

The parts are `files`, `growth` and `service`. The folder holds access.csv, traffic.csv and ETTh1.csv.
"""

import json
import os
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import cvxpy as cp
import numpy as np
import pandas as pd

import ftdrl

CALLS = 3000
DELAY = 10


def fitted(scratch: Path, *arguments: object) -> tuple[list[dict], float, float]:
    """Return the scores, the seconds and the peak megabytes of the whole command."""
    command = [sys.executable, "-m", "ftdrl", "fit", *map(str, arguments), "--out", scratch / "model", "--overwrite"]
    started = perf_counter()
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    seconds = perf_counter() - started
    if status:
        raise RuntimeError(f"{command} failed")
    return json.loads((scratch / "model" / "summary.json").read_text())["scores"], seconds, usage.ru_maxrss / 1e3


def files(data: Path, scratch: Path) -> None:
    oil = pd.read_csv(data / "ETTh1.csv")
    oil.assign(lag=ftdrl.delays.uniform(len(oil), DELAY)).to_csv(scratch / "ETTh1.csv", index=False)
    cases = [
        (data / "access.csv", "--target", "ACTION", "--categorical", "all"),
        (data / "traffic.csv", "--target", "traffic_volume"),
        (scratch / "ETTh1.csv", "--target", "OT", "--delay-column", "lag"),
    ]
    for case in cases:
        scores, seconds, _ = fitted(scratch, *case)
        print(case[0].name, f"{seconds:.0f} s", *scores, sep="\n  ", flush=True)


def growth(data: Path, scratch: Path) -> None:
    rng = np.random.default_rng(0)
    for count in (10_000, 100_000):
        table = pd.DataFrame(rng.normal(size=(count, 10)).round(3)).add_prefix("x")
        shops = rng.integers(20, size=count)
        table = table.assign(shop=[f"s{shop}" for shop in shops], units=table.x0 + shops / 10 + rng.normal(size=count))
        table.to_csv(scratch / "sales.csv", index=False)
        _, seconds, megabytes = fitted(scratch, scratch / "sales.csv")
        print(f"{count:,} rows: {seconds:.0f} s, {megabytes:.0f} MB", flush=True)


def bare_rate(path: Path, journal: str) -> float:
    database = sqlite3.connect(path, isolation_level=None)
    database.executescript(f"PRAGMA journal_mode = {journal}; PRAGMA synchronous = FULL; CREATE TABLE t (content)")
    started = perf_counter()
    for _ in range(CALLS):
        database.execute("INSERT INTO t VALUES (?)", ("x" * 200,))
    return CALLS / (perf_counter() - started)


def service_rate(path: Path, make: type[ftdrl.Learner], *settings: str) -> float:
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(CALLS, 20))
    labels = np.sign(rows[:, 0] + rng.normal(size=CALLS))
    w, a, y = cp.Variable(20), cp.Parameter(20), cp.Parameter()
    loss, score = ftdrl.Template(cp.logistic(-y * (a @ w)), [a, y]), ftdrl.Template(a @ w, [a])
    with ftdrl.Service(path, make(ftdrl.Euclidean(w), *settings), loss, score=score) as served:
        started = perf_counter()
        for t, row in enumerate(rows):
            served.decide(t, row)
            if t >= DELAY:
                served.report(t - DELAY, labels[t - DELAY])
        return (2 * CALLS - DELAY) / (perf_counter() - started)


def service(data: Path, scratch: Path) -> None:
    rates = {
        "bare commits, as SQLite comes": bare_rate(scratch / "1.db", "DELETE"),
        "bare commits, with a write-ahead log": bare_rate(scratch / "2.db", "WAL"),
        "Service, adaptive": service_rate(scratch / "3.db", ftdrl.FTDRL, "adaptive"),
        "Service, pool": service_rate(scratch / "4.db", ftdrl.Pool),
    }
    for name, rate in rates.items():
        print(f"{name}: {rate:,.0f} a second")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (files, growth, service)}
    for chosen in sys.argv[2:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[chosen](Path(sys.argv[1]), Path(folder))
