"""The losses that a linear model can have by name, and what its scores then mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.special import expit, softmax

from ftdrl.exceptions import FtdrlError
from ftdrl.numerics.arrays import Array
from ftdrl.support import arguments
from ftdrl.templates.template import Template

# In deviations of the target: the usual choice, which loses 5% of least squares' efficiency on normal noise.
HUBER_WIDTH = 1.345


class NamedLoss(NamedTuple):
    """Each function takes the scores of many rows and their targets, and gives a loss for each.

    `of_many` is for more than two classes, whose targets are rows of zeros with one 1. `of_one` also takes the
    quantile.
    """

    of_one: Callable[[Any, Array, float], cp.Expression]
    of_many: Callable[[Any, Array], cp.Expression] | None = None


def _right_scores(scores: cp.Expression, targets: Array) -> cp.Expression:
    return cp.sum(cp.multiply(targets, scores), axis=1)


def _pinball(scores: Any, targets: Array, quantile: float) -> cp.Expression:
    return cp.pos(targets - scores) - (1 - quantile) * (targets - scores)


# The first of each task is its default.
LOSSES: dict[str, dict[str, NamedLoss]] = {
    "classification": {
        "logistic": NamedLoss(
            lambda scores, signs, _: cp.logistic(cp.multiply(-signs, scores)),
            lambda scores, targets: cp.log_sum_exp(scores, axis=1) - _right_scores(scores, targets),
        ),
        "hinge": NamedLoss(
            lambda scores, signs, _: cp.pos(1 - cp.multiply(signs, scores)),
            lambda scores, targets: cp.max(scores + (1 - targets), axis=1) - _right_scores(scores, targets),
        ),
    },
    "regression": {
        "squared": NamedLoss(lambda scores, targets, _: cp.square(targets - scores) / 2),
        "huber": NamedLoss(lambda scores, targets, _: cp.huber(targets - scores, HUBER_WIDTH) / 2),
        "quantile": NamedLoss(_pinball),
        "poisson": NamedLoss(lambda scores, counts, _: cp.exp(scores) - cp.multiply(counts, scores)),
    },
    "portfolio": {"log": NamedLoss(lambda growths, *_: -cp.log(growths))},
}


def checked_loss(task: str, loss: str | None, quantile: float) -> str:
    if not arguments.positive("quantile", quantile) < 1:
        raise FtdrlError(f"quantile must be between 0 and 1, not {quantile!r}.")
    name = next(iter(LOSSES[task])) if loss is None else str(loss).lower()
    return arguments.one_of(f"The loss for {task}", "logistic" if name == "softmax" else name, tuple(LOSSES[task]))


def require_targets(loss: str, targets: Array) -> None:
    if loss == "poisson" and (targets < 0).any():
        row = int((targets < 0).argmax())
        raise FtdrlError(f"The Poisson loss is for counts, but the target of round {row + 1} is {targets[row]:g}.")


def losses_of(task: str, loss: str, scores: cp.Expression, targets: Array, quantile: float) -> cp.Expression:
    """A vector with an entry for each row. Scores with a column for each class take the classes' numbers."""
    named = LOSSES[task][loss]
    if scores.ndim == 1 or named.of_many is None:
        return named.of_one(scores, targets, quantile)
    return named.of_many(scores, 1.0 * (targets[:, None] == np.arange(scores.shape[1])))


def template_of(task: str, loss: str, quantile: float, weights: cp.Expression, intercept: Any = None) -> Template:
    """The loss of one row with one score. Its Parameters are the row and the target."""
    row = cp.Parameter(weights.size, name="row")
    target = cp.Parameter(name="target")
    score = row @ weights if intercept is None else row @ weights + intercept
    parameters = [row] if task == "portfolio" else [row, target]
    return Template(LOSSES[task][loss].of_one(score, target, quantile), parameters)


def probabilities(scores: Array) -> Array:
    """A column for each class."""
    return np.column_stack([expit(-scores), expit(scores)]) if scores.ndim == 1 else softmax(scores, axis=1)


def likeliest(scores: Array) -> Array:
    """Each row's class, by its number."""
    return (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
