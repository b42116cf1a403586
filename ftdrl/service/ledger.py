"""Which keys await their outcome, and what is waiting to be learned. It knows nothing of learners or of files."""

import heapq
import math
from collections import OrderedDict
from enum import StrEnum
from typing import Any, NamedTuple, TypeAlias

Key: TypeAlias = str | int


class Ticket(NamedTuple):
    """A decision whose round is still open. `data` and `outcome` are text. Only a corrected one keeps its outcome."""

    round: int
    at: float
    data: str
    outcome: str | None = None


class Use(StrEnum):
    LEARN = "learn"
    CORRECT = "correct"
    # The label is final, and has been learned already.
    SCORE = "score"
    # No label will come.
    DROP = "drop"


class Arrival(NamedTuple):
    """Something for the learner to take when the present round ends."""

    use: Use
    key: Key
    round: int
    data: str
    outcome: str


class Report(NamedTuple):
    outcome: str
    at: float


class Ledger:
    """The keys, in memory.

    Attributes:
        silence: the outcome of a key that has no report within the window, as text.
        corrects: whether that outcome is learned at once, and corrected by any report.
        reports: those that might still be sent again, the oldest first.
        clock: the time of the last call. It may go back, so that one wrong time does no lasting harm.
        is_playing: whether a decision has been made in the learner's present round.
    """

    def __init__(self, silence: str | None, corrects: bool) -> None:
        self.silence = silence
        self.corrects = corrects
        self.tickets: dict[Key, Ticket] = {}
        self.reports: OrderedDict[Key, Report] = OrderedDict()
        self.arrivals: list[Arrival] = []
        self.clock = -math.inf
        self.is_playing = False
        self._by_time: list[tuple[float, int, Key]] = []

    @property
    def pending(self) -> list[Key]:
        return [key for key, ticket in self.tickets.items() if ticket.outcome is None]

    def overdue(self, at: float, window: float) -> list[Key]:
        """Take out of the queue the keys whose window has closed by then, for `move_on`."""
        keys = []
        while self._by_time and self._by_time[0][0] + window < at:
            _, played, key = heapq.heappop(self._by_time)
            if key in self.tickets and self.tickets[key].round == played:
                keys.append(key)
        return keys

    def move_on(self, at: float, overdue: list[Key], window: float) -> None:
        self.clock = at
        for key in overdue:
            ticket = self.tickets.pop(key)
            outcome = ticket.outcome or self.silence
            use = Use.DROP if outcome is None else Use.SCORE if self.corrects else Use.LEARN
            self.arrivals.append(Arrival(use, key, ticket.round, ticket.data, outcome or ""))
        while self.reports and next(iter(self.reports.values())).at + window < self.clock:
            self.reports.popitem(last=False)

    def open(self, key: Key, ticket: Ticket, window: float) -> None:
        self.tickets[key] = ticket
        self.is_playing = True
        if window < math.inf:
            heapq.heappush(self._by_time, (ticket.at, ticket.round, key))
        if self.corrects and self.silence is not None:
            self.arrivals.append(Arrival(Use.LEARN, key, ticket.round, ticket.data, self.silence))

    def arrival_for(self, key: Key, outcome: str) -> Arrival:
        ticket = self.tickets[key]
        return Arrival(Use.CORRECT if self.corrects else Use.LEARN, key, ticket.round, ticket.data, outcome)

    def answer(self, key: Key, outcome: str, is_news: bool) -> None:
        """A report is no news if it only confirms the silence that was learned at once."""
        if is_news:
            self.arrivals.append(self.arrival_for(key, outcome))
        if self.corrects:
            self.tickets[key] = self.tickets[key]._replace(outcome=outcome)
        else:
            del self.tickets[key]
        self.reports[key] = Report(outcome, self.clock)

    def to_document(self) -> dict[str, Any]:
        return {
            "silence": self.silence,
            "corrects": self.corrects,
            "tickets": [[key, *ticket] for key, ticket in self.tickets.items()],
            "reports": [[key, *report] for key, report in self.reports.items()],
            "arrivals": self.arrivals,
            "clock": self.clock if self.clock > -math.inf else None,
            "playing": self.is_playing,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Ledger":
        ledger = cls(document["silence"], document["corrects"])
        ledger.tickets = {key: Ticket(*ticket) for key, *ticket in document["tickets"]}
        ledger.reports = OrderedDict((key, Report(*report)) for key, *report in document["reports"])
        ledger.arrivals = [Arrival(Use(use), *rest) for use, *rest in document["arrivals"]]
        ledger.clock = -math.inf if document["clock"] is None else document["clock"]
        ledger.is_playing = document["playing"]
        ledger._by_time = sorted((ticket.at, ticket.round, key) for key, ticket in ledger.tickets.items())
        return ledger
