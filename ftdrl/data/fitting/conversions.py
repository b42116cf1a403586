"""Outcomes of which only the positives report, within a window.

Every row is learned as a "no" at once. A conversion then adds a round of its own, whose loss is the difference between
the two labels' losses. So the history is that of the true labels, but for the conversions still to come.
"""

from dataclasses import replace

import numpy as np

from ftdrl.data.cells.durations import nanoseconds_in
from ftdrl.data.dataset import Dataset
from ftdrl.data.fitting.known import Log
from ftdrl.data.messages import counted, option, quoted
from ftdrl.exceptions import FtdrlError


def read_window(window: object, counts_dates: bool) -> float:
    """Return it in microseconds if the waits are between dates, and otherwise as the number that it is."""
    try:
        length = nanoseconds_in(window) if counts_dates else float(str(window))
    except ValueError:
        length = None
    if length is None or not 0 < length < np.inf:
        wanted = "a length of time, such as 2d or 36h" if counts_dates else "a number, in the units of the waits"
        raise FtdrlError(f"{option('window')} must be {wanted}, above zero; not {quoted(window)}.")
    return length / 1000 if counts_dates else length


def within_window(log: Log, window: float, notes: list[str]) -> Log:
    """Return the log with only the conversions that came in time as positives. Only those have a finite delay."""
    waits = log.delays if log.known_at is None or log.instants is None else log.known_at - log.instants
    is_positive = log.outcomes == 1
    is_converted = is_positive & (waits <= window)
    conversions = counted(int(is_converted.sum()), "conversion")
    notes.append(
        f"Learned each row as a negative at once, and corrected that for {conversions} "
        "as they came. Each correction is a round of its own."
    )
    if late := int((is_positive & ~is_converted).sum()):
        notes.append(f"Took {counted(late, 'positive')} for negative, as no feedback came within the window.")
    clock = np.arange(waits.size) if log.known_at is None or log.instants is None else log.instants
    if still_open := int((~is_converted & (clock + window > clock[-1])).sum()):
        notes.append(
            f"The window of the last {counted(still_open, 'negative')} is still open, so some may yet convert."
        )
    return log._replace(outcomes=1.0 * is_converted, delays=np.where(is_converted, log.delays, np.inf))


def with_corrections(data: Dataset) -> Dataset:
    """Return the rounds: each row with no delay, and each conversion's correction just after it has come."""
    assert data.delays is not None and data.lineage is not None
    rows = np.arange(data.delays.size)
    if data.lineage.arrivals is not None:
        # These rows were played by an earlier run, and have converted since.
        rounds = data
        corrects = np.ones(rows.size, dtype=bool)
    else:
        converted = np.flatnonzero(np.isfinite(data.delays))
        order = np.argsort(np.concatenate([rows, converted + data.delays[converted] - 0.5]), kind="stable")
        rounds = replace(data.take(np.concatenate([rows, converted])[order]), delays=np.ones(order.size))
        corrects = order >= rows.size
    assert rounds.target is not None and rounds.backdrop is not None
    backdrop = replace(rounds.backdrop, awaits=rounds.target < 0, corrects=corrects)
    return replace(rounds, target=np.where(corrects, np.nan, rounds.target), backdrop=backdrop)
