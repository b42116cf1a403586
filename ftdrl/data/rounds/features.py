"""Columns of any kind to numeric features."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import category, tidy
from ftdrl.data.cells.times import holds_dates, read_times
from ftdrl.data.messages import check_shape, listed, option, quoted
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

MAX_DEFAULT_CATEGORIES = 50
MAX_CHOSEN_CATEGORIES = 1000


class Feature(NamedTuple):
    """The numbers in a column, or whether it holds `level`. `values` follow the table's rows; NaN is missing."""

    name: str
    column: str
    level: str | None
    values: np.ndarray


class Encoded(NamedTuple):
    features: list[Feature]
    categories: dict[str, list[str]]


def encode_columns(table: Table, numbers: NumberReader, columns: Sequence[str], *, are_chosen: bool) -> Encoded:
    """A column that cannot be a feature is left out with a note, or is an error if the user chose it."""
    encoded = Encoded([], {})
    left_out: dict[str, list[str]] = defaultdict(list)
    for column in columns:
        if (content := _encode(table, numbers, column, are_chosen, encoded)) is None:
            continue
        if are_chosen:
            raise FtdrlError(
                f"{table.source}: the column {quoted(column)} cannot be a feature, because it holds "
                f"{content}. Leave it out of {option('features')}."
            )
        left_out[content].append(column)
    if encoded.categories:
        table.notes.append(f"Turned the categories of {listed(list(encoded.categories))} into 0/1 columns.")
    table.notes.extend(f"Left out {listed(found)}: {reason}." for reason, found in left_out.items())
    if dated := left_out.get("dates"):
        _note_reversed_time(table, numbers, dated[0])
    return encoded


def _note_reversed_time(table: Table, numbers: NumberReader, name: str) -> None:
    ends = Table(table.source, {name: table.column(name)[np.linspace(0, len(table) - 1, 50).astype(int)]}, range(50))
    with suppress(FtdrlError):
        steps = np.diff(read_times(ends, NumberReader(ends, numbers.decimal), [name], None).ranks[0])
        if (steps <= 0).all() and steps.any():
            table.notes.append(
                f"The dates in {quoted(name)} run backwards; to order by them, pass {option('time_column')}."
            )


def _encode(table: Table, numbers: NumberReader, name: str, is_chosen: bool, into: Encoded) -> str | None:
    """Adds the column's features, or else says what it holds that makes it unusable."""
    if holds_dates(table, name):
        return "dates"
    try:
        values = None if table.kinds.get(name) == "text" else numbers.read_unless_text(name)
    except FtdrlError as error:
        raise FtdrlError(f"{error} To do without the column, list the others in {option('features')}.") from None
    if values is None:
        return _indicators(table, name, is_chosen, into)
    if np.isnan(values[0]) and np.isnan(values).all():
        return "no values"
    if not is_chosen and table.is_row_number(name, values):
        return "row identifiers"
    into.features.append(Feature(name, name, None, values))
    return None


def categories_of(table: Table, name: str) -> tuple[list[str], np.ndarray]:
    """The categories in a column, in order, and the place among them of each row's."""
    cells = table.column(name).tolist()
    keys = {cell: category(cell) for cell in set(cells)}
    levels = sorted(set(keys.values()))
    places = {level: place for place, level in enumerate(levels)}
    return levels, np.array([places[keys[cell]] if cell == cell else places[""] for cell in cells])


def _indicators(table: Table, name: str, is_chosen: bool, into: Encoded) -> str | None:
    levels, codes = categories_of(table, name)
    most = MAX_CHOSEN_CATEGORIES if is_chosen else MAX_DEFAULT_CATEGORIES
    if len(levels) > most:
        return f"text with more than {most} different values"
    if not is_chosen and len(levels) == len(table) > 2:
        return "text that differs in every row"
    check_shape(table.source, len(table), len(into.features) + len(levels))
    if len({tidy(cell) for cell in set(table.column(name).tolist()) if category(cell)}) > sum(map(bool, levels)):
        table.notes.append(f"In {quoted(name)}, merged values that differ only in case, width or a final period.")
    into.categories[name] = levels
    # With two categories, the first one's column would only mirror the second's.
    for code in range(1 if len(levels) == 2 else 0, len(levels)):
        into.features.append(Feature(f"{name}={levels[code] or '(missing)'}", name, levels[code], codes == code))
    return None
