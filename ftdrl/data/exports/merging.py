"""Enters a file's rows in the log of those that earlier runs were given, and picks those yet to be learned from."""

from dataclasses import replace

import numpy as np

from ftdrl.data.dataset import Dataset
from ftdrl.data.exports.matching import NEW, differ, match_timed, match_untimed
from ftdrl.data.messages import counted, option
from ftdrl.data.rounds.schedule import Schedule
from ftdrl.data.seen import LEARNED, RECORD, UNSEEN, Lineage, Seen
from ftdrl.data.table import Table
from ftdrl.numerics.arrays import Array


def lineage_of(table: Table, schedule: Schedule, keys: Array, labels: Array, seen: Seen) -> Lineage:
    """`keys` and `labels` are digests in the table's order. The result has a place for each row that is kept.

    Rows that were left out are logged too, since they keep their place in a later export that completes them.
    """
    order = schedule.whole_order
    rows = np.zeros(order.size, RECORD)
    rows["key"] = keys[order]
    rows["label"] = labels[order]
    rows["feedback"] = schedule.feedback[order]
    rows["state"] = UNSEEN
    if schedule.instants is not None:
        rows["time"] = schedule.instants[order]
    log = seen.records()
    is_kept = schedule.is_kept[order]
    if not log.size:
        return Lineage(rows, np.flatnonzero(is_kept))
    is_timed = schedule.instants is not None
    matches = match_timed(log, rows) if is_timed else match_untimed(log, rows)
    table.notes.extend(_doubts(table, order, log, rows, matches, is_timed))
    records, places = _merged(log, rows, matches)
    lineage = Lineage(records, places[is_kept])
    if schedule.has_feedback_times and (early := _count_foreknown(lineage)):
        table.notes.append(
            f"The earlier runs had learned {counted(early, 'label')} that came after the first new row began, "
            "which may flatter the scores."
        )
    return lineage


def _count_foreknown(lineage: Lineage) -> int:
    """A run ends by learning all the labels that it has, even those that came after its last row."""
    records = lineage.records
    start = records["time"][lineage.places[lineage.states < LEARNED]].min(initial=np.inf)
    return int(((records["state"] == LEARNED) & (records["feedback"] > start)).sum())


def _merged(log: Array, rows: Array, matches: Array) -> tuple[Array, Array]:
    """The new log, and each row's place in it."""
    is_old = matches != NEW
    old = log[matches[is_old]]
    updated = rows[is_old]
    updated["state"] = old["state"]
    # The log keeps a label as it was learned.
    updated["label"] = np.where(old["state"] == LEARNED, old["label"], updated["label"])
    records = np.concatenate([log, rows[~is_old]])
    records[matches[is_old]] = updated
    places = matches.copy()
    places[~is_old] = np.arange(log.size, records.size)
    ranks = np.arange(records.size, dtype=float)
    if is_old.any() and not is_old.all():
        # The next export is likeliest to be in this one's order, so its rows go together, where its old ones began.
        ranks[places] = matches[is_old].min() + np.arange(rows.size) / rows.size
    order = np.lexsort([ranks, records["time"]])
    return records[order], np.argsort(order)[places]


def _doubts(table: Table, order: Array, log: Array, rows: Array, matches: Array, is_timed: bool) -> list[str]:
    def described(is_meant: Array) -> str:
        first = table.lines[int(order[is_meant].min())]
        return f"{counted(int(is_meant.sum()), 'row')}, the first on {table.line_word} {first}"

    notes = []
    is_old = matches != NEW
    if (is_changed := is_old & differ(log[matches], rows)).any():
        notes.append(
            f"What was learned has since been changed in {described(is_changed)}. The model keeps the earlier "
            "values; to use the new ones, start a new run."
        )
    if is_timed:
        if (is_early := ~is_old & (rows["time"] < log["time"][-1])).any():
            notes.append(
                f"The earlier runs had later rows than {described(is_early)}, but not these. If they are old rows "
                "whose times or features were edited, start a new run."
            )
    elif not is_old.any() and (is_alike := np.isin(rows["key"], log["key"])).any():
        notes.append(
            f"Took as new {described(is_alike)}, whose features equal an earlier row's, since that may be chance. "
            f"A run that starts with {option('time_column')} can tell."
        )
    return notes


def unlearned(data: Dataset, seen: Seen) -> Dataset:
    """The new rounds. If there are none, or if `seen` asks for them, the played ones whose labels have now come."""
    lineage = data.lineage
    assert lineage is not None
    is_new = lineage.states < LEARNED
    if is_new.all():
        return data
    delays = np.ones(is_new.size) if data.delays is None else data.delays
    is_late = (lineage.states > LEARNED) & np.isfinite(delays)
    if data.target is not None:
        is_late &= ~np.isnan(data.target)
    late = np.flatnonzero(is_late)
    notes = (*data.notes, f"Recognised {counted(int((~is_new).sum()), 'row')} that earlier runs have played.")
    data = replace(data, notes=notes, lineage=replace(lineage, late=late.size))
    if not late.size or (is_new.any() and not seen.wants_late):
        return data.take(np.flatnonzero(is_new))
    arrivals = np.searchsorted(np.flatnonzero(is_new), late + delays[late])
    order = np.argsort(late + delays[late], kind="stable")
    chosen = data.take(late[order])
    assert chosen.lineage is not None
    # Their feedback belongs to the rounds in which they were played, and to no new one.
    return replace(chosen, delays=np.full(late.size, np.inf), lineage=replace(chosen.lineage, arrivals=arrivals[order]))
