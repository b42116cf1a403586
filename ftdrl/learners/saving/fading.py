"""Brings up to date a leader that was saved without the keys `halvings` and `load`."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from ftdrl.atoms.exponentials import EXPONENTIAL
from ftdrl.history.history import History
from ftdrl.learners.argmin import Discounted
from ftdrl.losses.loss import Loss
from ftdrl.solvers.minimise import UNSOLVED
from ftdrl.solvers.objective import Solution
from ftdrl.support.limits import LEAST_WEIGHT


def estimated_load(rounds: int, waiting: int, half_life: float | None) -> float:
    """The anytime rate's load. It is exact without a half-life, and otherwise takes the delays as steady."""
    plain = 2.0 * (rounds + 1 + waiting)
    if half_life is None:
        return plain
    fade = 2 ** (-2 / half_life)
    return plain * min(1 / ((1 - fade) * (rounds + 1)), 1.0) if fade < 1 else plain


def recounted(kept: Discounted, half_life: float) -> Discounted:
    """Put the history in the units of a whole number of half-lives, which its `base` is only near to.

    Such a file also holds a faded weight at the least that the solvers take. One more halving makes those dormant.
    """
    exact = Fraction(kept.base) / Fraction(half_life)
    halvings = round(exact) + 1
    history = _with_floored_exponentials_dormant(kept.history).scaled(2.0 ** float(exact - halvings))
    return Discounted(history, Solution(kept.solution.x, UNSOLVED), halvings, halvings * half_life)


def _with_floored_exponentials_dormant(history: History) -> History:
    """Scaling would take their weights for true ones."""
    exponentials = [rows for rows in history.blocks if rows.kind is EXPONENTIAL]
    others = {key: store for key, store in history.stores.items() if store.rows.kind is not EXPONENTIAL}
    losses = []
    for rows in exponentials:
        is_floored = rows.weights <= LEAST_WEIGHT
        live, floored = ([rows.only(chosen)] if np.any(chosen) else [] for chosen in (~is_floored, is_floored))
        losses.append(Loss(live, least=0.0, dormant=Loss(floored) if floored else None))
    return replace(history, stores=others, summary=None).plus(losses)
