"""A table to the rounds of a classification or regression problem."""

from itertools import compress

import numpy as np
from scipy.sparse import csr_array, hstack

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.dataset import Dataset
from ftdrl.data.messages import counted, listed, option, quoted
from ftdrl.data.rounds.features import encode_columns
from ftdrl.data.rounds.scaling import fill_missing, mean_and_deviation, scale_sparse, standardise
from ftdrl.data.rounds.schedule import Timing, schedule_rows
from ftdrl.data.rounds.targets import read_labels, read_response
from ftdrl.data.sizes import check_shape
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

_ALL_ROWS = "the whole file, which uses future rows"
_PAST_ROWS = "the rows played so far"


def build_supervised(
    table: Table,
    numbers: NumberReader,
    timing: Timing,
    *,
    task: str,
    target: str | None,
    features: list[str] | None,
    scale: str,
    intercept: bool,
) -> Dataset:
    others = [name for name in table.names if name not in timing.columns and table.kinds.get(name) != "index"]
    if target is None:
        target = _default_target(table, others, features or [])
    if target in (features or []) or target in (timing.time, timing.feedback):
        raise FtdrlError(f"The target {quoted(target)} cannot also be a feature or a time. Change one of them.")
    order, delays = schedule_rows(table, numbers, timing)
    read_target = read_labels if task == "classification" else read_response
    outcomes = read_target(table, numbers, target)[order]

    columns = features or [name for name in others if name != target]
    in_sparse = [name for name in columns if name in table.sparse_positions]
    in_dense = [name for name in columns if name not in table.sparse_positions]
    dense, names = encode_columns(table, numbers, in_dense, are_chosen=features is not None)
    dense = _fill(dense[order], names, scale, table.notes)
    matrix: np.ndarray | csr_array
    if in_sparse:
        matrix, names = _prepare_sparse(table, in_sparse, order, dense, scale), in_sparse + names
    else:
        matrix, names = _prepare_dense(dense, names, scale, intercept, table.notes)
    if not names:
        raise FtdrlError(
            f"{table.source} has no usable feature beside the target {quoted(target)}. " + " ".join(table.notes)
        )
    if intercept:
        check_shape(table.source, len(table), len(names) + 1, dense=not in_sparse)
        ones = np.ones((len(table), 1))
        matrix = csr_array(hstack([matrix, csr_array(ones)], format="csr")) if in_sparse else np.hstack([matrix, ones])
        names.append("intercept" if "intercept" not in names else "intercept (added)")
        table.notes.append("Added an intercept as the last column.")
    if task == "regression":
        outcomes = _scale_response(outcomes, scale, table.notes)
    return Dataset(matrix, outcomes, delays, tuple(names), tuple(table.notes))


def _default_target(table: Table, candidates: list[str], features: list[str]) -> str:
    if table.label is not None:
        table.notes.append(f"The target is the data's own label, {quoted(table.label)}.")
        return table.label
    if not candidates or candidates[-1] in features:
        raise FtdrlError(f"The last column of {table.source} has another use. Name the target with {option('target')}.")
    which = "last column" if candidates[-1] == table.names[-1] else "last column that is not a time or delay"
    table.notes.append(f"No target was named, so it is the {which}, {quoted(candidates[-1])}.")
    return candidates[-1]


def _fill(matrix: np.ndarray, names: list[str], scale: str, notes: list[str]) -> np.ndarray:
    gaps = np.isnan(matrix).sum(axis=0)
    if gaps.any():
        matrix[:, gaps > 0] = fill_missing(matrix[:, gaps > 0], running=scale == "running")
        notes.append(
            f"Filled {counted(int(gaps.sum()), 'missing value')} in {listed(list(compress(names, gaps)))} "
            f"with the column's mean over {_PAST_ROWS if scale == 'running' else _ALL_ROWS}."
        )
    return matrix


def _prepare_dense(
    matrix: np.ndarray, names: list[str], scale: str, intercept: bool, notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    varies = (matrix != matrix[0]).any(axis=0)
    # With neither scaling nor an intercept, a constant column may be the user's own intercept.
    if not varies.all() and (intercept or scale != "none"):
        notes.append(f"Left out {listed(list(compress(names, ~varies)))}: the same value in every row.")
        matrix, names = matrix[:, varies], list(compress(names, varies))
    if scale == "none":
        notes.append("The features are not scaled.")
    elif names:
        matrix = standardise(matrix, running=scale == "running")
        notes.append(f"Standardised the features over {_PAST_ROWS if scale == 'running' else _ALL_ROWS}.")
    return np.ascontiguousarray(matrix), names


def _prepare_sparse(table: Table, names: list[str], order: np.ndarray, dense: np.ndarray, scale: str) -> csr_array:
    assert table.sparse is not None
    matrix = table.sparse[:, [table.sparse_positions[name] for name in names]]
    if len(bad := np.flatnonzero(~np.isfinite(matrix.data))):
        row = int(np.searchsorted(matrix.indptr, bad[0], side="right")) - 1
        raise table.fault(row, names[matrix.indices[bad[0]]], "a sparse matrix must hold finite numbers.")
    matrix = csr_array(hstack([matrix[order], csr_array(dense)], format="csr"))
    if scale == "none":
        table.notes.append("The features stay sparse, and are not scaled.")
        return matrix
    rows = _PAST_ROWS if scale == "running" else _ALL_ROWS
    table.notes.append(f"The features stay sparse: divided each by its largest magnitude over {rows}.")
    return scale_sparse(matrix, running=scale == "running")


def _scale_response(values: np.ndarray, scale: str, notes: list[str]) -> np.ndarray:
    if scale == "running":
        notes.append(f"Standardised the target over {_PAST_ROWS}, whether or not their feedback had arrived.")
    elif scale == "none" or (values == values[0]).all():
        notes.append("The target is not rescaled.")
        return values
    else:
        mean, deviation = mean_and_deviation(values)
        notes.append(f"Standardised the target (mean {mean:.6g}, deviation {deviation:.6g}) over {_ALL_ROWS}.")
    return standardise(values[:, None], running=scale == "running")[:, 0]
