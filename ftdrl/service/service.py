"""`Service`. Each call changes the state in memory and then commits one event; a restart plays the events again.

If anything fails in between, the memory is dropped and read from the file again, so the two never differ.
"""

import io
import json
import logging
import math
import os
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ftdrl.exceptions import CertificationError, FtdrlError, FtdrlWarning, InvalidLoss
from ftdrl.learners import Learner, Pool
from ftdrl.learners.own import copy_of, is_a_learner
from ftdrl.learners.saving import document_of, read_saved
from ftdrl.learners.tolerance import is_function
from ftdrl.service.journal import Journal
from ftdrl.service.ledger import Arrival, Key, Ledger, Ticket, Use
from ftdrl.service.teaching import Maker, Teacher
from ftdrl.service.values import from_text, to_text
from ftdrl.storage.archive import DAMAGE, write_archive
from ftdrl.support import arguments

_log = logging.getLogger(__name__)

# A snapshot is taken after so many events, or after one for so many bytes of the last snapshot if that is more.
_FEWEST_EVENTS = 1000
_BYTES_PER_EVENT = 2000
# A time above the first counts from 1970. No later one is so many times as large.
_EARLIEST_DATE = 1e8
_OTHER_UNIT = 100


class Event(NamedTuple):
    """One call. `text` is a decision's data or a report's outcome.

    Attributes:
        overdue: the keys whose window closed at that time.
        left_out: the places of the arrivals that the learner could not take.
    """

    kind: str
    key: Key
    at: float
    text: str
    overdue: Sequence[Key] = ()
    left_out: Sequence[int] = ()


