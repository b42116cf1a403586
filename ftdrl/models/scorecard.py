"""How well a run predicted, in the data's own terms, beside a trivial baseline and the best fixed model."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax, xlogy

from ftdrl.data.dataset import Dataset
from ftdrl.guarantees.trace import spread_rounds
from ftdrl.numerics.arrays import Array

_CURVE_POINTS = 200


class Aim(NamedTuple):
    """What a model's scores are held against, and by which loss."""

    data: Dataset
    task: str
    loss: str
    quantile: float
    targets: Array


class Score(NamedTuple):
    measure: str
    learner: float
    baseline: float
    best: float


class Scorecard(NamedTuple):
    """`curves` are the first score so far, at each of `rounds`: the learner's, the baseline's and the best model's."""

    baseline: str
    scores: list[Score]
    rounds: list[int]
    curves: list[list[float]]

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Scorecard":
        """JSON holds what is not finite as null."""
        scores = [Score(row[0], *np.array(row[1:], dtype=float).tolist()) for row in document["scores"]]
        curves = np.array(document["curves"], dtype=float).reshape(3, len(document["rounds"]))
        return cls(document["baseline"], scores, document["rounds"], curves.tolist())


@np.errstate(all="ignore")
def judged(aim: Aim, played: Array, best: Array) -> Scorecard:
    """`played` and `best` are each row's scores, by the learner and by the best fixed model."""
    is_known = ~np.isnan(aim.targets)
    if aim.task == "portfolio":
        baseline = "equal weights"
        growths = np.array([played, aim.data.features.mean(axis=1), best])
        running = {"Wealth from 1": np.exp(np.cumsum(np.log(growths), axis=1))}
    elif aim.task == "classification":
        baseline, running = _classification(aim, played[is_known], best[is_known], aim.targets[is_known])
    else:
        baseline, running = _regression(aim, _in_units(aim, played)[is_known], _in_units(aim, best)[is_known], is_known)
    stops = spread_rounds(int(is_known.sum()), _CURVE_POINTS) - 1
    # New rows may all be waiting for their labels, and then have no score.
    finals = [values[:, -1] if stops.size else np.full(3, np.nan) for values in running.values()]
    scores = [Score(measure, *final.tolist()) for measure, final in zip(running, finals)]
    rounds = (np.flatnonzero(is_known)[stops] + 1).tolist()
    return Scorecard(baseline, scores, rounds, next(iter(running.values()))[:, stops].tolist())


def _means(each: Any) -> Array:
    """Up to each row."""
    sums = np.cumsum(each, axis=1)
    return sums / np.arange(1, sums.shape[1] + 1)


def _classification(aim: Aim, played: Array, best: Array, targets: Array) -> tuple[str, dict[str, Array]]:
    classes = aim.data.classes
    right = (targets > 0 if len(classes) == 2 else targets).astype(int)
    shares = np.bincount(right, minlength=len(classes)) / right.size
    tables = [np.column_stack([-own / 2, own / 2]) if own.ndim == 1 else own for own in (played, best)]
    tables.insert(1, np.broadcast_to(np.log(shares), tables[0].shape))
    rows = np.arange(right.size)
    # A tie between k classes counts as 1/k right.
    tops = [table == table.max(axis=1, keepdims=True) for table in tables]
    running = {"Accuracy": _means([top[rows, right] / top.sum(axis=1) for top in tops])}
    if aim.loss == "logistic":
        running = {"Log loss": _means([-log_softmax(table, axis=1)[rows, right] for table in tables])} | running
    return "each class's overall share", running


def _in_units(aim: Aim, scores: Array) -> Array:
    data = aim.data
    if aim.loss == "poisson":
        return np.exp(scores)
    if data.units is not None:
        return data.units[:, 0] + data.units[:, 1] * scores
    return (
        scores if data.preparation is None else data.preparation.target_centre + data.preparation.target_scale * scores
    )


def _regression(aim: Aim, played: Array, best: Array, is_known: Array) -> tuple[str, dict[str, Array]]:
    truth = (aim.targets if aim.data.outcomes is None else aim.data.outcomes)[is_known]
    level = np.nan
    if truth.size:
        level = np.quantile(truth, aim.quantile) if aim.loss == "quantile" else truth.mean()
    guesses = np.array([played, np.full(truth.size, level), best])
    errors = truth - guesses
    if aim.loss == "quantile":
        pinball = np.maximum(aim.quantile * errors, (aim.quantile - 1) * errors)
        running = {"Pinball loss": _means(pinball), f"Share at or below (aim {aim.quantile:g})": _means(errors <= 0)}
        return "the target's overall quantile", running
    squares = _means(errors * errors)
    running = {"RMSE": np.sqrt(squares), "R²": 1 - squares / squares[1]}
    if aim.loss == "huber":
        running["Mean absolute error"] = _means(np.abs(errors))
    if aim.loss == "poisson":
        running["Poisson deviance"] = _means(2 * (xlogy(truth, truth / guesses) - errors))
    return "the target's overall mean", running
