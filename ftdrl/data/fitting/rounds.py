"""The rounds of a first or a later file for `fit`, and the features of rows to predict."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import folded
from ftdrl.data.cells.times import zone_offsets
from ftdrl.data.dataset import Backdrop, Dataset
from ftdrl.data.exports.digests import of_labels, row_keys
from ftdrl.data.exports.merging import lineage_of, unlearned
from ftdrl.data.fitting import inference
from ftdrl.data.fitting.conversions import with_corrections, within_window
from ftdrl.data.fitting.encoding import Encoder
from ftdrl.data.fitting.known import Log
from ftdrl.data.messages import counted, quoted
from ftdrl.data.preparation import Preparation
from ftdrl.data.recipe import Origin, Recipe, Role
from ftdrl.data.rounds.new_rows import find_columns, read_like, timing_like
from ftdrl.data.rounds.schedule import Schedule, Timing
from ftdrl.data.rounds.supervised import feature_names
from ftdrl.data.rounds.targets import coded, places_among, read_response
from ftdrl.data.seen import LEARNED
from ftdrl.data.table import Table, loose
from ftdrl.exceptions import FtdrlError
from ftdrl.numerics.arrays import Array, Matrix

# Huber's loss needs a unit, which is the deviation of so many of the first outcomes.
_ROWS_FOR_HUBER = 20
# Fewer rows than this may be sorted by class by chance.
_FEWEST_TO_TELL = 20


def made_alike(table: Table, like: Preparation) -> None:
    """Do to a later table what was done to the first."""
    recipe = _recipe(like)
    time = like.timing.time and find_columns(table, like, [like.timing.time])[like.timing.time]
    if time is not None and recipe.clock is not None:
        inference.join_clock(table, time, find_columns(table, like, [recipe.clock])[recipe.clock] or "")
    inference.blank_markers(table, recipe.markers, [name for name in table.names if name != time])
    target = next((name for name in table.columns if loose(name) == loose(like.target or "")), None)
    has_words = list(map(folded, like.classes)) == list(inference.BOOLEANS)
    inference.number_booleans(table, [name for name in table.columns if name != target or not has_words])
    if target is not None and has_words and table.columns[target].dtype.kind in "iuf":
        table.columns[target] = (
            pd.Series(table.columns[target], dtype=object).replace(dict(enumerate(like.classes))).to_numpy()
        )


def rounds_of(table: Table, numbers: NumberReader, like: Preparation, date_order: str | None, drop: bool) -> Dataset:
    """Return the rows that earlier runs have not played. The result's preparation has any features that are new."""
    like = _with_sparse_columns(table, like)
    recipe = _recipe(like)
    names = _names_in(table, like)
    timing = timing_like(table, like, date_order)
    schedule = Schedule(table, numbers, timing, drop=drop)
    if like.names and recipe.usual_delay > 1 and not schedule.has_feedback_times:
        table.notes.append("The earlier run learned all its labels, however late, which may flatter the first scores.")
    outcomes = _outcomes(table, numbers, like, schedule)
    turns = _order_of_play(table, like, outcomes[schedule.order])
    order = schedule.order[turns]
    log = _log(schedule, outcomes, recipe)
    # Rows are shuffled only if they have no times, and all have one delay.
    log = log._replace(outcomes=log.outcomes[turns], delays=log.delays[turns])
    if recipe.window is not None:
        log = within_window(log, recipe.window, table.notes)
    elif missing := int(np.isnan(log.outcomes).sum()):
        table.notes.append(f"Predicted, but did not learn from, {counted(missing, 'row')} with no target.")
    if not like.names and recipe.window is None:
        like = _with_target_origin(table, like, log)

    lasts = log.last_values(recipe.last) if recipe.window is None else np.full(order.size, np.nan)
    encoder = Encoder(table, like, order, grows=True)
    encoder.add_columns(numbers, names, _local_times(table, timing, log, order))
    _add_last(encoder, like, lasts)
    if recipe.window is not None:
        # A row that has not converted has no label yet, so a later conversion does not count as a change.
        outcomes = np.full(len(table), np.nan)
        outcomes[order[log.outcomes > 0]] = 1.0
    lineage = lineage_of(table, schedule, row_keys(table, numbers, like, names), of_labels(outcomes), like.seen)
    lineage = lineage.take(turns)

    earlier = max(recipe.count - int((lineage.states == LEARNED).sum()), 0)
    means, level = _baseline_log(log, recipe).running_levels(recipe, len(like.classes), earlier)
    grown = encoder.preparation()
    finite = log.delays[np.isfinite(log.delays)]
    recipe = replace(
        _recipe(grown),
        usual_delay=int(np.median(finite)) if finite.size else recipe.usual_delay,
        last=log.final(recipe.last),
        count=earlier + (finite.size if recipe.window is None else order.size),
        level=level.tolist(),
    )
    if like.names and (added := len(grown.names) - len(like.names)):
        table.notes.append(f"Added {counted(added, 'feature')} for values that the earlier rows did not have.")
    data = Dataset(
        encoder.matrix(),
        coded(log.outcomes, like.classes) if like.classes else (log.outcomes - like.target_centre) / like.target_scale,
        log.delays,
        feature_names(grown),
        tuple(table.notes),
        classes=tuple(like.classes),
        outcomes=None if like.classes else log.outcomes,
        preparation=replace(grown, recipe=recipe),
        lineage=lineage,
        backdrop=Backdrop(order, means, lasts),
    )
    data = unlearned(data, like.seen)
    return data if recipe.window is None else with_corrections(data)


