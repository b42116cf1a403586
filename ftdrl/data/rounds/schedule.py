"""The order in which rows are played, and when their feedback arrives."""

import warnings
from dataclasses import dataclass

import numpy as np

from ftdrl.data.cells.durations import NANOSECONDS, names_a_unit, read_durations
from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.times import holds_dates, read_times
from ftdrl.data.messages import counted, option, quoted, switch
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError, FtdrlWarning

_DROP = f"To leave such rows out, pass {switch('drop_incomplete')}."


@dataclass(frozen=True)
class Timing:
    """The columns that say when things happened."""

    time: str | None = None
    feedback: str | None = None
    delay: str | None = None
    date_order: str | None = None
    delay_unit: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.time, self.feedback, self.delay) if name is not None]


class Schedule:
    """The times of a table's rows. A row that cannot be played is refused, unless the user asked to `drop` it.

    `instants` are the rows' times, and `feedback` their feedback times or delays, as any other file would give them.
    """

    def __init__(self, table: Table, numbers: NumberReader, timing: Timing, *, drop: bool) -> None:
        self._table = table
        self._timing = timing
        self._drop = drop
        self.is_kept = np.ones(len(table), dtype=bool)
        self._times = self._arrivals = self._delays = None
        self.instants: np.ndarray | None = None
        self.feedback = np.zeros(len(table))
        waits = None if timing.delay is None else _waits(table, numbers, timing)
        if timing.time is not None:
            names = [timing.time] if timing.feedback is None else [timing.time, timing.feedback]
            times = read_times(table, numbers, names, timing.date_order, waits)
            self._times, *later = times.ranks
            self.instants = times.instants[0]
            self.leave_out(np.isnan(self._times), timing.time, "the time is missing. Fill it in.", "with no time")
            table.notes.append(f"Ordered the rows by {quoted(timing.time)}.")
            if later:
                self.feedback = times.instants[1]
                self._arrivals = later[0]
                name = timing.feedback or timing.delay or ""
                problem = f"the feedback at {{cell}} comes before the row's time in {quoted(timing.time)}. Correct one."
                self.leave_out(self._arrivals < self._times, name, problem, "whose feedback comes before their time")
                kind = "feedback times" if waits is None else "waiting times"
                table.notes.append(f"Derived the delays from the {kind} in {quoted(name)}.")
        if timing.delay is not None and waits is None:
            self._delays = _given_delays(table, numbers, timing)
            self.feedback = self._delays

    def leave_out(self, is_bad: np.ndarray, name: str, problem: str, reason: str) -> None:
        is_bad = is_bad & self.is_kept
        if not self._drop:
            self._table.refuse(is_bad, name, f"{problem} {_DROP}")
        elif is_bad.any():
            self.is_kept &= ~is_bad
            first = f"the first on {self._table.line_word} {self._table.lines[int(is_bad.argmax())]}"
            self._table.notes.append(f"Left out {counted(int(is_bad.sum()), 'row')} {reason}, {first}.")
            if not self.is_kept.any():
                raise FtdrlError(f"{self._table.source} has no row left once those {reason} are left out.")

    @property
    def has_feedback_times(self) -> bool:
        return self._arrivals is not None

    @property
    def never_answered(self) -> np.ndarray:
        if self._arrivals is not None:
            return np.isnan(self._arrivals)
        return np.zeros(len(self._table), dtype=bool) if self._delays is None else np.isinf(self._delays)

    @property
    def order(self) -> np.ndarray:
        """The rows that are kept, in play order."""
        kept = np.flatnonzero(self.is_kept)
        return kept if self._times is None else kept[np.argsort(self._times[kept], kind="stable")]

    @property
    def whole_order(self) -> np.ndarray:
        """The same with the rows that are left out, except those that have no time."""
        if self._times is None:
            return np.arange(len(self._table))
        return np.argsort(self._times, kind="stable")[: np.count_nonzero(~np.isnan(self._times))]

    def require_distinct_times(self) -> None:
        if self._times is not None and self._timing.time is not None:
            order = self.order
            repeats = np.zeros(len(self._table), dtype=bool)
            repeats[order[1:]] = np.diff(self._times[order]) == 0
            problem = "{cell} is also the time of an earlier row. Give one row per period and one column per asset."
            self._table.refuse(repeats, self._timing.time, problem)

    def delays(self) -> np.ndarray | None:
        """In play order. From times, a delay is 1 plus the later rows that start strictly before the feedback."""
        order = self.order
        if self._times is not None and self._arrivals is not None:
            started = np.searchsorted(self._times[order], self._arrivals[order], side="left")
            delays = np.where(self.never_answered[order], np.inf, np.maximum(started - np.arange(order.size), 1))
        elif self._delays is not None:
            delays = self._delays[order]
        else:
            return None
        if lost := int(np.isinf(delays).sum()):
            self._table.notes.append(f"The feedback of {counted(lost, 'row')} never arrived.")
        return delays


def _waits(table: Table, numbers: NumberReader, timing: Timing) -> np.ndarray | None:
    """The delay column as lengths of time, or None if it counts rounds."""
    name = timing.delay or ""
    unit = timing.delay_unit
    durations = read_durations(table, name)
    if durations is None and unit in (None, "rounds"):
        return None
    if timing.time is None:
        raise FtdrlError(f"{quoted(name)} holds lengths of time, not rounds. Also pass {option('time_column')}.")
    if holds_dates(table, timing.time):
        return numbers.read(name, allow_infinite=True) * NANOSECONDS[unit or ""] if durations is None else durations
    if unit in (None, "rounds"):
        raise FtdrlError(
            f"{quoted(name)} holds lengths of time, but the times in {quoted(timing.time)} are bare numbers. "
            f"Give their unit with {option('delay_unit')}."
        )
    table.notes.append(f"Took the times in {quoted(timing.time)} to be in {unit} too.")
    return numbers.read(name, allow_infinite=True) if durations is None else durations / NANOSECONDS[unit or ""]


def _given_delays(table: Table, numbers: NumberReader, timing: Timing) -> np.ndarray:
    name = timing.delay or ""
    delays = np.nan_to_num(numbers.read(name, allow_infinite=True), nan=np.inf, posinf=np.inf)
    advice = f"for lengths of time, pass {option('time_column')} and a unit, such as {option('delay_unit', 'seconds')}."
    problem = (
        "the delay {cell} is not a whole number of rounds from 1, which means before the next round. "
        f"Leave it empty for never; for times, use {option('feedback_column')}; {advice}"
    )
    table.refuse((delays < 1) | (delays != np.floor(delays)), name, problem)
    table.notes.append(f"Took the delays from {quoted(name)}, as numbers of rounds.")
    finite = delays[np.isfinite(delays)]
    late = int((finite > len(table)).sum())
    if timing.delay_unit is None and (names_a_unit(name) or 2 * late > finite.size):
        effect = f", so the feedback of {late} of the {len(table)} rows never arrives" * bool(late)
        doubt = f"The delays in {quoted(name)} were taken as rounds{effect}; {advice}"
        table.notes[-1] = doubt
        warnings.warn(doubt, FtdrlWarning, stacklevel=2)
    return delays
