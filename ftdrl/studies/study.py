"""Studies: one setting varied over a grid, with the same losses and delays in every cell of a seed."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ftdrl.exceptions import FtdrlError
from ftdrl.guarantees.trace import ADAPTIVE
from ftdrl.learners.error_models import Errors
from ftdrl.learners.tolerance import Rho
from ftdrl.reports import study_report
from ftdrl.reports.study_figure import draw_study
from ftdrl.runs.problem import Problem
from ftdrl.storage.atomic import write_text
from ftdrl.storage.fingerprint import fingerprint
from ftdrl.storage.text import to_csv, to_json
from ftdrl.studies.cells import Cell, Figures, failure, figures_of
from ftdrl.studies.grid import Grid
from ftdrl.studies.own_learners import OwnPlan, label_of, play_here
from ftdrl.studies.values import plans_for, settings_in_effect
from ftdrl.support import arguments
from ftdrl.workflows.plan import Plan, Stream
from ftdrl.workflows.problems import Source, build_problem, built_in_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_VALUES: dict[str, Sequence[Any]] = {
    "rho": (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0),
    "eta": (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0, ADAPTIVE),
    "delay": (1, 10, 20, 50, 100),
    "algorithm": ("ftdrl", "linearised-ftdrl", "dmd", "sdmd", "dogd"),
}
_STRONGLY_CONVEX = ("ftdl", "dmd-rsc", "sdmd-rsc", "dogd-sc")


@dataclass(frozen=True, eq=False)
class Study:
    """`table` has a row for each value and seed; a failed cell has its message in `error`. `answer` is the finding.

    `curves` holds the regret by round, and `reused` counts the cells that were found finished.

    >>> found = ftdrl.study("rho", "regression", values=[0.1], seeds=1, jobs=1, options={"rounds": 20, "dim": 3})
    >>> found.table["rho"].tolist(), len(found.failures)
    ([0.0, 0.1], 0)
    """

    vary: str
    table: pd.DataFrame
    curves: pd.DataFrame
    answer: str
    reused: int

    @property
    def failures(self) -> pd.DataFrame:
        return self.table.loc[self.table["error"] != "", [self.vary, "seed", "error"]]

    def plot(self, ax: Any = None) -> "Figure":
        """The report's panels, in order, on one matplotlib Axes or several. None makes a new pyplot figure."""
        return draw_study(self.vary, self.table, self.curves, ax)

    def __repr__(self) -> str:
        return study_report.study_text(self.vary, self.table, self.answer)


