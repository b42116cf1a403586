"""A table to the rounds of a classification or regression problem."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.dataset import Dataset
from ftdrl.data.exports.digests import of_labels, row_keys
from ftdrl.data.exports.merging import lineage_of
from ftdrl.data.messages import TARGET_STANDARDISED, check_shape, counted, listed, option, quoted
from ftdrl.data.preparation import Preparation
from ftdrl.data.rounds.features import Feature, encode_columns
from ftdrl.data.rounds.scaling import column_means, fill_missing, scale_sparse, standardise
from ftdrl.data.rounds.schedule import Schedule, Timing
from ftdrl.data.rounds.targets import check_classes, coded, read_labels, read_response
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

_ALL_ROWS = "the whole file, which uses future rows"
_PAST_ROWS = "the rows played so far"
# Columns are prepared about so many numbers at a time, which stay in the cache.
_BLOCK_ENTRIES = 250_000


class Choices(NamedTuple):
    """The user's, as in `load_data`."""

    task: str
    target: str | None
    features: list[str] | None
    scale: str
    intercept: bool
    drop_incomplete: bool


class _Matrix(NamedTuple):
    """Prepared features, with room for any intercept if they are dense, and each one's fill, centre and scale."""

    values: np.ndarray | csr_array
    features: list[Feature]
    statistics: np.ndarray


def build_supervised(table: Table, numbers: NumberReader, timing: Timing, choices: Choices) -> Dataset:
    others = [name for name in table.names if name not in timing.columns and table.kinds.get(name) != "index"]
    target = choices.target or default_target(table, others, choices.features or [])
    if target in (choices.features or []) or target in (timing.time, timing.feedback):
        raise FtdrlError(f"The target {quoted(target)} cannot also be a feature or a time. Change one of them.")
    schedule = Schedule(table, numbers, timing, drop=choices.drop_incomplete)
    if choices.task == "classification":
        classes, outcomes = read_labels(table, numbers, target)
    else:
        classes = []
        outcomes = read_response(table, numbers, target)
    order = rows_to_play(table, schedule, target, outcomes)
    if np.isnan(outcomes[order]).all():
        raise FtdrlError(f"{table.source} has no row with a value of the target {quoted(target)}.")
    if choices.task == "classification":
        check_classes(table, target, classes, outcomes)
    delays = schedule.delays()

    columns = choices.features or [name for name in others if name != target]
    in_sparse = [name for name in columns if name in table.sparse_positions]
    in_dense = [name for name in columns if name not in table.sparse_positions]
    features, categories = encode_columns(table, numbers, in_dense, are_chosen=choices.features is not None)
    if in_sparse:
        matrix = _prepare_sparse(table, in_sparse, order, features, choices)
    else:
        matrix = _prepare_dense(table, _varying(features, order, choices, table.notes), order, choices)
    if not matrix.features:
        raise FtdrlError(
            f"{table.source} has no usable feature beside the target {quoted(target)}. " + " ".join(table.notes)
        )
    if choices.intercept:
        table.notes.append("Added an intercept as the last column.")
    names, used, levels, _ = map(list, zip(*matrix.features))
    fills, centres, scales = matrix.statistics.tolist()
    preparation = Preparation(
        task=choices.task,
        names=names,
        columns=used,
        levels=levels,
        categories={name: known for name, known in categories.items() if name in used},
        fills=fills,
        centres=centres,
        scales=scales,
        is_sparse=bool(in_sparse),
        intercept=choices.intercept,
        target=target,
        classes=classes,
        timing=timing,
        decimal=numbers.mark,
        percentages=sorted(numbers.percentages),
        places=[] if table.has_names else table.names,
    )
    keys = row_keys(table, numbers, preparation, {name: name for name in used})
    lineage = lineage_of(table, schedule, keys, of_labels(outcomes), preparation.seen)
    data = Dataset(matrix.values, None, delays, feature_names(preparation), (), classes=tuple(classes), lineage=lineage)
    if classes:
        return replace(data, target=coded(outcomes[order], classes), notes=tuple(table.notes), preparation=preparation)
    return _with_response(data, outcomes[order], preparation, choices.scale, table.notes)


