"""Going on from a folder of format 2, which knows its rows only by a digest of the last ones."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from ftdrl.data.preparation import Preparation
from ftdrl.data.rounds.scaling import standardise
from ftdrl.data.seen import LEARNED, UNSEEN, Lineage, Seen
from ftdrl.numerics.arrays import Array, to_dense

_TAIL_ROWS = 50


def with_last_rows(seen: Seen, features: Any) -> Seen:
    """For rounds that cannot be traced to the rows of a file."""
    rows = features.shape[0]
    counts = tuple(sorted({rows, *(count + rows for count in seen.counts)}))
    digest = _digest(_rounded(features[-_TAIL_ROWS:]))
    return replace(seen, counts=counts, tail=min(rows, _TAIL_ROWS), digest=digest, awaited=None)


def count_played(features: Any, like: Preparation) -> int:
    """How many rows there are up to the last that was played. Zero if that is not among them."""
    seen = like.seen
    if not seen.tail:
        return 0
    rounded = _rounded(features)

    def ends_at(rows: Array, stop: int) -> bool:
        return _digest(rows[stop - seen.tail : stop]) == seen.digest

    counts = [count for count in reversed(seen.counts) if count <= len(rounded)]
    found = next((count for count in counts if ends_at(rounded, count)), 0)
    if found or seen.awaited is None:
        return found
    if counts and like.task != "portfolio" and not like.is_sparse:
        # Running scales give the same numbers whatever scale was applied before them.
        running = features[: counts[0]].copy()
        width = len(like.names)
        running[:, :width] = standardise(running[:, :width], running=True).values
        running = _rounded(running)
        if found := next((count for count in counts if ends_at(running, count)), 0):
            return found
    stops = [stop for stop in range(seen.tail, len(rounded) + 1) if ends_at(rounded, stop)]
    return stops[0] if len(stops) == 1 else 0


def with_first_played(lineage: Lineage, count: int, seen: Seen) -> Lineage:
    """The first `count` rows were played, unless the log knows better."""
    states = np.full(count, LEARNED)
    for distance, played in seen.awaited or ():
        if distance < count:
            states[count - 1 - distance] = played
    unseen = np.flatnonzero(lineage.states[:count] == UNSEEN)
    return lineage.with_states(unseen, states[unseen])


def doubts(count: int, seen: Seen) -> list[str]:
    if seen.log or seen.awaited is None:
        return []
    known = f"The earlier folder is of an older format, which knows only its last {seen.tail} rows"
    if not count:
        return [f"{known}. They are not here, so all rows were taken as new; any that it had are learned again."]
    return [
        f"{known}. All rows up to those were taken as played, so a label among them may be missed if its row was "
        "left out, or played in a run before that one."
    ]


def _rounded(rows: Any) -> Array:
    """To single precision, since fitting and applying a scale differ in the last bits."""
    stored = rows if isinstance(rows, np.ndarray) else rows @ np.linspace(1, 2, rows.shape[1])
    with np.errstate(all="ignore"):
        return np.round(to_dense(stored), 7).astype(np.float32) + 0


def _digest(rounded: Array) -> str:
    return hashlib.sha256(rounded.tobytes()).hexdigest()
