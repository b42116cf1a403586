"""The entry point: check the options, read the source, and build the rounds."""

from collections.abc import Iterable, Sequence

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.dataset import Dataset
from ftdrl.data.formats.detect import Source, read_table
from ftdrl.data.messages import listed, option
from ftdrl.data.rounds.portfolio import build_portfolio
from ftdrl.data.rounds.schedule import Timing
from ftdrl.data.rounds.supervised import build_supervised
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError


def load_data(
    source: Source,
    task: str,
    *,
    target: str | None = None,
    features: str | Sequence[str] | None = None,
    time_column: str | None = None,
    feedback_column: str | None = None,
    delay_column: str | None = None,
    scale: str = "auto",
    intercept: bool = True,
    quotes: str = "auto",
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
) -> Dataset:
    """Read a file, a DataFrame or a name in BUNDLED for "classification", "regression" or "portfolio".

    `time_column` orders the rows. Delays come from `feedback_column` (times) or `delay_column` (rounds).
    `scale` is "standard" (the same as "auto"), "running" or "none". `quotes` says whether a portfolio's
    data are "prices" or "relatives". `encoding`, `decimal`, `date_order` and `sheet` settle what a file
    leaves open. Bad or ambiguous input raises FtdrlError; every default applied is in the result's notes.
    """
    _check_choice("task", task, ("classification", "regression", "portfolio"))
    _check_choice("scale", scale, ("auto", "standard", "running", "none"))
    _check_choice("quotes", quotes, ("auto", "prices", "relatives"))
    _check_choice("decimal", decimal, (None, ".", ","))
    _check_choice("date_order", date_order, (None, "dmy", "mdy"))
    if feedback_column is not None and delay_column is not None:
        raise FtdrlError(f"Pass either {option('feedback_column')} or {option('delay_column')}, not both.")
    if task == "portfolio" and target is not None:
        raise FtdrlError(f"A portfolio has no target. Leave out {option('target')}.")
    if task != "portfolio" and quotes != "auto":
        raise FtdrlError(f"Only a portfolio has prices or relatives. Leave out {option('quotes')}.")
    if task != "portfolio" and feedback_column is not None and time_column is None:
        raise FtdrlError(f"Feedback times need the times of the rows. Also pass {option('time_column')}.")

    try:
        table = read_table(source, encoding, sheet)
        numbers = NumberReader(table, decimal)
        timing = Timing(
            _find(table, time_column, "time_column"),
            _find(table, feedback_column, "feedback_column"),
            _find(table, delay_column, "delay_column"),
            date_order,
        )
        chosen = None if features is None else _find_features(table, features)
        if task == "portfolio":
            return build_portfolio(table, numbers, timing, assets=chosen, quotes=quotes)
        target = _find(table, target, "target")
        return build_supervised(
            table, numbers, timing, task=task, target=target, features=chosen, scale=scale, intercept=intercept
        )
    except MemoryError:
        raise FtdrlError("The data does not fit in memory. Use fewer rows or columns.") from None


def _check_choice(keyword: str, value: object, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise FtdrlError(f"{keyword} must be one of {listed([choice for choice in choices if choice])}, not {value!r}.")


def _find(table: Table, name: str | None, keyword: str) -> str | None:
    return None if name is None else table.find(name, option(keyword))


def _find_features(table: Table, features: str | Sequence[str]) -> list[str]:
    if isinstance(features, str) and features not in table.columns:
        features = [name for name in features.split(",") if name.strip()]
    elif isinstance(features, str) or not isinstance(features, Iterable):
        features = [features]
    names = [table.find(name, option("features")) for name in features]
    if not names or len(set(names)) < len(names):
        raise FtdrlError(f"{option('features')} must name at least one column, and each only once.")
    return names