def feature_names(preparation: Preparation) -> tuple[str, ...]:
    intercept = "intercept" if "intercept" not in preparation.names else "intercept (added)"
    return (*preparation.names, *[intercept] * preparation.intercept)


def rows_to_play(table: Table, schedule: Schedule, target: str, outcomes: np.ndarray) -> np.ndarray:
    """A row may lack its target if its feedback never came."""
    is_missing = np.isnan(outcomes)
    schedule.leave_out(
        is_missing & ~schedule.never_answered, target, "the target is missing. Fill it in.", "with no target"
    )
    order = schedule.order
    if pending := int(is_missing[order].sum()):
        table.notes.append(f"Played, but did not score, {counted(pending, 'row')} with no feedback and so no target.")
    return order


def default_target(table: Table, candidates: list[str], features: list[str]) -> str:
    if table.label is not None:
        table.notes.append(f"The target is the data's own label, {quoted(table.label)}.")
        return table.label
    if not candidates or candidates[-1] in features:
        raise FtdrlError(f"The last column of {table.source} has another use. Name the target with {option('target')}.")
    which = "last column" if candidates[-1] == table.names[-1] else "last column that is not a time or delay"
    table.notes.append(f"No target was named, so it is the {which}, {quoted(candidates[-1])}.")
    return candidates[-1]


def _in_order(features: list[Feature], order: np.ndarray) -> list[Feature]:
    if not features or np.array_equal(order, np.arange(features[0].values.size)):
        return features
    return [feature._replace(values=feature.values[order]) for feature in features]


def _varying(features: list[Feature], order: np.ndarray, choices: Choices, notes: list[str]) -> list[Feature]:
    """In play order. With neither scaling nor an intercept, a constant column may be the user's own intercept."""
    kept = list[Feature]()
    constant = list[Feature]()
    for feature in _in_order(features, order):
        sample = feature.values[:100]
        varies = any(np.fmin.reduce(part) < np.fmax.reduce(part) for part in (sample, feature.values))
        is_intercept = not choices.intercept and choices.scale == "none" and not np.isnan(feature.values).all()
        (kept if varies or is_intercept else constant).append(feature)
    if constant:
        notes.append(f"Left out {listed([feature.name for feature in constant])}: the same value in every row.")
    return kept


def _filled(features: list[Feature], running: bool, gaps: dict[str, int]) -> np.ndarray:
    """Features as columns. Counts their missing values into `gaps`."""
    block = np.array([feature.values for feature in features], dtype=float).T
    if (is_missing := np.isnan(block)).any():
        counts = is_missing.sum(axis=0)
        block[:, counts > 0] = fill_missing(block[:, counts > 0], running=running)
        gaps.update((feature.name, int(count)) for feature, count in zip(features, counts) if count)
    return block


def _note_gaps(gaps: dict[str, int], running: bool, notes: list[str]) -> None:
    if gaps:
        notes.append(
            f"Filled {counted(sum(gaps.values()), 'missing value')} in {listed(list(gaps))} "
            f"with the column's mean over {_PAST_ROWS if running else _ALL_ROWS}."
        )


