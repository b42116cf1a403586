"""The order in which rows are played, and when their feedback arrives."""

from dataclasses import dataclass

import numpy as np

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.times import rank_times
from ftdrl.data.messages import counted, option, quoted
from ftdrl.data.table import Table


@dataclass(frozen=True)
class Timing:
    """The columns that say when things happened."""

    time: str | None
    feedback: str | None
    delay: str | None
    date_order: str | None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.time, self.feedback, self.delay) if name is not None]


def schedule_rows(
    table: Table, numbers: NumberReader, timing: Timing, *, distinct_times: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """The table's rows in play order, and their delays in that order."""
    order, delays = np.arange(len(table)), None
    if timing.time is not None:
        names = [timing.time] if timing.feedback is None else [timing.time, timing.feedback]
        ranks = rank_times(table, numbers, names, timing.date_order)
        times = ranks[0]
        table.refuse(np.isnan(times), timing.time, "the time is missing. Fill it in or remove the row.")
        order = np.argsort(times, kind="stable")
        if distinct_times:
            repeats = np.zeros(len(table), dtype=bool)
            repeats[order[1:]] = np.diff(times[order]) == 0
            problem = "{cell} is also the time of an earlier row. Give one row per period and one column per asset."
            table.refuse(repeats, timing.time, problem)
        table.notes.append(f"Ordered the rows by {quoted(timing.time)}.")
        if timing.feedback is not None:
            problem = f"the feedback at {{cell}} comes before the row's time in {quoted(timing.time)}. Correct one."
            table.refuse(ranks[1] < times, timing.feedback, problem)
            delays = _delays_from_times(times[order], ranks[1][order])
            table.notes.append(f"Derived the delays from the feedback times in {quoted(timing.feedback)}.")
    if timing.delay is not None:
        delays = _given_delays(table, numbers, timing.delay)[order]
        table.notes.append(f"Took the delays from {quoted(timing.delay)}.")
    if delays is not None and (lost := int(np.isinf(delays).sum())):
        table.notes.append(f"The feedback of {counted(lost, 'row')} never arrived.")
    return order, delays


def _delays_from_times(times: np.ndarray, feedback: np.ndarray) -> np.ndarray:
    """1 plus the number of later rows that start strictly before the feedback."""
    started = np.searchsorted(times, feedback, side="left")
    return np.where(np.isnan(feedback), np.inf, np.maximum(started - np.arange(len(times)), 1))


def _given_delays(table: Table, numbers: NumberReader, name: str) -> np.ndarray:
    delays = numbers.read(name, allow_infinite=True)
    delays[np.isnan(delays)] = np.inf
    problem = (
        "the delay {cell} is not a whole number of rounds from 1, which means before the next round. "
        f"Leave it empty for never; for times, use {option('feedback_column')}."
    )
    table.refuse((delays < 1) | (delays != np.floor(delays)), name, problem)
    return delays
