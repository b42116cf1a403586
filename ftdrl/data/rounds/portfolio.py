"""A table of prices or price relatives to the rounds of a portfolio problem."""

from dataclasses import replace

import numpy as np

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.dataset import Dataset
from ftdrl.data.exports import digests, last_rows
from ftdrl.data.exports.merging import lineage_of
from ftdrl.data.messages import check_shape, counted, listed, option, quoted
from ftdrl.data.preparation import Preparation
from ftdrl.data.rounds.assets import choose_assets, find_time_column
from ftdrl.data.rounds.long_prices import widened_if_long
from ftdrl.data.rounds.new_rows import find_columns, read_like, timing_like
from ftdrl.data.rounds.schedule import Schedule, Timing
from ftdrl.data.seen import LEARNED, Lineage
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

QUOTES = ("prices", "relatives", "returns", "percent")
_ASK_FOR_RETURNS = f"{option('quotes', 'returns')} if 0.01 is one percent, or {option('quotes', 'percent')} if 1 is"
# No price usually moves by this much in the logarithm from one period to the next.
_WILD = 0.5
_ENOUGH_ROWS = 10
_FEWEST_GONE = 2


def build_portfolio(
    table: Table, numbers: NumberReader, timing: Timing, *, assets: list[str] | None, quotes: str, drop: bool
) -> Dataset:
    if table.label is not None and assets is None:
        raise FtdrlError(
            f"{table.source} holds labelled examples, but a portfolio needs prices or price relatives. "
            f"Use other data, or name the assets with {option('features')}."
        )
    if timing.time is None:
        timing = replace(timing, time=find_time_column(table, numbers, [*timing.columns, *(assets or [])]))
    if timing.feedback is not None and timing.time is None:
        raise FtdrlError(f"Feedback times need the times of the rows. Also pass {option('time_column')}.")
    table, numbers = _with_a_column_each(table, numbers, timing, assets, is_later=False)
    if table.has_tickers:
        assets = [name for name in table.columns if name != timing.time]
    schedule = Schedule(table, numbers, timing, drop=drop)
    schedule.require_distinct_times()
    names = dict(zip(assets, assets)) if assets else choose_assets(table, numbers, timing.columns)
    check_shape(table.source, len(table), len(names))
    columns = {name: numbers.read(name) for name in names}
    preparation = Preparation(
        "portfolio",
        list(names.values()),
        list(names),
        timing=timing,
        decimal=numbers.mark,
        percentages=sorted(numbers.percentages.intersection(names)),
        places=[] if table.has_names else table.names,
        quotes=quotes,
    )
    return _rounds(table, schedule, columns, preparation)


def portfolio_like(
    table: Table, numbers: NumberReader, like: Preparation, date_order: str | None, drop: bool
) -> Dataset:
    timing = timing_like(table, like, date_order)
    table, numbers = _with_a_column_each(table, numbers, timing, None, is_later=True)
    if table.has_tickers:
        table.columns |= {name: np.full(len(table), np.nan) for name in like.columns if name not in table.columns}
    names = find_columns(table, like, like.columns)
    schedule = Schedule(table, numbers, timing, drop=drop)
    schedule.require_distinct_times()
    columns = {own or "": read_like(table, numbers, like, name, own or "") for name, own in names.items()}
    return _rounds(table, schedule, columns, like)


def _with_a_column_each(
    table: Table, numbers: NumberReader, timing: Timing, chosen: list[str] | None, is_later: bool
) -> tuple[Table, NumberReader]:
    if timing.feedback is not None or timing.delay is not None:
        return table, numbers
    wide = widened_if_long(table, numbers, timing.time, timing.date_order, chosen, is_later)
    return (table, numbers) if wide is table else (wide, NumberReader(wide, numbers.decimal, numbers.mark))


def _carry_on_the_delisted(
    table: Table, order: np.ndarray, columns: dict[str, np.ndarray], like: Preparation
) -> np.ndarray:
    """Repeat the last value of each asset whose quotes end for good, and mark those cells in the order of play.

    A gap in the last row alone may be a quote that is merely late.
    """
    is_missing = np.isnan(np.column_stack(list(columns.values()))[order])
    is_gone = np.logical_and.accumulate(is_missing[::-1])[::-1]
    for place, (name, column) in enumerate(columns.items()):
        count = int(is_gone[:, place].sum())
        has_last = count < order.size or like.seen.log or like.last_prices
        if not (count and has_last) or count < min(_FEWEST_GONE, order.size) or is_gone[-count].all():
            is_gone[:, place] = False
            continue
        earlier = like.last_prices[place] if like.last_prices else 1.0
        columns[name] = column = column.copy()
        column[order[-count:]] = column[order[-count - 1]] if count < order.size else earlier
        table.notes.append(
            f"{quoted(name)} has no quote from {table.line_word} {table.lines[int(order[-count])]} on, so it is taken "
            "as delisted at its last one. Its weight is held as cash from then."
        )
    return is_gone