def _prepare_dense(table: Table, features: list[Feature], order: np.ndarray, choices: Choices) -> _Matrix:
    rows = order.size
    width = len(features)
    running = choices.scale == "running"
    check_shape(table.source, rows, width + choices.intercept)
    columns = np.empty((width + choices.intercept, rows))
    statistics = np.zeros((3, width))
    columns[width:] = 1.0
    statistics[2] = 1.0
    gaps: dict[str, int] = {}
    for first in range(0, width, step := max(_BLOCK_ENTRIES // rows, 1)):
        own = slice(first, min(first + step, width))
        block = _filled(features[own], running, gaps)
        if choices.scale == "none":
            columns[own] = block.T
            statistics[0, own] = column_means(block)
        else:
            block, means, deviations = standardise(block, running=running)
            columns[own] = block.T
            statistics[:2, own] = means[-1]
            statistics[2, own] = deviations[-1]
    _note_gaps(gaps, running, table.notes)
    if choices.scale == "none":
        table.notes.append("The features are not scaled.")
    elif features:
        table.notes.append(f"Standardised the features over {_PAST_ROWS if running else _ALL_ROWS}.")
    return _Matrix(_transposed(columns), features, statistics)


def _transposed(columns: np.ndarray) -> np.ndarray:
    """A copy in C order, made in pieces that stay in the cache."""
    matrix = np.empty(columns.shape[::-1])
    step = max(20_000 // max(len(columns), 1), 1)
    for first in range(0, len(matrix), step):
        matrix[first : first + step] = columns[:, first : first + step].T
    return matrix


def sparse_columns(table: Table, names: list[str]) -> csr_array:
    assert table.sparse is not None
    matrix = table.sparse[:, [table.sparse_positions[name] for name in names]]
    if len(bad := np.flatnonzero(~np.isfinite(matrix.data))):
        row = int(np.searchsorted(matrix.indptr, bad[0], side="right")) - 1
        raise table.fault(row, names[matrix.indices[bad[0]]], "a sparse matrix must hold finite numbers.")
    return matrix


def with_intercept(matrix: np.ndarray | csr_array) -> np.ndarray | csr_array:
    ones = np.ones((matrix.shape[0], 1))
    if isinstance(matrix, np.ndarray):
        return np.hstack([matrix, ones])
    return csr_array(hstack([matrix, csr_array(ones)], format="csr"))


def _prepare_sparse(
    table: Table, names: list[str], order: np.ndarray, dense: list[Feature], choices: Choices
) -> _Matrix:
    running = choices.scale == "running"
    gaps = dict[str, int]()
    block = _filled(_in_order(dense, order), running, gaps) if dense else np.zeros((order.size, 0))
    _note_gaps(gaps, running, table.notes)
    matrix = csr_array(hstack([sparse_columns(table, names)[order], csr_array(block)], format="csr"))
    check_shape(table.source, order.size, matrix.shape[1] + choices.intercept, dense=False)
    statistics = np.zeros((3, matrix.shape[1]))
    statistics[0, len(names) :] = column_means(block)
    statistics[2] = 1.0
    if choices.scale == "none":
        table.notes.append("The features stay sparse, and are not scaled.")
    else:
        rows = _PAST_ROWS if running else _ALL_ROWS
        table.notes.append(f"The features stay sparse: divided each by its largest magnitude over {rows}.")
        largest = abs(matrix).max(axis=0).toarray().ravel()
        matrix = scale_sparse(matrix, running=running)
        statistics[2] = np.where(largest > 0, largest, 1.0)
    features = [*(Feature(name, name, None, np.zeros(0)) for name in names), *dense]
    return _Matrix(with_intercept(matrix) if choices.intercept else matrix, features, statistics)


def _with_response(
    data: Dataset, outcomes: np.ndarray, preparation: Preparation, scale: str, notes: list[str]
) -> Dataset:
    is_known = ~np.isnan(outcomes)
    target = outcomes.copy()
    units = None
    known = outcomes[is_known]
    if scale == "none" or (scale != "running" and (known == known[0]).all()):
        notes.append("The target is not rescaled.")
    else:
        scaled, means, deviations = standardise(known[:, None], running=scale == "running")
        mean = means[-1].item()
        deviation = deviations[-1].item()
        target[is_known] = scaled[:, 0]
        preparation = replace(preparation, target_centre=mean, target_scale=deviation or 1.0)
        if scale == "running":
            units = np.vstack([[0.0, 0.0], np.hstack([means, deviations])])[np.cumsum(is_known) - is_known]
            notes.append(f"{TARGET_STANDARDISED} over {_PAST_ROWS}, whether or not their feedback had arrived.")
        else:
            notes.append(f"{TARGET_STANDARDISED} (mean {mean:.6g}, deviation {deviation:.6g}) over {_ALL_ROWS}.")
    return replace(data, target=target, notes=tuple(notes), outcomes=outcomes, units=units, preparation=preparation)
