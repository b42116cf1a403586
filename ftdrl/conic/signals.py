"""Keeps what signal handlers raise during a solve, since Clarabel's callback would print it and carry on."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any, TypeGuard

_SIGNALS = tuple(map(int, signal.valid_signals()))


@contextmanager
def deferred_handler_errors() -> Iterator[list[BaseException]]:
    """Handlers run as usual, but what they raise joins the list that is yielded, and is raised on leaving."""
    if threading.current_thread() is not threading.main_thread():  # Handlers run only in the main thread.
        yield []
        return
    guards = _Guards()
    try:
        guards.install()
        yield guards.errors
    finally:
        try:
            guards.remove()
        finally:
            guards.remove()  # A handler that was already restored may have cut the first pass short.
            _raise_in_turn(guards.errors)


class _Guards:
    """Puts a guard in place of every handler written in Python."""

    def __init__(self) -> None:
        self.errors: list[BaseException] = []
        self.deferring = True
        self._guarded: set[int] = set()

    def install(self) -> None:
        for number in _SIGNALS:
            handler = signal.getsignal(number)
            if callable(handler) and not self._owns(handler):
                self._guarded.add(number)
                signal.signal(number, _Guard(handler, self))

    def remove(self) -> None:
        self.deferring = False
        for number in self._guarded:
            current = signal.getsignal(number)
            if self._owns(current):  # Otherwise a handler has chosen another, which stays.
                signal.signal(number, current.handler)

    def _owns(self, handler: object) -> TypeGuard["_Guard"]:
        return isinstance(handler, _Guard) and handler.owner is self


@dataclass
class _Guard:
    handler: Callable[[int, FrameType | None], Any]
    owner: _Guards

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self.owner.deferring:  # Whoever replaced this guard may have kept it, to call or put back later.
            self.handler(number, frame)
            return
        try:
            self.handler(number, frame)
        except BaseException as error:
            self.owner.errors.append(error)
        self.owner.install()  # The handler may have set others.


def _raise_in_turn(errors: list[BaseException]) -> None:
    """The last propagates, with the earlier ones as its context, as if each had struck while unwinding."""
    if errors:
        try:
            raise errors[0]
        finally:
            _raise_in_turn(errors[1:])
