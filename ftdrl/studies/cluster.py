"""Runs cells on a Dask cluster. Importing this needs the dask extra."""

import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

from distributed import Client, Future

from ftdrl.exceptions import FtdrlError, FtdrlWarning
from ftdrl.studies.cells import Cell, Figures, failure, run_cell

Ended = tuple[Cell, Figures | Exception]
_POLL_SECONDS = 1.0
_QUIET_SECONDS = 5.0  # Long enough for Dask to restart a worker.


def run_on_cluster(address: str, cells: list[Cell]) -> Iterator[tuple[str, Figures]]:
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FtdrlError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        # Wrapped in partial, so that Dask does not search the losses for futures.
        submitted = {client.submit(partial(run_cell, cell), key=f"ftdrl-{cell.key}"): cell for cell in cells}
        for cell, outcome in _as_finished(client, address, submitted):
            yield cell.key, failure(outcome) if isinstance(outcome, Exception) else outcome


def _as_finished(client: Client, address: str, submitted: dict[Future, Cell]) -> Iterator[Ended]:
    """Results are fetched on the client's own loop: one that is lost with its worker would block this thread."""
    finished: SimpleQueue[Ended] = SimpleQueue()

    async def fetch(future: Future, cell: Cell) -> None:
        try:
            _, figures = await future
            finished.put((cell, figures))
        except Exception as error:
            finished.put((cell, error))

    assert client.loop is not None
    for future, cell in submitted.items():
        client.loop.add_callback(fetch, future, cell)
    for _ in submitted:
        cell, outcome = _next_finished(client, address, finished)
        if isinstance(outcome, Exception):
            _count_workers(client, address)  # Raises if the fault is the scheduler's, and not the cell's.
        yield cell, outcome


def _next_finished(client: Client, address: str, finished: SimpleQueue[Ended]) -> Ended:
    """With no workers, warn and wait on: a cluster that scales, or sits in a queue, may yet bring some."""
    last_staffed, warned = time.monotonic(), False
    while True:
        with suppress(Empty):
            return finished.get(timeout=_POLL_SECONDS)
        if _count_workers(client, address):
            last_staffed, warned = time.monotonic(), False
        elif not warned and time.monotonic() - last_staffed >= _QUIET_SECONDS:
            warned = True
            warnings.warn(
                # The time keeps Python from hiding a second loss as a repeat.
                f"At {time.strftime('%X')}, the Dask scheduler at {address} has no workers. "
                "The study waits until one joins; start one, or stop with Ctrl-C.",
                FtdrlWarning,
                stacklevel=1,
            )


def _count_workers(client: Client, address: str) -> int:
    try:
        return len(client.nthreads())
    except Exception as error:  # The kind depends on how far the client has got in closing.
        raise FtdrlError(f"The Dask scheduler at {address} no longer answers.") from error
