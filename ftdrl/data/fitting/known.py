"""What was known of the outcomes when each row was played. All arrays are in the order of play."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ftdrl.data.recipe import LastOutcome, Recipe
from ftdrl.numerics.arrays import Array

# Each class starts with so many rows to its name, so that none has a share of zero (Krichevsky and Trofimov, 1981).
_PRIOR_ROWS = 0.5


class Log(NamedTuple):
    """The rows' outcomes, which for classes are the places of those.

    Attributes:
        delays: in rounds. One is infinite if the outcome never comes.
        instants, known_at: the rows' times, and those of their feedback, if the source has them.
    """

    outcomes: Array
    delays: Array
    instants: Array | None
    known_at: Array | None

    @property
    def arrivals(self) -> Array:
        """The first row, from 0, that is played after each outcome has come."""
        return np.arange(self.delays.size) + self.delays

    def last_rows(self) -> Array:
        """Return, for each row, the latest earlier one whose outcome had come, or -1.

        A row of the very same time does not count. In a log, that is often the same event again.
        """
        count = self.delays.size
        usable = self.arrivals
        if self.instants is not None:
            usable = np.maximum(usable, np.searchsorted(self.instants, self.instants, side="right"))
        rows = np.flatnonzero(usable < count)
        latest = np.full(count, -1)
        np.maximum.at(latest, usable[rows].astype(int), rows)
        return np.maximum.accumulate(latest)

    def inherited(self, last: LastOutcome | None, last_rows: Array) -> Array:
        """Mark the rows for which an earlier file's last outcome is known, and is later than any of this file's."""
        if last is None:
            return np.zeros(last_rows.size, dtype=bool)
        if self.instants is None or last.time is None or last.known_at is None:
            return last_rows < 0
        is_later = (last_rows < 0) | (self.instants[last_rows] < last.time)
        return is_later & (self.instants > last.time) & (self.instants >= last.known_at)

    def last_values(self, last: LastOutcome | None) -> Array:
        rows = self.last_rows()
        values = np.where(rows < 0, np.nan, self.outcomes[rows])
        return values if last is None else np.where(self.inherited(last, rows), last.value, values)

    def final(self, earlier: LastOutcome | None) -> LastOutcome | None:
        """An outcome whose delay in rounds runs past the last row is not yet known, and has no time to tell when."""
        answered = np.flatnonzero(self.arrivals <= self.delays.size if self.known_at is None else self.delays < np.inf)
        if not answered.size:
            return earlier
        row = answered[-1]
        if self.instants is None:
            return LastOutcome(float(self.outcomes[row]), None, None)
        time = float(self.instants[row])
        if earlier is not None and earlier.time is not None and earlier.time > time:
            return earlier
        return LastOutcome(
            float(self.outcomes[row]), time, time if self.known_at is None else float(self.known_at[row])
        )

    def running_levels(self, recipe: Recipe, classes: int, earlier_count: int) -> tuple[Array, Array]:
        """Return the baseline for each row, and after them all: the mean, the quantile, or each class's share.

        So many outcomes before this file's count at the recipe's level. With none at all, a mean is NaN.
        """
        answered = np.flatnonzero(np.isfinite(self.delays))
        answered = answered[np.argsort(self.arrivals[answered], kind="stable")]
        outcomes = self.outcomes[answered]
        counts = np.arange(outcomes.size + 1.0)[:, None]
        if classes:
            sums = np.cumsum(outcomes[:, None] == np.arange(classes), axis=0)
        elif recipe.loss == "quantile":
            sums = counts[1:] * pd.Series(outcomes).expanding().quantile(recipe.quantile).to_numpy()[:, None]
        else:
            sums = np.cumsum(outcomes)[:, None]
        sums = np.vstack([np.zeros(max(classes, 1)), sums])
        if earlier_count:
            sums = sums + earlier_count * np.array(recipe.level)
        prior = _PRIOR_ROWS if classes else 0.0
        with np.errstate(invalid="ignore"):
            levels = (sums + prior) / (counts + earlier_count + prior * classes)
        known = np.searchsorted(self.arrivals[answered], np.arange(self.delays.size), side="right")
        return (levels[known] if classes else levels[known, 0]), levels[-1]
