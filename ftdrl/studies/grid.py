"""Runs cells here or on a Dask cluster, and keeps the finished ones so that a study can resume."""

import json
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path

from joblib import Parallel, cpu_count, delayed, parallel_config
from tqdm import tqdm

from ftdrl.exceptions import FtdrlError
from ftdrl.storage.atomic import clear_stale_drafts, write_text
from ftdrl.studies.cells import Cell, Figures, run_cell
from ftdrl.studies.lifeline import end_with_parent, lifeline
from ftdrl.support import arguments

CELLS = "cells"
Finished = Iterator[tuple[str, Figures]]


@dataclass
class Grid:
    """`jobs` is the number of local processes; None is one for each core. `reused` counts the cells found finished."""

    folder: Path | None = None
    jobs: int | None = None
    scheduler: str | None = None
    progress: bool = False
    reused: int = 0

    def __post_init__(self) -> None:
        if self.jobs not in (None, -1):
            arguments.whole("jobs", self.jobs)
        folder = self.folder
        if folder is None or (folder / CELLS).is_dir():
            return
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise FtdrlError(f"{folder} exists and does not hold a study; choose another place.")

    def run(self, cells: Sequence[Cell]) -> list[Figures]:
        """The figures of each cell, in order. A failed cell has only `error`, and is tried again next time."""
        if self.folder is not None:  # A cell that was being saved at a kill may never be asked for again.
            clear_stale_drafts(self.folder / CELLS)
        done = {cell.key: figures for cell in cells if (figures := self._kept(cell.key)) is not None}
        pending = list({cell.key: cell for cell in cells if cell.key not in done}.values())
        self.reused += len(done)
        finished = self._locally(pending) if self.scheduler is None else _on_cluster(self.scheduler, pending)
        interval = 0.1 if sys.stderr.isatty() else 30
        with tqdm(
            total=len(done) + len(pending),
            initial=len(done),
            unit="cell",
            leave=False,
            disable=not self.progress,
            mininterval=interval,
        ) as bar:
            for key, figures in finished if pending else ():
                done[key] = figures
                if self.folder is not None and "error" not in figures:
                    write_text(self.folder / CELLS / f"{key}.json", json.dumps({"key": key, "figures": figures}))
                bar.update()
        return [done[cell.key] for cell in cells]

    def _kept(self, key: str) -> Figures | None:
        if self.folder is None:
            return None
        try:
            kept = json.loads((self.folder / CELLS / f"{key}.json").read_bytes())
            return kept["figures"] if kept["key"] == key else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _locally(self, cells: list[Cell]) -> Finished:
        jobs = min(cpu_count() if self.jobs in (None, -1) else self.jobs, len(cells))
        waiting = {cell.key: cell for cell in cells}
        try:
            for key, figures in _in_processes(cells, jobs):
                del waiting[key]
                yield key, figures
        except BrokenProcessPool:
            # A worker died, and took the pool with it. One at a time, only the guilty cell fails.
            for cell in waiting.values():
                try:
                    yield from _in_processes([cell], 2)
                except BrokenProcessPool:
                    yield cell.key, {"error": "its process died, perhaps for want of memory"}


def _on_cluster(address: str, cells: list[Cell]) -> Finished:
    try:
        from ftdrl.studies.cluster import run_on_cluster
    except ImportError:
        raise FtdrlError(
            "A scheduler needs Dask; install ftdrl with its dask extra, here and on the workers."
        ) from None
    yield from run_on_cluster(address, cells)


def _in_processes(cells: list[Cell], jobs: int) -> Finished:
    with parallel_config("loky", inner_max_num_threads=1, initializer=end_with_parent, initargs=(lifeline(),)):
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    return pool(delayed(run_cell)(cell) for cell in cells)
