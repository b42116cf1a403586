"""Time columns to ranks. Only the order of times matters, and ranks keep it exactly at any resolution."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ftdrl.data.cells.dates import WrittenDate, parse_date
from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import folded, is_missing
from ftdrl.data.messages import listed, option, quoted
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

Dates = list[WrittenDate | None]

_ASK_FOR_ORDER = f"Pass {option('date_order', 'dmy')} or {option('date_order', 'mdy')}."
_EPOCH_MICROSECONDS = datetime.date(1970, 1, 1).toordinal() * 86_400 * 10**6


class Times(NamedTuple):
    """Each has a row for each column, with NaN where a time is missing.

    `ranks` are exact, and comparable across the columns. `instants` are comparable across files: they are the plain
    numbers, or else microseconds since 1970.
    """

    ranks: np.ndarray
    instants: np.ndarray


def holds_dates(table: Table, name: str) -> bool:
    column = table.column(name)
    if column.dtype.kind not in "OT":
        return column.dtype.kind == "M"
    dates = present = 0
    for cell in column:
        if not is_missing(key := folded(cell)):
            present += 1
            dates += parse_date(key) is not None
            if present == 50:
                break
    return 2 * dates > present


def read_times(
    table: Table, numbers: NumberReader, names: Sequence[str], order: str | None, waits: np.ndarray | None = None
) -> Times:
    """`waits` add a row: the first column's times that much later, in nanoseconds if those are dates."""
    dated = [name for name in names if holds_dates(table, name)]
    if waits is None and all(table.column(name).dtype.kind == "f" for name in names):
        plain = np.array([table.column(name) for name in names], dtype=float)
        return Times(_ranks(plain, plain < np.inf), np.where(plain < np.inf, plain, np.nan))
    if dated and waits is None and all(table.column(name).dtype.kind == "M" for name in names):
        stamps = np.array([table.column(name) for name in names])
        microseconds = np.where(np.isnat(stamps), np.nan, stamps.astype("datetime64[us]").astype(np.int64))
        return Times(_ranks(stamps, ~np.isnat(stamps)), microseconds)
    if dated:
        times = _instants(table, {name: _parse_column(table, name, dated[0]) for name in names}, order)
    else:
        times = [_exact_numbers(table, numbers, name) for name in names]
    if waits is not None:
        pairs = zip(times[0], waits.tolist())
        times.append([None if t is None or not w < np.inf else t + (round(w) if dated else w) for t, w in pairs])
    is_present = np.array([[time is not None for time in column] for column in times])
    exact = np.array(times, dtype=object)
    instants = np.full(exact.shape, np.nan)
    instants[is_present] = exact[is_present] // 1000 - _EPOCH_MICROSECONDS if dated else exact[is_present]
    return Times(_ranks(exact, is_present), instants)


def zone_offsets(table: Table, name: str) -> np.ndarray:
    """Return the microseconds that turn each row's instant into its time as written. All or none have a zone."""
    column = table.column(name)
    if column.dtype.kind in "OT":
        dates = (parse_date(folded(cell)) for cell in column)
        if (first := next(filter(None, dates), None)) is not None and first.has_zone:
            return np.array([60e6 * date.offset if (date := parse_date(folded(cell))) else 0.0 for cell in column])
    return np.zeros(len(table))


def _ranks(times: np.ndarray, is_present: np.ndarray) -> np.ndarray:
    ranks = np.full(times.shape, np.nan)
    ranks[is_present] = np.unique(times[is_present], return_inverse=True)[1]
    return ranks


def _exact_numbers(table: Table, numbers: NumberReader, name: str) -> list[Any]:
    try:
        values = numbers.read(name, allow_infinite=True).tolist()
    except FtdrlError as error:
        raise FtdrlError(f"{error} A time is a plain number or a date, such as 2024-01-31 09:30:00.") from None
    # Nanoseconds since 1970 have more digits than a float holds.
    return [
        None
        if value != value or value == np.inf
        else int(cell)
        if value > 2**53 and str(cell).strip().isdecimal()
        else value
        for cell, value in zip(table.column(name).tolist(), values)
    ]


def _parse_column(table: Table, name: str, dated: str) -> Dates:
    column = table.column(name)
    keys = [folded(cell) for cell in (column.astype(str) if column.dtype.kind == "M" else column).tolist()]
    parsed = {key: parse_date(key) for key in set(keys)}
    is_bad = np.array([parsed[key] is None and not is_missing(key) for key in keys])
    problem = f"{{cell}} is not a date, as the times in {quoted(dated)} are. Write it like 2024-01-31 09:30:00."
    table.refuse(is_bad, name, problem)
    return [parsed[key] for key in keys]


def _instants(table: Table, columns: dict[str, Dates], order: str | None) -> list[list[Any]]:
    order = order or _find_order(table, columns)
    has_zones = any(date and date.has_zone for dates in columns.values() for date in dates)
    instants = []
    for name, dates in columns.items():
        lacks_zone = np.array([bool(has_zones and date and not date.has_zone) for date in dates])
        table.refuse(lacks_zone, name, "{cell} has no time zone, but other times do. Give all or none a zone.")
        column = [date and date.instant(order) for date in dates]
        is_impossible = np.array([date is not None and time is None for date, time in zip(dates, column)])
        reading = f" when dates are read as {order}" if order else ""
        table.refuse(is_impossible, name, f"{{cell}} is not a day of the calendar{reading}. Correct it.")
        instants.append(column)
    return instants


def _find_order(table: Table, columns: dict[str, Dates]) -> str | None:
    """Day first or month first, as shown by a day past the 12th."""
    doubtful = [
        (row, name, date)
        for name, dates in columns.items()
        for row, date in enumerate(dates)
        if date and date.needs_order
    ]
    if not doubtful:
        return None
    row, name, _ = doubtful[0]
    day_first = sum(date.first > 12 for _, _, date in doubtful)
    month_first = sum(date.second > 12 for _, _, date in doubtful)
    if day_first == month_first == 0:
        problem = "could have the day or the month first."
    elif day_first and all(date.has_short_year and 1 <= date.year % 100 <= 31 for _, _, date in doubtful):
        problem = "could have the day or the year first. If the year is first, write it in four digits."
    else:
        is_day_first = day_first >= month_first
        table.notes.append(f"Read the dates in {listed(list(columns))} {'day' if is_day_first else 'month'} first.")
        return "dmy" if is_day_first else "mdy"
    raise table.fault(row, name, f"{quoted(table.column(name)[row])} {problem} {_ASK_FOR_ORDER}")
