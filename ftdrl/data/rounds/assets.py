"""Which columns of a price table are its assets, and which is its time."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import folded
from ftdrl.data.cells.times import holds_dates
from ftdrl.data.messages import listed, option, quoted
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

# A numeric column with such a name (20240131, or a spreadsheet's day count) is not an asset.
_TIME_NAMES = ("date", "dates", "datum", "datetime", "time", "timestamp", "day", "week", "month", "year", "period")
_FIELDS = (
    r"adj(?:usted)?[ ._]?close|adjusted|close/last|close|open[ ._]?int(?:erest)?|open|high|low|volume|vol\.|vwap"
    r"|turnover|market[ ._]?cap|dividends|stock[ ._]splits|capital[ ._]gains|change ?%"
)
_QUOTE_COLUMN = re.compile(rf"(?i)(?:(?P<before>.+?)[ ._:-]+)??(?P<field>{_FIELDS})(?:(?: - |[ ._:-])(?P<after>.+))?")
# Without one of these, "OPEN" and "LOW" are more likely tickers.
_TELLING = ("close", "close/last", "adjclose", "volume", "vol")


def find_time_column(table: Table, numbers: NumberReader, taken: list[str]) -> str | None:
    free = [name for name in table.columns if name not in taken]
    found = [name for name in free if holds_dates(table, name)]
    found = found or [name for name in free if folded(name) in _TIME_NAMES]
    found = found or [name for name in free if _holds_numbered_times(table, numbers, name)]
    if len(found) > 1:
        raise FtdrlError(f"{table.source} has times in {listed(found)}. Pick one with {option('time_column')}.")
    return found[0] if found else None


def _holds_numbered_times(table: Table, numbers: NumberReader, name: str) -> bool:
    """Days such as 20240131, months such as 202401, or a clock's count, in a column that is no price."""
    if not re.fullmatch(r"\d{4,19}(\.0)?", folded(table.column(name)[0])) or len(table) < 2:
        return False
    values = numbers.read_unless_text(name)
    if values is None or (values != np.round(values)).any() or np.unique(values).size < values.size:
        return False
    steps = np.diff(values)
    is_ordered = bool((steps > 0).all() or (steps < 0).all())
    for form, lowest, highest in (("%Y%m%d", 1800e4, 2200e4), ("%Y%m", 1800e2, 2200e2)):
        if lowest <= values.min() and values.max() <= highest and (is_ordered or lowest > 1e7):
            return bool(pd.to_datetime(values.astype(np.int64).astype(str), format=form, errors="coerce").notna().all())
    return is_ordered and (values.min() > 1e8 or table.is_row_number(name, values))


def choose_assets(table: Table, numbers: NumberReader, timing_columns: list[str]) -> dict[str, str]:
    """Each asset's name, by its column."""
    candidates = [name for name in table.names if name not in timing_columns and table.kinds.get(name) != "index"]
    names = []
    for name in _closing_prices(table, candidates):
        if holds_dates(table, name) or folded(name) in _TIME_NAMES:
            table.notes.append(f"Left out {quoted(name)}: dates.")
        elif (column := numbers.read_unless_text(name)) is None:
            table.notes.append(f"Left out {quoted(name)}: text.")
        elif table.is_row_number(name, column):
            if len(table) > 2 and (np.diff(column) < 0).all() and not timing_columns:
                raise FtdrlError(
                    f"{table.source}: the row numbers in {quoted(name)} count down, so the newest row may be first. "
                    f"To order by them, pass {option('time_column', name)}; to keep the file's order, remove them."
                )
            table.notes.append(f"Left out {quoted(name)}: row identifiers.")
        else:
            names.append(name)
    # One number beside text is likely a long table, with the assets mixed in one column.
    if len(names) < min(2, len(candidates)) or not names:
        raise FtdrlError(
            f"{table.source} needs one numeric column per asset, but has {len(names)} among {listed(table.names)}."
        )
    tickers = [_split(name)[1] for name in names]
    return dict(zip(names, tickers if all(tickers) and len(set(tickers)) == len(names) else names))


def _split(name: str) -> tuple[str, str]:
    """As in "Adj Close MSFT" or "MSFT.Volume": the field in one word, and the ticker. Either may be empty."""
    match = _QUOTE_COLUMN.fullmatch(name)
    if match is None:
        return "", ""
    ticker = match["before"] or match["after"] or ""
    field = re.sub(r"[ ._]", "", match["field"].lower())
    return "adjclose" if field.startswith("adj") else field, ticker


def _closing_prices(table: Table, names: list[str]) -> list[str]:
    """Of a table that has several quotes for each asset, such as the day's high and its volume."""
    by_field = defaultdict(list)
    for name in names:
        by_field[_split(name)[0]].append(name)
    fields = set(by_field) - {""}
    if not fields.intersection(_TELLING) or fields in ({"close"}, {"adjclose"}):
        return names
    closes = by_field.get("adjclose") or by_field.get("close") or []
    if len(closes) < 2 or len(closes) < len(by_field.get("close", ())):
        quotes = [name for name in names if _split(name)[0]]
        raise FtdrlError(
            f"{table.source}: {listed(quotes)} look like quotes or volumes of one asset, not like assets. "
            f"Give one column of closing prices for each asset, or name the columns with {option('features')}."
        )
    others = [name for name in names if name not in closes]
    table.notes.append(f"Took the {'adjusted ' * ('adjclose' in fields)}closing prices, and left out {listed(others)}.")
    return closes
