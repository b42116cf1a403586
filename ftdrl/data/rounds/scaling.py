"""Filling and rescaling columns, from all rows or from the rows played so far."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array


def fill_missing(matrix: np.ndarray, *, running: bool) -> np.ndarray:
    """NaN becomes the column's mean.

    Gaps before a column's first value take that value. Running standardisation makes them 0 whatever it is.
    """
    is_known = ~np.isnan(matrix)
    unit = _unit(matrix)
    known = np.where(is_known, matrix / unit, 0.0)
    # Averaging offsets from the first value keeps a constant column exactly constant.
    origin = known[is_known.argmax(axis=0), np.arange(matrix.shape[1])]
    offsets = np.where(is_known, known - origin, 0.0)
    total = np.cumsum if running else np.sum
    counts = total(is_known, axis=0)
    means = origin + total(offsets, axis=0) / np.maximum(counts, 1)
    return np.where(is_known, matrix, means * unit)


class Standardised(NamedTuple):
    """`means` and `deviations` have a row for each row under running statistics, and otherwise one."""

    values: np.ndarray
    means: np.ndarray
    deviations: np.ndarray


def standardise(matrix: np.ndarray, *, running: bool) -> Standardised:
    """Each column less its mean, over its standard deviation; 0 where it has not varied.

    Running statistics include the row itself, which keeps row t within sqrt(t) of zero.
    """
    unit = _unit(matrix)
    offsets = matrix / unit
    # Offsets from the first row keep the sums below from cancelling.
    origin = offsets[0].copy()
    offsets -= origin
    if running:
        counts = np.arange(1, len(matrix) + 1)[:, None]
        means = np.cumsum(offsets, axis=0) / counts
        deviations = np.sqrt(np.maximum(np.cumsum(offsets**2, axis=0) / counts - means**2, 0))
        offsets -= means
    else:
        means = offsets.mean(axis=0, keepdims=True)
        offsets -= means
        deviations = np.sqrt(np.einsum("ij,ij->j", offsets, offsets) / len(matrix))[None, :]
    offsets /= np.where(deviations > 0, deviations, np.inf)
    return Standardised(offsets, (origin + means) * unit, deviations * unit)


def column_means(matrix: np.ndarray) -> np.ndarray:
    unit = _unit(matrix)
    return np.nanmean(matrix / unit, axis=0) * unit


def scale_sparse(matrix: csr_array, *, running: bool) -> csr_array:
    """Each column over its largest magnitude. Centring would fill in the zeros."""
    by_column = pd.Series(np.abs(matrix.data)).groupby(matrix.indices)
    largest = (by_column.cummax() if running else by_column.transform("max")).to_numpy()
    return csr_array((matrix.data / np.where(largest > 0, largest, 1), matrix.indices, matrix.indptr), matrix.shape)


def _unit(matrix: np.ndarray) -> np.ndarray:
    """A power of two near each column's size. Dividing by it is exact, and keeps squares in range."""
    return np.ldexp(1.0, np.frexp(np.fmax(np.fmax.reduce(matrix, axis=0), -np.fmin.reduce(matrix, axis=0)))[1] - 1)
