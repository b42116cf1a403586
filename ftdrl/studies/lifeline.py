"""Ends worker processes with the process that started them, even if that is killed.

The parent holds the only writing end of a pipe and never writes. However it ends, the workers read the end of the file.
"""

import os
import threading
from contextlib import suppress
from functools import cache
from multiprocessing import Pipe
from multiprocessing.connection import Connection


def lifeline() -> Connection:
    """The end to hand to workers. It is the same each time, which lets joblib reuse them."""
    reader, _ = _pipe_of(os.getpid())
    return reader


@cache
def _pipe_of(process: int) -> tuple[Connection, Connection]:
    """The cache keeps the writing end open, and gives a forked process a pipe of its own."""
    return Pipe(duplex=False)


def end_with_parent(reader: Connection) -> None:
    """Run in each worker as it starts."""

    def watch() -> None:
        with suppress(EOFError):
            reader.recv_bytes()
        os._exit(1)

    threading.Thread(target=watch, name="ftdrl-lifeline", daemon=True).start()