def study(
    vary: str,
    problem: Source,
    *,
    values: Iterable[Any] | None = None,
    seeds: int | Iterable[int] = 3,
    options: Mapping[str, Any] | None = None,
    algorithm: Any = "ftdrl",
    eta: float | str | None = None,
    gamma: float | None = None,
    rho: Rho | str | None = None,
    errors: Errors | str = "lazy",
    solver: str = "auto",
    max_delay: int | None = None,
    delay_pattern: str | None = None,
    half_life: float | None = None,
    threshold: float = 0.01,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Study:
    """Run `problem` at each value of "rho", "eta", "delay" (the largest) or "algorithm", for each seed.

    Args:
        problem: a built-in name, a problem file, a `Problem`, or a function that returns one.
        values: the grid. A rho study adds 0, the exact solves that the others are measured against. An eta
            study solves exactly at constant rates, unless `rho` is given. Algorithms may be a dict from labels.
        algorithm: a name; a learner of your own, which is copied for each cell; or its class, or any function that
            makes one from the geometry.
        seeds: how many, or which. A seed draws the problem, the delays and the random errors.
        options: passed to the problem.
        threshold: the share of extra regret that a rho study's answer tolerates.
        jobs: local processes; None is one for each core.
        scheduler: the address of a Dask scheduler to run on instead.
        out: a folder for the report, the table and the finished cells. The same call resumes from it.

    The other arguments choose the learner and the delays, as on the command line.

    >>> found = ftdrl.study("delay", "regression", values=[1, 20], seeds=1, jobs=1, options={"rounds": 50, "dim": 3})
    >>> found.table["regret"].is_monotonic_increasing
    True
    """
    arguments.one_of("What a study varies", vary, tuple(DEFAULT_VALUES))
    arguments.positive("threshold", threshold, or_zero=True)
    named = algorithm if isinstance(algorithm, str) else "ftdrl"
    base = Plan(named, eta, gamma, rho, errors, solver, False, max_delay, delay_pattern, half_life=half_life)
    if values is None:
        values = [
            value for value in DEFAULT_VALUES[vary] if value != ADAPTIVE or (base.can_adapt and named is algorithm)
        ]
        strongly_convex = _STRONGLY_CONVEX if vary == "algorithm" else ()
    else:
        strongly_convex = ()
    plans = plans_for(vary, base, algorithm, values)
    chosen = _seeds(seeds)
    grid = Grid(None if out is None else Path(out), jobs, scheduler, progress)
    problems: dict[int, Problem] = {}
    streams: dict[int, Stream] = {}
    rows: dict[tuple[Any, int], Figures] = {}
    for seed in chosen:
        try:
            built = build_problem(problem, options or {}, seed)
            streams[seed] = Stream.of(built)
            if built._steering or any(isinstance(plan, OwnPlan) for plan in plans.values()):
                problems[seed] = built
        except FtdrlError as error:
            if seed == chosen[-1] and not streams:
                raise
            rows |= {(label, seed): failure(error) for label in plans}
    if strongly_convex and all(stream.convexity(False) for stream in streams.values()):
        plans |= plans_for(vary, base, algorithm, strongly_convex)
    hashes = {seed: fingerprint(stream) for seed, stream in streams.items()}
    cells: dict[tuple[Any, int], Cell] = {}
    for seed, (label, plan) in product(streams, plans.items()):
        if isinstance(plan, OwnPlan) or (seed in problems and problems[seed]._steering):
            rows[label, seed] = figures_of(partial(play_here, problems[seed], streams[seed], plan, seed))
        else:
            cells[label, seed] = Cell.of(streams[seed], hashes[seed], plan, seed)
    rows |= zip(cells, grid.run(list(cells.values())))
    if all("error" in figures for figures in rows.values()):
        raise FtdrlError(f"Every cell failed. The first: {next(iter(rows.values()))['error']}")
    table, curves = tidy([({vary: label, "seed": seed}, rows[label, seed]) for label in plans for seed in chosen])
    in_effect, caveats = settings_in_effect(vary, base, plans)
    answer = " ".join([study_report.answer(vary, table, threshold), *caveats])
    found = Study(vary, table, curves, answer, grid.reused)
    if grid.folder is not None:
        name = built_in_name(problem) or (
            Path(problem).name if isinstance(problem, str | os.PathLike) else "your problem"
        )
        settings = {"algorithm": label_of(algorithm), **in_effect}
        # A study of delays sets the largest itself.
        settings |= {"max_delay": None if vary == "delay" else max_delay, "delay_pattern": delay_pattern}
        settings |= options or {}
        settings = {key: value for key, value in settings.items() if value is not None and key != vary}
        _write(grid.folder, found, name, settings | {"seeds": chosen, "threshold": threshold})
    return found


def _seeds(seeds: Any) -> list[int]:
    listed = range(arguments.whole("seeds", seeds)) if not isinstance(seeds, Iterable) else seeds
    chosen = list(dict.fromkeys(arguments.whole("A seed", seed, 0) for seed in listed))
    arguments.whole("The number of seeds", len(chosen))
    return chosen


def tidy(cells: list[tuple[dict[str, Any], Figures]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each cell, and a row for each point of its regret curve."""
    rows = [labels | {name: value for name, value in figures.items() if name != "curve"} for labels, figures in cells]
    table = pd.DataFrame(rows)
    messages = table.pop("error").fillna("") if "error" in table else ""
    curves = [
        labels | {"round": t, "regret": regret}
        for labels, figures in cells
        for t, regret in zip(*figures.get("curve", ()))
    ]
    return table.assign(error=messages), pd.DataFrame(curves)


def _write(folder: Path, found: Study, name: str, settings: dict[str, Any]) -> None:
    page = study_report.study_page(found.vary, name, found.table, found.curves, found.answer, settings)
    summary = {"format": "ftdrl study", "format_version": 1, "vary": found.vary, "problem": name, "options": settings}
    summary |= {
        "answer": found.answer,
        "cells": len(found.table),
        "failed": len(found.failures),
        "reused": found.reused,
    }
    write_text(folder / "table.csv", to_csv(found.table))
    write_text(folder / "curves.csv", to_csv(found.curves))
    write_text(folder / "report.html", page)
    write_text(folder / "summary.json", to_json(summary))
