"""Digests of what rows say. They depend on no scale, on no other row, and not on how a number is spelled."""

import hashlib
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.preparation import Preparation
from ftdrl.data.rounds.features import categories_of
from ftdrl.data.seen import NO_LABEL
from ftdrl.data.table import Table
from ftdrl.numerics.arrays import Array

# A program that rewrites a file may change a number's last digits, so about ten of them count.
_IGNORED_BITS = np.uint64(20)
_HALF_OF_IGNORED = np.uint64(1 << 19)
# The shifts and multipliers of SplitMix64's finaliser.
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def mixed(words: Array) -> Array:
    """A bijection of 64-bit words, in which every bit changes about half of the others."""
    for shift, multiplier in _MIXING:
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(multiplier)
    return words


def joined(first: Array, second: Array) -> Array:
    return mixed(mixed(first.astype(np.uint64)) + second.astype(np.uint64))


def of_texts(texts: Iterable[str]) -> Array:
    digests = [hashlib.sha256(text.encode(errors="replace")).digest()[:8] for text in texts]
    return np.frombuffer(b"".join(digests), "<u8")


def bits(values: Array) -> Array:
    """The same for equal numbers, and for all NaNs."""
    return np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)


def of_numbers(values: Array, columns: Array) -> Array:
    """`columns` are digests of names. A zero gives zero, so a row's sum is the same whether it is sparse or dense."""
    rounded = (bits(values) + _HALF_OF_IGNORED) >> _IGNORED_BITS
    return np.where(values == 0, np.uint64(0), mixed(rounded + columns))


def of_sparse_rows(matrix: csr_array, names: list[str]) -> Array:
    entries = of_numbers(matrix.data, of_texts(names)[matrix.indices])
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(entries)])
    return np.diff(sums[matrix.indptr])


def shortened(digests: Array) -> Array:
    """To 32 bits that never spell `NO_LABEL`."""
    return np.maximum(digests >> np.uint64(32), NO_LABEL + 1).astype(np.uint32)


def of_labels(outcomes: Array) -> Array:
    return np.where(np.isnan(outcomes), NO_LABEL, shortened(of_numbers(outcomes, of_texts(["label"]))))


def row_keys(table: Table, numbers: NumberReader, like: Preparation, names: dict[str, str | None]) -> Array:
    """Digest each row by the cells that the model uses. `names` has the table's name for each column of `like`.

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
            keys += of_texts(f"{column}={level}" for level in levels)[codes]
        else:
            keys += of_numbers(numbers.read(name), of_texts([column]))
    if sparse:
        assert table.sparse is not None
        keys += of_sparse_rows(table.sparse[:, list(sparse.values())], list(sparse))
    return keys