class Service:
    """A learner and its pending decisions, in one SQLite file. If the file exists, it goes on from there.

    Once `decide` or `report` has returned, the call survives a crash, and each outcome is learned exactly once. Any
    number of threads may call them. One process at a time may have the file.

    Args:
        learner: any learner. The service works on a copy, and an existing file's own learner takes its place.
        loss: a `Template`, or a function, from a decision's data and then its outcome to a cvxpy expression.
        score: the same from the data alone. `decide` returns its value.
        window: how long an outcome can take, as a `timedelta` or in the units of `at`.
        silence: the outcome of a key with no report within the window. Without it, such a key is dropped.
        correction: the loss of a reported outcome less that of `silence`, from the data, or from the data and the
            outcome. With it, silence is learned at once and corrected by any report, so nothing waits for the window.

    >>> w, a, y = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    >>> loss, score = ftdrl.Template(cp.square(a @ w - y), [a, y]), ftdrl.Template(a @ w, [a])
    >>> with ftdrl.Service("prices.db", ftdrl.FTDRL(ftdrl.Euclidean(w), 100, 1e-9), loss, score=score) as service:
    ...     first = service.decide("flat-1", [1.0, 0.0])
    ...     service.report("flat-1", 3.0)
    ...     round(float(service.decide("flat-2", [2.0, 0.0]))), service.pending
    (6, ['flat-2'])
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        learner: Any,
        loss: Maker,
        *,
        score: Maker | None = None,
        window: timedelta | float | None = None,
        silence: Any = None,
        correction: Maker | None = None,
    ) -> None:
        if not is_a_learner(learner):
            raise FtdrlError(f"A Service takes a learner, not {type(learner).__name__}.")
        for name, maker in (("loss", loss), ("score", score or loss), ("correction", correction or loss)):
            if not callable(maker):
                raise FtdrlError(f"{name} must be a Template or a function, not {type(maker).__name__}.")
        if silence is not None and window is None:
            raise FtdrlError("silence is the outcome once the window has closed, so it needs window=.")
        if correction is not None and silence is None:
            raise FtdrlError("A correction is to the loss of silence, so it needs window= and silence=.")
        seconds = window.total_seconds() if isinstance(window, timedelta) else window
        self._window = math.inf if seconds is None else arguments.positive("window", seconds)
        self._given = copy_of(learner, learner.geometry)
        self._loss = loss
        self._score = score
        self._correction = correction
        with _naming("silence cannot be used"):
            self._silence = None if silence is None else to_text(silence)
        self._lock = threading.RLock()
        self._is_closed = False
        self._teacher = self._new_teacher()
        self._ledger = Ledger(self._silence, correction is not None)
        self._journal = Journal(Path(path))
        try:
            if self._journal.is_new:
                self._take_snapshot()
            self._read_the_file()
        except BaseException:
            self._journal.close()
            raise

    def decide(self, key: Key, *data: Any, at: datetime | float | None = None) -> Any:
        """Play one round, and return `score(*data)` at the decision, or else the decision itself.

        `at` is the time, by default now. A pending key that comes again with the same data gets its answer again.
        """
        key = _checked_key(key)
        moment = _checked_time(at)
        with self._up_to_date():
            with _naming(f"The data of {key!r} cannot be used"):
                text = to_text(data)
                expression = self._checked_score(key, text)
            if (ticket := self._ledger.tickets.get(key)) is not None and ticket.data == text:
                return self._answer(expression, ticket.round)
            if ticket is not None or key in self._ledger.reports:
                raise FtdrlError(f"The key {key!r} has been used already. Give each decision a key of its own.")
            self._require_same_unit(moment)
            event = Event("decide", key, moment, text)
            try:
                return self._commit(event, expression)
            except _Unlearned:
                pass
            # An outcome that passed its checks has failed in the learner. The others must not suffer for it.
            self._read_the_file()
            return self._commit(event, expression, is_careful=True)

    def report(self, key: Key, outcome: Any, at: datetime | float | None = None) -> None:
        """Give a decision's outcome. The next decision has learned from it. The same report twice is harmless."""
        key = _checked_key(key)
        moment = _checked_time(at)
        with self._up_to_date():
            ledger = self._ledger
            with _naming(f"The outcome of {key!r} cannot be used"):
                text = to_text(outcome)
            if (earlier := ledger.reports.get(key)) is not None:
                if not _is_same_outcome(earlier.outcome, text):
                    raise FtdrlError(f"{key!r} has been reported as {earlier.outcome}, and cannot change to {text}.")
                return
            if key not in ledger.tickets:
                closed = ", or its window has closed" if self._window < math.inf else ""
                raise FtdrlError(f"The key {key!r} is unknown: no decision has it{closed}.")
            if ledger.tickets[key].at + self._window < moment:
                raise FtdrlError(f"The report of {key!r} comes after its window has closed, and is not learned.")
            if self._is_news(text):
                with _naming(f"The outcome of {key!r} cannot be used"):
                    self._teacher.check(ledger.arrival_for(key, text), self._silence)
            self._commit(Event("report", key, moment, text))

    @property
    def learner(self) -> Any:
        """A copy of the learner, with every outcome so far learned."""
        with self._up_to_date(may_be_closed=True):
            teacher = self._teacher.copied()
            if not self._ledger.is_playing:
                return teacher.learner
            arrivals = self._ledger.arrivals
            try:
                teacher.end_round(arrivals)
            except Exception:
                teacher = self._teacher.copied()
                teacher.end_round(_without(arrivals, list(teacher.faults_among(arrivals)), self._ledger.corrects))
            return teacher.learner

    @property
    def pending(self) -> list[Key]:
        """The keys that await their outcome, in the order of their decisions."""
        with self._up_to_date(may_be_closed=True):
            return self._ledger.pending

    def close(self) -> None:
        """Release the file. Nothing is lost without this, but the next start is quicker with it."""
        with self._lock:
            if self._is_closed:
                return
            try:
                if self._is_current and self._events:
                    self._try_snapshot()
            finally:
                self._is_closed = True
                self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Service({str(self._journal.path)!r})"

    # Making changes

    @contextmanager
    def _up_to_date(self, may_be_closed: bool = False) -> Iterator[None]:
        with self._lock:
            if self._is_closed and not (may_be_closed and self._is_current):
                raise FtdrlError(f"The service on {self._journal.path} has been closed.")
            if not self._is_current:
                self._read_the_file()
            yield

    def _require_same_unit(self, moment: float) -> None:
        """Milliseconds since 1970 in place of seconds would close every window."""
        clock = self._ledger.clock
        if self._window < math.inf and clock > _EARLIEST_DATE and moment > _OTHER_UNIT * clock:
            raise FtdrlError(f"at={moment:g} seems to be in another unit than the last call's time, {clock:g}.")

    def _checked_score(self, key: Key, text: str) -> Any:
        data = from_text(text)
        self._teacher.check_data(data)
        if self._silence is not None:
            self._teacher.check(Arrival(Use.LEARN, key, self._teacher.ended + 1, text, self._silence), None)
        return None if self._score is None else self._score(*data)

    def _answer(self, expression: Any, played: int) -> Any:
        x = self._teacher.played_in(played)
        return np.array(x) if expression is None else self._teacher.value_at(expression, x)

    def _commit(self, event: Event, expression: Any = None, *, is_careful: bool = False) -> Any:
        if self._events >= self._events_allowed:
            self._try_snapshot()
        self._is_current = False
        ledger = self._ledger
        event = event._replace(overdue=ledger.overdue(event.at, self._window))
        ledger.move_on(event.at, list(event.overdue), self._window)
        faults = self._teacher.faults_among(ledger.arrivals) if is_careful else {}
        lost = [(ledger.arrivals[place].key, cause) for place, cause in faults.items()]
        event = event._replace(left_out=list(faults))
        try:
            self._apply(event)
        except Exception as error:
            if is_careful or isinstance(error, CertificationError):
                raise
            raise _Unlearned from error
        answer = self._answer(expression, self._teacher.ended + 1) if event.kind == "decide" else None
        self._journal.append(json.dumps(event, separators=(",", ":")))
        self._events += 1
        self._is_current = True
        for key, cause in lost:
            warnings.warn(f"The outcome of {key!r} could not be learned, and is left out: {cause}", FtdrlWarning, 3)
        return answer

    def _apply(self, event: Event) -> None:
        """The ledger has moved on to the event's time."""
        ledger = self._ledger
        if event.kind == "report":
            ledger.answer(event.key, event.text, self._is_news(event.text))
            return
        if ledger.is_playing:
            self._teacher.end_round(_without(ledger.arrivals, event.left_out, ledger.corrects))
            ledger.arrivals = []
        ledger.open(event.key, Ticket(self._teacher.ended + 1, event.at, event.text), self._window)

    def _is_news(self, outcome: str) -> bool:
        return self._correction is None or self._silence is None or not _is_same_outcome(outcome, self._silence)

    # The file

    @property
    def _variable_names(self) -> list[str | None]:
        return [declaration.name for declaration in self._given.geometry.variables.declarations]

    def _new_teacher(self) -> Teacher:
        given = self._given
        ended = given.round if isinstance(given, Learner) else 0
        return Teacher(copy_of(given, given.geometry), ended, self._loss, self._correction)

    def _take_snapshot(self) -> None:
        """A learner that holds code of the user's cannot be stored. Its file keeps all the events instead."""
        parts = {}
        try:
            document = document_of(self._teacher.learner) if isinstance(self._teacher.learner, Learner) else None
        except FtdrlError:
            document = None
        if document is not None:
            write_archive(saved := io.BytesIO(), document)
            parts["learner"] = saved.getvalue()
        elif not self._journal.is_new:
            return
        head = {
            "algorithm": type(self._given).__name__,
            "variables": self._variable_names,
            "round": self._teacher.ended,
        }
        parts["ledger"] = json.dumps(head | self._ledger.to_document()).encode()
        self._journal.replace_snapshot(parts)
        self._count_from(parts, 0)

    def _try_snapshot(self) -> None:
        """The events have everything, so one that fails costs only a slower start."""
        self._events_allowed = 2 * self._events
        try:
            self._take_snapshot()
        except FtdrlError as error:
            _log.info("No snapshot was taken: %s", error)

    def _count_from(self, snapshot: dict[str, bytes], events: int) -> None:
        self._events = events
        self._events_allowed = max(_FEWEST_EVENTS, sum(map(len, snapshot.values())) // _BYTES_PER_EVENT)

    def _read_the_file(self) -> None:
        self._is_current = False
        path = self._journal.path
        parts = self._journal.snapshot()
        try:
            head = json.loads(parts["ledger"])
            self._ledger = Ledger.from_document(head)
            events = [Event(*json.loads(text)) for text in self._journal.events()]
        except DAMAGE as error:
            raise FtdrlError(f"{path} is damaged ({error!r}).") from error
        self._require_same_settings(head)
        self._teacher = self._stored_teacher(parts.get("learner"), head["round"])
        with warnings.catch_warnings(), _naming(f"The events in {path} cannot be learned again with this loss"):
            # They were given when the events first came.
            warnings.simplefilter("ignore", FtdrlWarning)
            for event in events:
                self._ledger.move_on(event.at, list(event.overdue), self._window)
                self._apply(event)
        self._count_from(parts, len(events))
        self._is_current = True

    def _require_same_settings(self, head: dict[str, Any]) -> None:
        path = self._journal.path
        stored = self._ledger
        if head["algorithm"] != type(self._given).__name__:
            raise FtdrlError(f"{path} holds a {head['algorithm']}. Pass one of those, or choose another path.")
        names = self._variable_names
        if head["variables"] != names and set(head["variables"]) == set(names):
            raise FtdrlError(
                f"{path} has its variables in the order {head['variables']}. List them so in the geometry."
            )
        if stored.corrects != (self._correction is not None):
            raise FtdrlError(f"{path} was made {'with' if stored.corrects else 'without'} a correction. Do the same.")
        if not _is_same_outcome(stored.silence or "null", self._silence or "null"):
            raise FtdrlError(f"{path} was made with silence={stored.silence}. Pass the same.")

    def _stored_teacher(self, saved: bytes | None, ended: int) -> Teacher:
        given = self._given
        if saved is None:
            teacher = self._new_teacher()
            if teacher.ended != ended:
                raise FtdrlError(f"{self._journal.path} needs the learner that it began with, at its round {ended}.")
            return teacher
        rhos = [getattr(each, "rho", None) for each in (given, *(given.members if isinstance(given, Pool) else ()))]
        function = next((rho for rho in rhos if is_function(rho)), None)
        learner = read_saved(self._journal.path, function, given.geometry.x, io.BytesIO(saved))
        return Teacher(learner, ended, self._loss, self._correction)


class _Unlearned(Exception):
    """The learner failed to end a round."""


@contextmanager
def _naming(subject: str) -> Iterator[None]:
    """The user's own functions may raise anything on data that does not suit them."""
    try:
        yield
    except InvalidLoss as error:
        raise InvalidLoss(f"{subject}: {str(error).rstrip('.')}.") from None
    except FtdrlError:
        raise
    except Exception as error:
        raise InvalidLoss(f"{subject}: {type(error).__name__}: {error}") from error


def _without(arrivals: list[Arrival], places: Sequence[int], corrects: bool) -> list[Arrival]:
    """The decisions of those left out are dropped too, unless they are still to be scored."""
    kept = []
    for place, arrival in enumerate(arrivals):
        if place not in places:
            kept.append(arrival)
        elif arrival.use is Use.SCORE or not corrects:
            kept.append(arrival._replace(use=Use.DROP))
    return kept


def _is_same_outcome(first: str, second: str) -> bool:
    """As numbers, so that 1 is the same as 1.0, and a list as an array."""
    values = (json.loads(text, object_hook=lambda tagged: tagged.get("array", tagged)) for text in (first, second))
    return next(values) == next(values)


def _checked_key(key: Any) -> Key:
    if isinstance(key, str):
        return str(key)
    if not isinstance(key, Integral) or isinstance(key, bool):
        raise FtdrlError(f"A key must be text or a whole number, not {key!r}.")
    return int(key)


def _checked_time(at: Any) -> float:
    if at is None:
        return time.time()
    if isinstance(at, np.datetime64):
        at = at.astype("datetime64[us]").item()
    if isinstance(at, datetime) and at == at:
        return at.timestamp()
    if not isinstance(at, Real) or not math.isfinite(at):
        raise FtdrlError(f"at must be a datetime or a number, not {at!r}.")
    return float(at)