def features_to_predict(
    table: Table, numbers: NumberReader, like: Preparation, date_order: str | None, weights: Array
) -> Matrix:
    """Return them in the table's order.

    The last known outcome is that of an earlier row here, or else the model's own last one. Where an earlier row has
    no outcome yet, its prediction stands in, so that a forecast can run on.
    """
    recipe = _recipe(like)
    uses_time = like.timing.time is not None and bool(recipe.columns_in(Role.HOUR, Role.WEEKDAY, Role.LAST))
    present = set(map(loose, table.names))
    has_outcomes = all(loose(name) in present for name in (like.target or "", *like.timing.columns))
    timing = like.timing if has_outcomes else replace(like.timing, feedback=None, delay=None, delay_unit=None)
    timing = timing_like(table, replace(like, timing=timing), date_order) if uses_time else Timing()
    notes = table.notes.copy()
    schedule = Schedule(table, numbers, timing, drop=False)
    order = schedule.order
    uses_last = bool(recipe.columns_in(Role.LAST))
    outcomes = _outcomes(table, numbers, like, schedule) if has_outcomes and uses_last else np.full(len(table), np.nan)
    log = _log(schedule, outcomes, recipe)
    # How the rows were ordered is of no interest here.
    table.notes = notes

    encoder = Encoder(table, like, order, grows=False)
    encoder.add_columns(numbers, _names_in(table, like), _local_times(table, timing, log, order))
    lasts = log.last_values(recipe.last)
    if uses_last and not like.classes and not np.isfinite(log.delays).all():
        lasts = _with_forecasts(log, like, encoder.matrix() @ weights, weights)
        table.notes.append(f"Where the last {quoted(like.target)} is not known, an earlier row's prediction stands in.")
    _add_last(encoder, like, lasts)
    return encoder.matrix()[np.argsort(order)]


def _recipe(like: Preparation) -> Recipe:
    assert like.recipe is not None
    return like.recipe


def _order_of_play(table: Table, like: Preparation, outcomes: Array) -> Array:
    """Rows that are sorted by class are in no order of time, and a learner that follows drift would keep the last."""
    turns = np.arange(outcomes.size)
    if not like.classes or like.names or like.timing.columns or outcomes.size < _FEWEST_TO_TELL:
        return turns
    if np.count_nonzero(np.diff(outcomes[~np.isnan(outcomes)])) >= len(like.classes):
        return turns
    table.notes.append("The rows are sorted by class, so they were played in a random order.")
    return np.random.default_rng(0).permutation(turns)


def _local_times(table: Table, timing: Timing, log: Log, order: Array) -> Array | None:
    return (
        None if log.instants is None or timing.time is None else log.instants + zone_offsets(table, timing.time)[order]
    )


def _names_in(table: Table, like: Preparation) -> dict[str, str | None]:
    return find_columns(table, like, _recipe(like).columns_in(Role.NUMBER, Role.SPARSE, Role.CATEGORY))


def _with_sparse_columns(table: Table, like: Preparation) -> Preparation:
    """A format that leaves out its zeros may have columns that the earlier files did not."""
    recipe = _recipe(like)
    known = {*(column for column, _ in recipe.origins), like.target}
    if not (like.names and table.omits_zeros and recipe.columns_in(Role.SPARSE)):
        return like
    new = [Origin(name, Role.SPARSE) for name in table.sparse_positions if name not in known]
    return replace(like, recipe=replace(recipe, origins=[*recipe.origins, *new]))


