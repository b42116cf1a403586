"""New rows, prepared as earlier ones were: the same columns, categories, fills and scales."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.dataset import Dataset
from ftdrl.data.exports import last_rows
from ftdrl.data.exports.digests import of_labels, row_keys
from ftdrl.data.exports.merging import lineage_of
from ftdrl.data.messages import check_shape, counted, listed, quoted
from ftdrl.data.preparation import Preparation
from ftdrl.data.rounds.features import categories_of
from ftdrl.data.rounds.schedule import Schedule, Timing
from ftdrl.data.rounds.supervised import feature_names, rows_to_play, sparse_columns, with_intercept
from ftdrl.data.rounds.targets import coded, places_among, read_response
from ftdrl.data.table import Table, loose
from ftdrl.exceptions import FtdrlError

# A value so many scales from the centre suggests another unit.
FAR = 100


def far_note(names: list[str]) -> str:
    return f"Some values of {listed(names)} are far outside those that the model has seen; check their unit."


def find_columns(table: Table, like: Preparation, wanted: list[str]) -> dict[str, str | None]:
    """The table's name for each. None stands for a column that the format has left out as all zero."""
    if like.places and not table.has_names:
        _match_places(table, like)
    by_spelling: dict[str, list[str]] = {}
    for name in table.names:
        by_spelling.setdefault(loose(name), []).append(name)
    found: dict[str, str | None] = {}
    for name in dict.fromkeys(wanted):
        matches = by_spelling.get(loose(name), [])
        found[name] = name if name in matches else table.find(name, "the model") if matches else None
    if (missing := [name for name, own in found.items() if own is None]) and not table.omits_zeros:
        raise FtdrlError(
            f"{table.source} lacks {'the columns' if missing[1:] else 'the column'} {listed(missing, 20)}, which the "
            f"model uses. Its columns are {listed(table.names, 20)}."
        )
    return found


def _match_places(table: Table, like: Preparation) -> None:
    """Without names, the columns must be the earlier ones, or those without the target."""
    names = table.names
    without_target = [name for name in like.places if name != like.target]
    if len(names) == len(without_target) < len(like.places) and not table.sparse_positions:
        table.columns = dict(zip(without_target, table.columns.values()))
        table.notes.append("The columns have no names; took them as the earlier ones without the target.")
    elif len(names) not in (len(like.places), len(without_target)):
        raise FtdrlError(
            f"{table.source} has {counted(len(names), 'column')} with no names, so they cannot be matched to the "
            f"{len(like.places)} of the earlier rows. Give the same columns in the same order."
        )


def read_like(table: Table, numbers: NumberReader, like: Preparation, earlier: str, name: str) -> np.ndarray:
    """The numbers in the column `name`, which stands for `earlier`."""
    values = numbers.read(name)
    if (earlier in like.percentages) != (name in numbers.percentages) and np.nan_to_num(values).any():
        had = "had" if earlier in like.percentages else "had no"
        raise FtdrlError(f"{table.source}: in the earlier rows, {quoted(name)} {had} percent signs. Write these alike.")
    return values


def prepared_features(table: Table, numbers: NumberReader, like: Preparation) -> np.ndarray | csr_array:
    """In the table's order. What had to be guessed goes into its notes."""
    names = find_columns(table, like, like.columns)
    check_shape(table.source, len(table), len(like.names), dense=not like.is_sparse)
    # A sparse model reads only the columns that are there.
    stored = [j for j, name in enumerate(like.columns) if like.is_sparse and names[name] in table.sparse_positions]
    read = [j for j, name in enumerate(like.columns) if not like.is_sparse or names[name] in table.columns]
    values = _values(table, numbers, like, names, read)
    with np.errstate(all="ignore"):
        values = (values - np.take(like.centres, read)) / np.take(like.scales, read)
    for column, j in zip(values.T, read):
        table.refuse(~np.isfinite(column), names[like.columns[j]] or "", "{cell} is too large for the model's scale.")
    # A rare category is many scales out whenever it comes.
    out = [j for column, j in zip(values.T, read) if like.scales[j] != 1 and np.abs(column).max() > FAR]
    if far := [like.names[j] for j in out if like.levels[j] is None]:
        table.notes.append(far_note(far))
    if table.omits_zeros and (extra := sorted(set(table.names) - set(names.values()) - {table.label})):
        table.notes.append(f"The model does not use {listed(extra)}.")
    if not like.is_sparse:
        return with_intercept(values) if like.intercept else values
    parts = [csr_array(values)]
    if stored:
        unscaled = sparse_columns(table, [names[like.columns[j]] or "" for j in stored])
        parts.append(unscaled @ diags_array(1 / np.take(like.scales, stored)))
    joined = csr_array(hstack(parts, format="csr"))
    places = np.array(read + stored, dtype=int)[joined.indices]
    matrix = csr_array((joined.data, places, joined.indptr), shape=(len(table), len(like.names)))
    matrix.sort_indices()
    return with_intercept(matrix) if like.intercept else matrix


