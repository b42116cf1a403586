"""A table with a row for each ticker and date, turned into one with a column for each ticker."""

import re

import numpy as np
import pandas as pd

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import folded, tidy
from ftdrl.data.cells.times import holds_dates, read_times
from ftdrl.data.messages import check_shape, listed, option, quoted
from ftdrl.data.table import Table, check_distinct
from ftdrl.exceptions import FtdrlError

_TICKER = re.compile(r"ticker|symbol|asset|stock|isin|permno|instrument|security|tic|code")
# The first of these that names a column says which has the quotes.
_QUOTES = (
    r"adj(usted)?[ ._]?(close|price)?",
    r"close|close/last|closing[ ._]price|last|prc",
    r"price|ret(urns?)?|value",
)


def widened_if_long(
    table: Table,
    numbers: NumberReader,
    time: str | None,
    date_order: str | None,
    chosen: list[str] | None,
    is_later: bool,
) -> Table:
    """`chosen` may name the column of quotes. Any other table is returned as it is."""
    if time is None:
        return table
    named = [name for name in table.columns if _TICKER.fullmatch(folded(name))]
    # A later file may have only one ticker left.
    is_one_ticker = named and table.column(named[0]).dtype.kind not in "iuf" and len(set(table.column(named[0]))) == 1
    if not (is_one_ticker and is_later) and pd.Series(table.column(time).astype(object)).is_unique:
        return table
    others = [name for name in table.columns if name != time and not holds_dates(table, name)]
    texts = [name for name in others if table.kinds.get(name) == "text" or numbers.read_unless_text(name) is None]
    if not (named or texts):
        return table
    ticker = (named or texts)[0]
    quotes = _column_of_quotes(table, [name for name in others if name not in (*texts, ticker)], chosen)

    cells = [
        tidy(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
        for cell in table.column(ticker).tolist()
    ]
    table.refuse(np.array([not cell for cell in cells]), ticker, "the ticker is missing. Fill it in.")
    # As with categories, letter case and a final period make no difference.
    columns = pd.factorize(np.array([folded(cell).removesuffix(".") for cell in cells], dtype=object))[0]
    tickers = [cells[first] for first in np.unique(columns, return_index=True)[1].tolist()]
    check_distinct(table.source, [time, *tickers])
    notes = table.notes.copy()
    ranks = read_times(table, numbers, [time], date_order).ranks[0]
    table.refuse(np.isnan(ranks), time, "the time is missing. Fill it in.")
    _, firsts, rows = np.unique(ranks, return_index=True, return_inverse=True)
    is_again = pd.Series(rows * len(tickers) + columns).duplicated().to_numpy()
    table.refuse(is_again, ticker, "{cell} has another row for the same time. Keep one.")
    check_shape(table.source, firsts.size, len(tickers))

    given = table.column(quotes)
    is_text = given.dtype.kind not in "iuf"
    matrix = np.full((len(tickers), firsts.size), "" if is_text else np.nan, dtype=object if is_text else float)
    matrix[columns, rows] = given
    notes.append(f"Gave each ticker in {quoted(ticker)} a column of its {quoted(quotes)}.")
    lines = [table.lines[first] for first in firsts.tolist()]
    wide = {time: table.column(time)[firsts], **dict(zip(tickers, matrix))}
    return Table(table.source, wide, lines, table.line_word, delimiter=table.delimiter, notes=notes, has_tickers=True)


def _column_of_quotes(table: Table, numeric: list[str], chosen: list[str] | None) -> str:
    if found := [name for name in numeric if name in (chosen or ())]:
        numeric = found
    for pattern in _QUOTES:
        if len(found := [name for name in numeric if re.fullmatch(pattern, folded(name))]) == 1:
            return found[0]
    if len(numeric) != 1:
        raise FtdrlError(
            f"{table.source} has a row for each ticker and time, and its quotes could be any of {listed(numeric)}. "
            f"Name that column with {option('features')}."
        )
    return numeric[0]
