"""Brings up to date a leader from a file of version 2, which lacks the keys `halvings` and `load`."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from ftdrl.atoms.exponentials import EXPONENTIAL
from ftdrl.history.forgetting import Clock
from ftdrl.history.history import History
from ftdrl.history.stores import Store
from ftdrl.losses.loss import Loss
from ftdrl.support.limits import LEAST_WEIGHT


def estimated_load(rounds: int, waiting: int, half_life: float | None) -> float:
    """Return the anytime rate's load. It is exact without a half-life, and otherwise takes the delays as steady."""
    plain = 2.0 * (rounds + 1 + waiting)
    if half_life is None:
        return plain
    fade = 2 ** (-2 / half_life)
    return plain * min(1 / ((1 - fade) * (rounds + 1)), 1.0) if fade < 1 else plain


def recounted(history: History, base_round: float, half_life: float) -> History:
    """Give a clock to a history that is weighted as in `base_round`, which is only near a whole number of half-lives.

    Such a file also holds a faded weight at the least that the solvers take. One more halving makes those dormant.
    """
    exact = Fraction(base_round) / Fraction(half_life)
    halvings = round(exact) + 1
    history = _with_floored_exponentials_dormant(history).scaled(2.0 ** float(exact - halvings))
    return replace(history, clock=Clock(half_life, halvings))


def _with_floored_exponentials_dormant(history: History) -> History:
    """Set those rows apart, since scaling would take their weights for true ones."""
    others = {}
    losses = []
    for key, part in history.parts.items():
        if not isinstance(part, Store) or part.rows.kind is not EXPONENTIAL:
            others[key] = part
            continue
        is_floored = part.weights <= LEAST_WEIGHT
        awake = [part.rows.only(~is_floored)] if np.any(~is_floored) else []
        dormant = Loss([part.rows.only(is_floored)]) if np.any(is_floored) else None
        losses.append(Loss(awake, least=0.0, dormant=dormant))
    return replace(history, parts=others).plus(losses)
