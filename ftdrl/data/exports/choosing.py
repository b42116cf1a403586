"""Of all the rounds in a later export, those that a run has yet to learn from."""

from dataclasses import replace

import numpy as np

from ftdrl.data.dataset import Dataset
from ftdrl.data.messages import counted
from ftdrl.data.seen import LEARNED, Seen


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