def _rounds(table: Table, schedule: Schedule, columns: dict[str, np.ndarray], preparation: Preparation) -> Dataset:
    is_gone = np.zeros((len(table), len(columns)), dtype=bool)
    is_gone[schedule.order] = _carry_on_the_delisted(table, schedule.order, columns, preparation)
    _leave_out_gaps(table, schedule, columns)
    order = schedule.order
    delays = schedule.delays()
    matrix = np.column_stack(list(columns.values()))[order]
    quotes = preparation.quotes
    if quotes == "auto":
        quotes = _guess_quotes(table, columns, schedule.is_kept, matrix, preparation.percentages)
        table.notes.append(f"The values look like {quotes}; {option('quotes')} overrides this.")
    # A percent sign has been read already.
    whole = np.array(
        [100.0 if quotes == "percent" and name not in preparation.percentages else 1.0 for name in columns]
    )
    for (name, column), lowest in zip(columns.items(), -whole * (quotes in ("returns", "percent"))):
        problem = f"{{cell}} is negative. For returns, pass {_ASK_FOR_RETURNS}."
        if lowest:
            problem = "{cell} would lose more than everything."
            problem += f" If 1 is one percent, pass {option('quotes', 'percent')}." if lowest == -1 else ""
        table.refuse((column < lowest) & schedule.is_kept, name, problem)
    lineage = _lineage(table, schedule, columns, preparation)
    if quotes == "prices":
        for name, column in columns.items():
            table.refuse(
                (column == 0) & schedule.is_kept, name, "a price must be above 0. Correct it or leave the asset out."
            )
        prices = Dataset(matrix, None, delays, (), (), lineage=lineage)
        data = _from_prices(table, prices, preparation, is_timed=schedule.instants is not None)
    else:
        matrix = matrix if quotes == "relatives" else 1 + matrix / whole
        matrix[is_gone[order]] = 1.0
        is_ruin = np.zeros(len(table), dtype=bool)
        is_ruin[order] = ~matrix.any(axis=1)
        table.refuse(is_ruin, next(iter(columns)), "every price relative of the row is 0, so no wealth is left.")
        played = last_rows.count_played(matrix, preparation)
        table.notes.extend(last_rows.doubts(played, preparation.seen))
        lineage = last_rows.with_first_played(lineage, played, preparation.seen)
        data = Dataset(matrix, None, delays, (), (), preparation=preparation, lineage=lineage)
    table.notes.append(f"The {counted(len(columns), 'asset')}: {listed(preparation.names, 50)}.")
    assert data.preparation is not None
    preparation = replace(data.preparation, quotes=quotes)
    return replace(data, names=tuple(preparation.names), notes=tuple(table.notes), preparation=preparation)


def _lineage(table: Table, schedule: Schedule, columns: dict[str, np.ndarray], preparation: Preparation) -> Lineage:
    """A period is known by its time alone if it has one, since adjusted prices change with every dividend."""
    quotes = np.zeros(len(table), np.uint64)
    for name, values in zip(preparation.columns, columns.values()):
        quotes += digests.of_numbers(values, digests.of_texts([name]))
    keys = quotes if schedule.instants is None else digests.bits(schedule.instants)
    return lineage_of(table, schedule, keys, digests.shortened(quotes), preparation.seen)


def _leave_out_gaps(table: Table, schedule: Schedule, columns: dict[str, np.ndarray]) -> None:
    order = schedule.order
    is_complete = ~np.isnan(np.column_stack(list(columns.values()))).any(axis=1)
    is_early = np.zeros(len(table), dtype=bool)
    is_early[order[: int(is_complete[order].argmax())]] = True
    advice = f"Fill it in, or name the assets with {option('features')}."
    for name, column in columns.items():
        problem = f"the value is missing, before the first complete row. {advice}"
        schedule.leave_out(is_early & np.isnan(column), name, problem, "before the first complete one")
    for name, column in columns.items():
        schedule.leave_out(np.isnan(column), name, f"the value is missing. {advice}", f"with no value for {name}")