def _values(
    table: Table, numbers: NumberReader, like: Preparation, names: dict[str, str | None], chosen: list[int]
) -> np.ndarray:
    """A missing number, or a category that is new, gets the average of the earlier rows."""
    matrix = np.zeros((len(table), len(chosen)))
    gaps = {}
    found = {name: _known_categories(table, names[name] or "", known) for name, known in like.categories.items()}
    for place, j in enumerate(chosen):
        earlier = like.columns[j]
        level = like.levels[j]
        if level is not None:
            codes = found[earlier]
            matrix[:, place] = np.where(codes < 0, like.fills[j], codes == like.categories[earlier].index(level))
        elif (name := names[earlier]) is not None:
            values = read_like(table, numbers, like, earlier, name)
            matrix[:, place] = np.nan_to_num(values, nan=like.fills[j])
            gaps[name] = int(np.isnan(values).sum())
    if filled := [name for name, count in gaps.items() if count]:
        total = counted(sum(gaps.values()), "missing value")
        table.notes.append(f"Filled {total} in {listed(filled)} with the earlier rows' mean.")
    return matrix


def _known_categories(table: Table, name: str, known: list[str]) -> np.ndarray:
    """Each row's place among them, or -1."""
    levels, codes = categories_of(table, name)
    places = np.array([known.index(level) if level in known else -1 for level in levels])[codes]
    if new := [level or "(missing)" for level in levels if level not in known]:
        rows = counted(int((places < 0).sum()), "row")
        table.notes.append(f"{quoted(name)} has an unseen category in {rows}, taken as the average one: {listed(new)}.")
    return places


def timing_like(table: Table, like: Preparation, date_order: str | None) -> Timing:
    earlier = like.timing
    names = find_columns(table, like, earlier.columns)
    own = {role: names[name] for role in ("time", "feedback", "delay") if (name := getattr(earlier, role))}
    return replace(earlier, date_order=date_order or earlier.date_order, **own)


def build_like(table: Table, numbers: NumberReader, like: Preparation, date_order: str | None, drop: bool) -> Dataset:
    assert like.target is not None
    target = find_columns(table, like, [like.target])[like.target] or like.target
    schedule = Schedule(table, numbers, timing_like(table, like, date_order), drop=drop)
    if like.classes:
        outcomes = places_among(table, numbers, target, like.classes)
    else:
        read_response(table, numbers, target)
        outcomes = read_like(table, numbers, like, like.target, target)
    order = rows_to_play(table, schedule, target, outcomes)
    features = prepared_features(table, numbers, like)[order]
    delays = schedule.delays()
    table.notes.append("Prepared the rows as the earlier ones were.")
    keys = row_keys(table, numbers, like, find_columns(table, like, like.columns))
    lineage = lineage_of(table, schedule, keys, of_labels(outcomes), like.seen)
    played = last_rows.count_played(features, like)
    table.notes.extend(last_rows.doubts(played, like.seen))
    outcomes = outcomes[order]
    return Dataset(
        features,
        coded(outcomes, like.classes) if like.classes else (outcomes - like.target_centre) / like.target_scale,
        delays,
        feature_names(like),
        tuple(table.notes),
        classes=tuple(like.classes),
        outcomes=None if like.classes else outcomes,
        preparation=like,
        lineage=last_rows.with_first_played(lineage, played, like.seen),
    )
