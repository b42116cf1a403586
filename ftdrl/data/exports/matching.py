"""Which rows of a file are rows of the log. Each function gives every row its place in the log, or `NEW`.

With times, a row is known by its time and features. Without them a new row may merely equal an old one, so rows are
taken for old ones only where chance would not explain the likeness.
"""

import math
from typing import NamedTuple

import numpy as np

from ftdrl.data.exports.digests import bits, joined
from ftdrl.data.seen import LEARNED, NO_LABEL
from ftdrl.numerics.arrays import Array

NEW = -1
# Features in a cycle fit at many offsets. So many are tried, first on a few rows each.
_MOST_OFFSETS = 5000
_TRIAL_ROWS = 100
_HASH_BASE = np.uint64(0x9E3779B97F4A7C15)


class _Doubt(NamedTuple):
    """What it takes for rows without times to count as old ones.

    Attributes:
        chance: new rows must show such a likeness less often than this.
        changed_share: at most this share of their labels may differ.
    """

    chance: float
    changed_share: float


_OF_DISTINCT = _Doubt(chance=0.05, changed_share=0.5)
# Where the same features come again and again, a likeness proves less.
_OF_RECURRING = _Doubt(chance=1e-3, changed_share=0.1)


def match_timed(log: Array, rows: Array) -> Array:
    """Both are in order of time."""
    places = _paired(log, rows, joined(log["key"], bits(log["time"])), joined(rows["key"], bits(rows["time"])))
    boundary = log["time"][-1]
    if rows["time"][0] != boundary:
        return places
    # The file starts at the time at which the log ends, so among those rows the time tells nothing.
    first = int(np.searchsorted(log["time"], boundary))
    if (_counts(log["key"])[first:] > 1).any():
        tied = int(np.searchsorted(rows["time"], boundary, side="right"))
        places[:tied] = match_untimed(log, rows[:tied], first)
    return places


def match_untimed(log: Array, rows: Array, first: int = 0) -> Array:
    """Only the log's rows from `first` on can be matched."""
    doubt = _OF_RECURRING if (_counts(log["key"]) > 1).any() else _OF_DISTINCT
    places = _overlap(log, rows, first, doubt)
    if places is None:
        places = _scattered(log[first:], rows, doubt)
    return np.where(places == NEW, NEW, places + first)


def differ(old: Array, new: Array) -> Array:
    """Whether each row now has another label than the one that was learned."""
    return _are_comparable(old, new) & (old["label"] != new["label"])


def _are_comparable(old: Array, new: Array) -> Array:
    return (old["state"] == LEARNED) & (old["label"] != NO_LABEL) & (new["label"] != NO_LABEL)


def _counts(keys: Array) -> Array:
    """How often each one occurs."""
    _, kinds, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[kinds]


