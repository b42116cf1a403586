"""A table of prices or price relatives to the rounds of a portfolio problem."""

from dataclasses import replace

import numpy as np

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import folded
from ftdrl.data.cells.times import holds_dates
from ftdrl.data.dataset import Dataset
from ftdrl.data.messages import counted, listed, option, quoted
from ftdrl.data.rounds.schedule import Timing, schedule_rows
from ftdrl.data.sizes import check_shape
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

# A numeric column with such a name (20240131, or a spreadsheet's day count) is not an asset.
_TIME_NAMES = ("date", "dates", "datum", "datetime", "time", "timestamp", "day", "week", "month", "year", "period")


def build_portfolio(
    table: Table, numbers: NumberReader, timing: Timing, *, assets: list[str] | None, quotes: str
) -> Dataset:
    if table.label is not None and assets is None:
        raise FtdrlError(
            f"{table.source} holds labelled examples, but a portfolio needs prices or price relatives. "
            f"Use other data, or name the assets with {option('features')}."
        )
    if timing.time is None:
        timing = replace(timing, time=_find_date_column(table, [*timing.columns, *(assets or [])]))
    if timing.feedback is not None and timing.time is None:
        raise FtdrlError(f"Feedback times need the times of the rows. Also pass {option('time_column')}.")
    order, delays = schedule_rows(table, numbers, timing, distinct_times=True)
    columns = _read_assets(table, numbers, timing, assets)
    matrix = np.column_stack(list(columns.values()))[order]
    if quotes == "auto":
        quotes = _prices_or_relatives(matrix, table.source)
        table.notes.append(f"The values look like {quotes}; {option('quotes')} overrides this.")
    if quotes == "prices":
        for name, column in columns.items():
            table.refuse(column == 0, name, "a price must be above 0. Correct it or leave the asset out.")
        matrix = _relatives(matrix, table.source)
        delays = None if delays is None else delays[1:]
        table.notes.append(
            f"Divided each price by the one before: {len(table)} rows give {counted(len(matrix), 'round')}."
        )
    else:
        is_ruin = np.zeros(len(table), dtype=bool)
        is_ruin[order] = ~matrix.any(axis=1)
        table.refuse(is_ruin, next(iter(columns)), "every price relative of the row is 0, so no wealth is left.")
    table.notes.append("Price relatives are never scaled, and get no intercept.")
    return Dataset(matrix, None, delays, tuple(columns), tuple(table.notes))


def _find_date_column(table: Table, taken: list[str]) -> str | None:
    free = [name for name in table.columns if name not in taken]
    found = [name for name in free if holds_dates(table, name)]
    found = found or [name for name in free if folded(name) in _TIME_NAMES]
    if len(found) > 1:
        raise FtdrlError(f"{table.source} has times in {listed(found)}. Pick one with {option('time_column')}.")
    return found[0] if found else None


def _read_assets(
    table: Table, numbers: NumberReader, timing: Timing, chosen: list[str] | None
) -> dict[str, np.ndarray]:
    names = chosen or [name for name in table.names if name not in timing.columns and table.kinds.get(name) != "index"]
    check_shape(table.source, len(table), len(names))
    advice = f"or name the assets with {option('features')}."
    columns = {}
    for name in names:
        if not chosen and (holds_dates(table, name) or folded(name) in _TIME_NAMES):
            table.notes.append(f"Left out {quoted(name)}: dates.")
            continue
        column = numbers.read(name) if chosen else numbers.read_unless_text(name)
        if column is None:
            table.notes.append(f"Left out {quoted(name)}: text.")
            continue
        if not chosen and table.is_row_number(name, column):
            table.notes.append(f"Left out {quoted(name)}: row identifiers.")
            continue
        table.refuse(np.isnan(column), name, f"the value is missing. Fill it in, remove the row, {advice}")
        table.refuse(column < 0, name, "{cell} is negative. If these are returns, add 1 to make price relatives.")
        columns[name] = column
    # One number beside text is likely a long table, with the assets mixed in one column.
    if len(columns) < min(2, len(names)) or not columns:
        raise FtdrlError(
            f"{table.source} needs one numeric column per asset, but has {len(columns)} among {listed(table.names)}."
        )
    return columns


def _prices_or_relatives(matrix: np.ndarray, source: str) -> str:
    """Relatives scatter about 1 afresh in each period. Prices stay near their last value, wherever it is."""
    # Clipping keeps the squares in range, and leaves a large price far from 1.
    excess = np.minimum(matrix, 100.0) - 1
    is_near_one = np.abs(excess.mean(axis=0)) <= 0.5
    moves = (matrix != matrix[0]).any(axis=0) & excess.any(axis=0)
    # About 2 for independent relatives, and near 0 for prices.
    scatter = np.zeros(matrix.shape[1])
    if moves.any():
        scatter[moves] = (np.diff(excess[:, moves], axis=0) ** 2).mean(axis=0) / (excess[:, moves] ** 2).mean(axis=0)
    if is_near_one.all():
        # Prices rebased to 1 also scatter about it at first.
        needed = 0.25 if excess[0].any() else 1.0
        if moves.any() and np.median(scatter[moves]) > needed:
            return "relatives"
    elif not ((scatter > 1) & (excess.min(axis=0) < 0) & (np.median(excess, axis=0) < 2)).any():
        return "prices"
    raise FtdrlError(
        f"{source}: the values could be prices or price relatives (each price over the one before). "
        f"Pass {option('quotes', 'prices')} or {option('quotes', 'relatives')}."
    )


def _relatives(prices: np.ndarray, source: str) -> np.ndarray:
    if len(prices) < 2:
        raise FtdrlError(f"{source} has one row of prices. A round needs two.")
    with np.errstate(over="ignore"):
        relatives = prices[1:] / prices[:-1]
    if np.isinf(relatives).any():
        raise FtdrlError(f"{source} has a price over 1e308 times the one before it. Correct it.")
    return relatives
