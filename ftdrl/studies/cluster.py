"""Runs cells on a Dask cluster. Importing this needs the dask extra."""

import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

from distributed import Client, Future, KilledWorker
from distributed.protocol.pickle import dumps, loads

from ftdrl.exceptions import FtdrlError, FtdrlWarning
from ftdrl.studies.cells import Cell, Figures, failure, run_cell
from ftdrl.workflows.plan import Plan, Stream

Outcome = Figures | Exception
Ended = tuple[Cell, Outcome]
_POLL_SECONDS = 1.0
_QUIET_SECONDS = 5.0  # Long enough for Dask to restart a worker.


def run_on_cluster(address: str, cells: list[Cell]) -> Iterator[tuple[str, Figures]]:
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FtdrlError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        suspects: list[Ended] = []
        for cell, outcome in _as_finished(client, address, _submit(client, cells)):
            if isinstance(outcome, KilledWorker):
                suspects.append((cell, outcome))
            else:
                yield cell.key, _figures(outcome)
        # Dask blames every cell that waited on a dying worker. One at a time, only the guilty cell fails.
        for cell, outcome in suspects:
            if len(suspects) > 1:
                ((_, outcome),) = _as_finished(client, address, _submit(client, [cell]))
            yield cell.key, _figures(outcome)


def _figures(outcome: Outcome) -> Figures:
    return failure(outcome) if isinstance(outcome, Exception) else outcome


def _submit(client: Client, cells: list[Cell]) -> dict[Future, Cell]:
    streams: dict[int, Future] = {}
    submitted = {}
    for cell in cells:
        if id(cell.stream) not in streams:
            streams[id(cell.stream)] = _send(client, cell.stream)
        stream = streams[id(cell.stream)]
        # A group of keys for each stream lets Dask queue the cells, and not pile them where the stream is.
        key = (f"ftdrl-cell-{stream.key}", cell.key)
        submitted[client.submit(partial(_run_sent, cell.plan, cell.seed, cell.key), stream, key=key)] = cell
    return submitted


def _send(client: Client, stream: Stream) -> Future:
    """As a task, which the scheduler keeps and can run again. Scattered data would be lost with its worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # Its advice is to scatter.
        return client.submit(partial(bytes, dumps(stream)), key=f"ftdrl-stream-{uuid.uuid4().hex}")


def _run_sent(plan: Plan, seed: int, key: str, pickled_stream: bytes) -> tuple[str, Figures]:
    """Each cell unpickles a stream of its own, so a worker's threads share none of its caches."""
    return run_cell(Cell(loads(pickled_stream), plan, seed, key))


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
    last_staffed = time.monotonic()
    warned = False
    while True:
        with suppress(Empty):
            return finished.get(timeout=_POLL_SECONDS)
        if _count_workers(client, address):
            last_staffed = time.monotonic()
            warned = False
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