def _outcomes(table: Table, numbers: NumberReader, like: Preparation, schedule: Schedule) -> Array:
    """In the table's order, with NaN where one is missing."""
    assert like.target is not None
    if like.target == like.timing.feedback:
        return 1.0 * ~schedule.never_answered
    target = find_columns(table, like, [like.target])[like.target] or like.target
    if like.classes:
        return places_among(table, numbers, target, like.classes)
    values = read_response(table, numbers, target)
    if _recipe(like).loss == "poisson":
        table.refuse(values < 0, target, "{cell} is negative, and the Poisson loss is for counts.")
    return read_like(table, numbers, like, like.target, target) if like.names else values


def _log(schedule: Schedule, outcomes: Array, recipe: Recipe) -> Log:
    order = schedule.order
    delays = schedule.delays()
    delays = np.full(order.size, float(recipe.delay or 1)) if delays is None else delays
    instants = None if schedule.instants is None else schedule.instants[order]
    known_at = schedule.feedback[order] if schedule.has_feedback_times else None
    return Log(outcomes[order], np.where(np.isnan(outcomes[order]), np.inf, delays), instants, known_at)


def _baseline_log(log: Log, recipe: Recipe) -> Log:
    """Under a window, a fair baseline also learns a negative only when its window closes, and so holds every label."""
    if recipe.window is None:
        return log
    each = np.arange(log.delays.size)
    clock = each if log.known_at is None or log.instants is None else log.instants
    return log._replace(delays=np.maximum(np.searchsorted(clock, clock + recipe.window) - each, 1.0))


def _with_target_origin(table: Table, like: Preparation, log: Log) -> Preparation:
    """Measure the target from the first outcome to arrive. Until then, nothing is predicted."""
    answered = np.flatnonzero(np.isfinite(log.delays))
    if not answered.size:
        raise FtdrlError(
            f"{table.source} has no row with a value of the target {quoted(like.target)} and its feedback."
        )
    loss = _recipe(like).loss
    if like.classes or loss == "poisson":
        return like
    first = log.outcomes[answered[np.argsort(log.arrivals[answered], kind="stable")[:_ROWS_FOR_HUBER]]]
    if loss != "huber" or not first.std():
        return replace(like, target_centre=float(first[0]))
    table.notes.append(
        f"Huber's loss is in units of {first.std():.4g}, the deviation of the first {first.size} outcomes."
    )
    return replace(like, target_centre=float(first[0]), target_scale=float(first.std()))


def _as_feature(like: Preparation, outcomes: Array | float) -> Array:
    """Counts act on the logarithm of the prediction, so they go in as logarithms."""
    return np.log1p(outcomes) if _recipe(like).loss == "poisson" else np.asarray(outcomes)


def _add_last(encoder: Encoder, like: Preparation, lasts: Array) -> None:
    for column in _recipe(like).columns_in(Role.LAST):
        if like.classes:
            encoder.add_levels(Origin(column, Role.LAST), np.nan_to_num(lasts, nan=-1).astype(int), like.classes)
        else:
            encoder.add_number(Origin(column, Role.LAST), _as_feature(like, lasts))


@np.errstate(over="ignore")
def _with_forecasts(log: Log, like: Preparation, scores: Array, weights: Array) -> Array:
    """Return each row's last outcome, known or predicted. The scores lack that feature's part."""
    recipe = _recipe(like)
    place = recipe.roles.index(Role.LAST)
    is_known = np.isfinite(log.delays)
    sources = log._replace(delays=np.where(is_known, log.delays, recipe.usual_delay)).last_rows()
    lasts = np.full(scores.size, np.nan)
    if recipe.last is not None:
        is_inherited = log.inherited(recipe.last, sources)
        lasts[is_inherited] = recipe.last.value
        sources[is_inherited] = -1
    outcomes = log.outcomes.copy()
    for row, source in enumerate(sources.tolist()):
        if source >= 0:
            lasts[row] = outcomes[source]
        if not is_known[row]:
            feature = like.fills[place] if np.isnan(lasts[row]) else _as_feature(like, lasts[row])
            score = scores[row] + weights[place] * (feature - like.centres[place])
            outcomes[row] = (
                np.exp(score) if recipe.loss == "poisson" else like.target_centre + like.target_scale * score
            )
    return lasts