def _from_prices(table: Table, prices: Dataset, preparation: Preparation, *, is_timed: bool) -> Dataset:
    """Each row over the one played before it. For the first new row, that is the last of the earlier runs."""
    rows = prices.features.shape[0]
    if not preparation.last_prices and rows < 2:
        raise FtdrlError(f"{table.source} has one row of prices. A round needs two.")
    lineage = _with_start(prices, preparation, is_timed)
    logged = np.flatnonzero(lineage.records["state"] >= LEARNED)
    is_played = lineage.states >= LEARNED
    # A round spans any rows that it skipped, so those cannot be played later.
    is_usable = is_played | (lineage.places > logged.max(initial=-1))
    prices = replace(prices, lineage=lineage).take(np.flatnonzero(is_usable))
    is_played = is_played[is_usable]
    matrix = np.asarray(prices.features)
    # How many played rows the log has before each row, and so whether the file has the one just before it.
    earlier = np.searchsorted(logged, lineage.places[is_usable])
    follows = np.diff(earlier, prepend=-2) == np.append(0, is_played[:-1])[: len(matrix)]
    before = np.where(follows[:, None], np.roll(matrix, 1, axis=0), preparation.last_prices or matrix[0])
    if (~follows & ~is_played).any():
        table.notes.append("The first prices follow the last of the earlier rows.")
    with np.errstate(over="ignore"):
        relatives = matrix / before
    if np.isinf(relatives).any():
        raise FtdrlError(f"{table.source} has a price over 1e308 times the one before it. Correct it.")
    new = int((~is_played).sum())
    table.notes.append(f"Divided each price by the one before: {counted(rows, 'row')} give {counted(new, 'round')}.")
    # Without the price before it, a played row cannot give the feedback that it owes.
    delays = None if prices.delays is None else np.where(is_played & ~follows, np.inf, prices.delays)
    data = replace(prices, features=relatives, delays=delays)
    if not preparation.last_prices:
        data = data.take(slice(1, None))
    last_prices = matrix[-1].tolist() if new else preparation.last_prices
    return replace(data, preparation=replace(preparation, last_prices=last_prices))


def _with_start(prices: Dataset, preparation: Preparation, is_timed: bool) -> Lineage:
    """Where the log does not tell, rounds start after the first row, or the one that repeats the last prices."""
    lineage = prices.lineage
    assert lineage is not None
    seen = preparation.seen
    if not preparation.last_prices:
        return lineage.with_states(slice(1), LEARNED)
    if seen.log and (is_timed or (lineage.states >= LEARNED).any()):
        return lineage
    is_repeat = np.isclose(np.asarray(prices.features), preparation.last_prices, rtol=1e-10, atol=0.0).all(axis=1)
    # Prices that all stand still repeat as well, and are then a round like any other.
    return last_rows.with_first_played(lineage, int(is_repeat.argmax()) + 1, seen) if is_repeat.any() else lineage


def _guess_quotes(
    table: Table, columns: dict[str, np.ndarray], is_kept: np.ndarray, matrix: np.ndarray, percentages: list[str]
) -> str:
    if len(percentages) == len(columns) and np.abs(np.median(matrix)) < 0.5:
        return "returns"
    if 0 < len(percentages) < len(columns):
        raise FtdrlError(
            f"{table.source} has percentages in {listed(percentages)} and plain numbers in other columns. "
            f"Name the assets with {option('features')}."
        )
    for name, column in columns.items():
        table.refuse((column < 0) & is_kept, name, f"{{cell}} is negative. For returns, pass {_ASK_FOR_RETURNS}.")
    quotes = _prices_or_relatives(matrix, table.source)
    could_be_returns = len(matrix) > 2 and matrix.max() < 0.5
    if quotes == "prices" and (len(matrix) >= _ENOUGH_ROWS or could_be_returns) and matrix.all():
        moves = np.diff(np.log(matrix), axis=0)
        goes_both_ways = (moves > 0).any(axis=0) & (moves < 0).any(axis=0)
        if wild := [
            name
            for name, is_wild in zip(columns, goes_both_ways & (np.median(np.abs(moves), axis=0) > _WILD))
            if is_wild
        ]:
            raise FtdrlError(
                f"{table.source}: the values of {listed(wild)} jump too much for prices. Name the assets with "
                f"{option('features')}; or pass {option('quotes', 'prices')}, or, for returns, {_ASK_FOR_RETURNS}."
            )
    return quotes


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
        f"Pass {option('quotes', 'prices')} or {option('quotes', 'relatives')}; or, for returns, {_ASK_FOR_RETURNS}."
    )