def _numbered(keys: Array) -> Array:
    """Equal keys are made distinct by their order, so that each can be paired once."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    numbers = np.empty(keys.size, dtype=int)
    numbers[order] = np.arange(keys.size) - np.searchsorted(ordered, ordered)
    return joined(keys, numbers)


def _paired(log: Array, rows: Array, old_keys: Array, new_keys: Array) -> Array:
    """As multisets. Among rows with one key, the likeliest pairs are made first."""
    places = np.full(rows.size, NEW)
    is_free = np.ones(log.size, dtype=bool)

    def pair(may_be_old: Array | bool, may_be_new: Array | bool, *fields: str) -> None:
        old = np.flatnonzero(is_free & may_be_old)
        new = np.flatnonzero((places == NEW) & may_be_new)
        left = old_keys[old]
        right = new_keys[new]
        for field in fields:
            left = joined(left, bits(log[field][old]))
            right = joined(right, bits(rows[field][new]))
        _, in_old, in_new = np.intersect1d(_numbered(left), _numbered(right), return_indices=True)
        places[new[in_new]] = old[in_old]
        is_free[old[in_old]] = False

    is_learned = log["state"] == LEARNED
    is_awaited = log["state"] > LEARNED
    pair(is_learned, True, "label", "feedback")
    pair(is_awaited, rows["label"] != NO_LABEL)
    pair(is_learned, True, "label")
    pair(is_awaited, True)
    pair(~is_learned, True)
    pair(True, True)
    return places


def _scattered(log: Array, rows: Array, doubt: _Doubt) -> Array:
    """Old rows in any order and among any others."""
    recur = doubt is _OF_RECURRING
    places = _paired(log, rows, log["key"], rows["key"])
    is_old = places != NEW
    old = log[places[is_old]]
    if differ(old, rows[is_old]).sum() <= doubt.changed_share * old.size:
        if _log_chance_of_sharing(log["key"], rows["key"]) < math.log(doubt.chance):
            return places
        if not recur and old.size == log.size:
            return places
    # Where features never recur, they are enough to claim a label that is awaited.
    claims_label = is_old & (log["state"][places] > LEARNED)
    return np.full(rows.size, NEW) if recur else np.where(claims_label, places, NEW)


def _log_chance_of_sharing(old_keys: Array, new_keys: Array) -> float:
    """How likely the two would be to share so many rows, if all their rows had been dealt between them at random.

    It is a Chernoff bound, in which each kind of row has the mean that a binomial deal would give it.
    """
    from scipy.stats import binom  # It is slow to import, and seldom needed.

    _, kinds, totals = np.unique(np.concatenate([old_keys, new_keys]), return_inverse=True, return_counts=True)
    in_new = np.bincount(kinds[old_keys.size :], minlength=totals.size)
    shared = int(np.minimum(in_new, totals - in_new).sum())
    share = new_keys.size / kinds.size
    expected = 0.0
    for total, count in zip(*np.unique(totals, return_counts=True)):
        dealt = np.arange(total + 1)
        expected += count * float(binom.pmf(dealt, total, share) @ np.minimum(dealt, total - dealt))
    return shared - expected - shared * math.log(shared / expected) if shared > expected else 0.0


def _overlap(log: Array, rows: Array, first: int, doubt: _Doubt) -> Array | None:
    """The file as a window on the log, which may reach past either end. Places count from `first`."""
    key_surprises = _surprises(log["key"])[first:]
    row_surprises = _surprises(joined(log["key"], log["label"]))[first:]
    log = log[first:]
    found: list[tuple[int, int, int]] = []
    for start, own_start, length in _likely_stretches(log, rows):
        stretch = slice(start, start + length)
        old = log[stretch]
        new = rows[own_start : own_start + length]
        step = max(length // _TRIAL_ROWS, 1)
        if differ(old[::step], new[::step]).mean() > 2 * doubt.changed_share:
            continue
        is_changed = differ(old, new)
        if is_changed.mean() > doubt.changed_share:
            continue
        if length == log.size and not own_start:
            return _window(rows.size, start, own_start, length)
        agrees = _are_comparable(old, new) & ~is_changed
        surprise = np.where(agrees, row_surprises[stretch], key_surprises[stretch]).sum()
        # A stretch that lies wholly inside the other had this many places in which to fit.
        tries = abs(log.size - rows.size) + 1 if length == min(log.size, rows.size) else 1
        if surprise > math.log(tries / doubt.chance):
            found.append((start, own_start, length))
        if len(found) > 1:
            # Rows that fit nearly as well at another offset only repeat themselves.
            return _window(rows.size, *found[0]) if found[0][2] > 2 * length else None
    return _window(rows.size, *found[0]) if found else None


def _surprises(keys: Array) -> Array:
    """Minus the logarithm of the chance that a new row equals each of these, as Good and Turing would estimate it."""
    counts = _counts(keys)
    recurring_share = ((counts > 1).sum() + 1) / (keys.size + 1)
    return -np.log(np.where(counts > 1, counts, recurring_share) / keys.size)


def _likely_stretches(log: Array, rows: Array) -> list[tuple[int, int, int]]:
    """The longest first. Those whose labels agree too are sought apart, or a cycle of features could crowd them out."""
    by_features = _equal_stretches(log["key"], rows["key"])
    by_rows = _equal_stretches(joined(log["key"], log["label"]), joined(rows["key"], rows["label"]))
    stretches = [*by_features[:_MOST_OFFSETS].tolist(), *by_rows[:_MOST_OFFSETS].tolist()]
    return sorted(dict.fromkeys(map(tuple, stretches)), key=lambda stretch: -stretch[2])


def _equal_stretches(old: Array, new: Array) -> Array:
    """For each offset at which the whole overlap agrees: its start in each, and its length. The longest is first."""
    offsets = np.concatenate([np.arange(old.size), -np.arange(1, new.size)])
    starts = np.maximum(offsets, 0)
    own_starts = np.maximum(-offsets, 0)
    lengths = np.minimum(old.size - starts, new.size - own_starts)
    powers = np.cumprod(np.full(max(old.size, new.size), _HASH_BASE))

    def hashes(keys: Array, begin: Array) -> Array:
        sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(keys * powers[: keys.size])])
        return sums[begin + lengths] - sums[begin]

    are_equal = hashes(old, starts) * powers[own_starts] == hashes(new, own_starts) * powers[starts]
    stretches = np.column_stack([starts[are_equal], own_starts[are_equal], lengths[are_equal]])
    return stretches[np.argsort(-stretches[:, 2], kind="stable")]


def _window(count: int, start: int, own_start: int, length: int) -> Array:
    places = np.full(count, NEW)
    places[own_start : own_start + length] = np.arange(start, start + length)
    return places
