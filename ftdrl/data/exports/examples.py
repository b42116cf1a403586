"""The identity of a labelled row: the cells that the model uses, as the file has them."""

import numpy as np

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.exports import digests
from ftdrl.data.preparation import Preparation
from ftdrl.data.rounds.features import categories_of
from ftdrl.data.table import Table
from ftdrl.numerics.arrays import Array


def row_keys(table: Table, numbers: NumberReader, like: Preparation, names: dict[str, str | None]) -> Array:
    """`names` has the table's name for each column of `like`.

    Other columns do not count, as an export may renumber its rows or update their status.
    """
    keys = np.zeros(len(table), np.uint64)
    sparse = {}
    for column, name in names.items():
        if name is None or column in (like.timing.feedback, like.timing.delay):
            continue
        if name in table.sparse_positions:
            sparse[column] = table.sparse_positions[name]
        elif column in like.categories:
            levels, codes = categories_of(table, name)
            keys += digests.of_texts(f"{column}={level}" for level in levels)[codes]
        else:
            keys += digests.of_numbers(numbers.read(name), digests.of_texts([column]))
    if sparse:
        assert table.sparse is not None
        keys += digests.of_sparse_rows(table.sparse[:, list(sparse.values())], list(sparse))
    return keys
