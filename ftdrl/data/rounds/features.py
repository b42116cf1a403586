"""Columns of any kind to numeric features."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import category, tidy
from ftdrl.data.cells.times import holds_dates
from ftdrl.data.messages import listed, option, quoted
from ftdrl.data.sizes import check_shape
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

MAX_DEFAULT_CATEGORIES = 50
MAX_CHOSEN_CATEGORIES = 1000


def encode_columns(
    table: Table, numbers: NumberReader, columns: Sequence[str], *, are_chosen: bool
) -> tuple[np.ndarray, list[str]]:
    """A matrix in the table's row order, with NaN for missing numbers, and its column names.

    A column that cannot be a feature is left out with a note, or is an error if the user chose it.
    """
    blocks, encoded = [np.empty((len(table), 0))], []
    names: list[str] = []
    left_out: dict[str, list[str]] = defaultdict(list)
    for column in columns:
        outcome = _encode(table, numbers, column, are_chosen, len(names))
        if isinstance(outcome, str):
            if are_chosen:
                raise FtdrlError(
                    f"{table.source}: the column {quoted(column)} cannot be a feature, because it holds "
                    f"{outcome}. Leave it out of {option('features')}."
                )
            left_out[outcome].append(column)
            continue
        block, block_names = outcome
        blocks.append(block)
        names += block_names
        if block_names != [column]:
            encoded.append(column)
    if encoded:
        table.notes.append(f"Turned the categories of {listed(encoded)} into 0/1 columns.")
    table.notes.extend(f"Left out {listed(found)}: {reason}." for reason, found in left_out.items())
    return np.hstack(blocks), names


def _encode(
    table: Table, numbers: NumberReader, name: str, is_chosen: bool, width_so_far: int
) -> tuple[np.ndarray, list[str]] | str:
    """The column's features and their names, or else what it holds that makes it unusable."""
    if holds_dates(table, name):
        return "dates"
    try:
        values = None if table.kinds.get(name) == "text" else numbers.read_unless_text(name)
    except FtdrlError as error:
        raise FtdrlError(f"{error} To do without the column, list the others in {option('features')}.") from None
    if values is None:
        return _indicators(table, name, is_chosen, width_so_far)
    if np.isnan(values).all():
        return "no values"
    if not is_chosen and table.is_row_number(name, values):
        return "row identifiers"
    return values[:, None], [name]


def _indicators(table: Table, name: str, is_chosen: bool, width_so_far: int) -> tuple[np.ndarray, list[str]] | str:
    cells = table.column(name).tolist()
    keys = {cell: category(cell) for cell in set(cells)}
    levels = sorted(set(keys.values()))
    most = MAX_CHOSEN_CATEGORIES if is_chosen else MAX_DEFAULT_CATEGORIES
    if len(levels) > most:
        return f"text with more than {most} different values"
    if not is_chosen and len(levels) == len(table) > 2:
        return "text that differs in every row"
    check_shape(table.source, len(table), width_so_far + len(levels))
    if len({tidy(cell) for cell, key in keys.items() if key}) > sum(map(bool, levels)):
        table.notes.append(f"In {quoted(name)}, merged values that differ only in case, width or a final period.")
    positions = {level: position for position, level in enumerate(levels)}
    codes = np.array([positions[keys[cell]] for cell in cells])
    # With two categories, the first one's column would only mirror the second's.
    first = 1 if len(levels) == 2 else 0
    block = codes[:, None] == np.arange(first, len(levels))
    return block.astype(np.float64), [f"{name}={level or '(missing)'}" for level in levels[first:]]
