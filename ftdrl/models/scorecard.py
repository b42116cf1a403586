"""How well a run predicted, in the data's own terms, beside a trivial baseline and the best fixed model."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax, xlogy

from ftdrl.arrays import Array
from ftdrl.guarantees.trace import spread_rounds
from ftdrl.models.linear import LinearModel

_CURVE_POINTS = 200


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
def scorecard_of(model: LinearModel, decisions: Array, comparator: Array) -> Scorecard:
    """Each row is scored by the decision in force before its target was known."""
    is_known = ~np.isnan(model.targets)
    played, best = model.scores(decisions), model.scores(comparator)
    if model.task == "portfolio":
        baseline, growths = "equal weights", np.array([played, model.data.features.mean(axis=1), best])
        running = {"Wealth from 1": np.exp(np.cumsum(np.log(growths), axis=1))}
    elif model.task == "classification":
        baseline, running = _classification(model, played[is_known], best[is_known], model.targets[is_known])
    else:
        baseline, running = _regression(
            model, _in_units(model, played)[is_known], _in_units(model, best)[is_known], is_known
        )
    stops = spread_rounds(int(is_known.sum()), _CURVE_POINTS) - 1
    scores = [Score(measure, *values[:, -1].tolist()) for measure, values in running.items()]
    rounds = (np.flatnonzero(is_known)[stops] + 1).tolist()
    return Scorecard(baseline, scores, rounds, next(iter(running.values()))[:, stops].tolist())


def _means(each: Any) -> Array:
    """Up to each row."""
    sums = np.cumsum(each, axis=1)
    return sums / np.arange(1, sums.shape[1] + 1)


def _classification(model: LinearModel, played: Array, best: Array, targets: Array) -> tuple[str, dict[str, Array]]:
    classes = model.data.classes
    right = (targets > 0 if len(classes) == 2 else targets).astype(int)
    shares = np.bincount(right, minlength=len(classes)) / right.size
    tables = [np.column_stack([-own / 2, own / 2]) if own.ndim == 1 else own for own in (played, best)]
    tables.insert(1, np.broadcast_to(np.log(shares), tables[0].shape))
    rows = np.arange(right.size)
    # A tie between k classes counts as 1/k right.
    tops = [table == table.max(axis=1, keepdims=True) for table in tables]
    running = {"Accuracy": _means([top[rows, right] / top.sum(axis=1) for top in tops])}
    if model.loss == "logistic":
        running = {"Log loss": _means([-log_softmax(table, axis=1)[rows, right] for table in tables])} | running
    return "each class's overall share", running


def _in_units(model: LinearModel, scores: Array) -> Array:
    data = model.data
    if model.loss == "poisson":
        return np.exp(scores)
    if data.units is not None:
        return data.units[:, 0] + data.units[:, 1] * scores
    return (
        scores if data.preparation is None else data.preparation.target_centre + data.preparation.target_scale * scores
    )


def _regression(model: LinearModel, played: Array, best: Array, is_known: Array) -> tuple[str, dict[str, Array]]:
    truth = (model.targets if model.data.outcomes is None else model.data.outcomes)[is_known]
    level = np.quantile(truth, model.quantile) if model.loss == "quantile" else truth.mean()
    guesses = np.array([played, np.full(truth.size, level), best])
    errors = truth - guesses
    if model.loss == "quantile":
        pinball = np.maximum(model.quantile * errors, (model.quantile - 1) * errors)
        running = {"Pinball loss": _means(pinball), f"Share at or below (aim {model.quantile:g})": _means(errors <= 0)}
        return "the target's overall quantile", running
    squares = _means(errors * errors)
    running = {"RMSE": np.sqrt(squares), "R²": 1 - squares / squares[1]}
    if model.loss == "huber":
        running["Mean absolute error"] = _means(np.abs(errors))
    if model.loss == "poisson":
        running["Poisson deviance"] = _means(2 * (xlogy(truth, truth / guesses) - errors))
    return "the target's overall mean", running
