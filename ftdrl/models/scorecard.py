"""How well a run predicted, in the data's own terms, beside a trivial baseline and the best fixed model."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax, xlogy

from ftdrl.data.dataset import Backdrop, Dataset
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
    """`curves` are the first score so far, at each of `rounds`: the learner's, the baseline's and the best model's.

    `last_known` has each score of the last known outcome as a prediction. Only `fit` gives that.
    """

    baseline: str
    scores: list[Score]
    rounds: list[int]
    curves: list[list[float]]
    last_known: list[float] | None = None

    def to_document(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def score_documents(self) -> list[dict[str, Any]]:
        scores = [score._asdict() for score in self.scores]
        return (
            scores
            if self.last_known is None
            else [own | {"last_known": last} for own, last in zip(scores, self.last_known)]
        )

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Scorecard":
        """JSON holds what is not finite as null."""
        scores = [Score(row[0], *np.array(row[1:], dtype=float).tolist()) for row in document["scores"]]
        curves = np.array(document["curves"], dtype=float).reshape(3, len(document["rounds"]))
        last_known = np.array(document["last_known"], dtype=float).tolist() if "last_known" in document else None
        return cls(document["baseline"], scores, document["rounds"], curves.tolist(), last_known)


@np.errstate(all="ignore")
def judged(aim: Aim, played: Array, best: Array) -> Scorecard:
    """`played` and `best` are each row's scores, by the learner and by the best fixed model."""
    is_known = ~np.isnan(aim.targets)
    backdrop = aim.data.backdrop
    if backdrop is not None and aim.task == "regression":
        # Before the first outcome has come, there is nothing to predict from.
        is_known &= ~np.isnan(backdrop.means)
    backdrop = backdrop and backdrop.take(is_known)
    if aim.task == "portfolio":
        baseline = "equal weights"
        growths = np.array([played, aim.data.features.mean(axis=1), best])
        running = {"Wealth from 1": np.exp(np.cumsum(np.log(growths), axis=1))}
    elif aim.task == "classification":
        baseline, running = _classification(aim, played[is_known], best[is_known], aim.targets[is_known], backdrop)
    else:
        baseline, running = _regression(
            aim, _in_units(aim, played)[is_known], _in_units(aim, best)[is_known], is_known, backdrop
        )
    stops = spread_rounds(int(is_known.sum()), _CURVE_POINTS) - 1
    # New rows may all be waiting for their labels, and then have no score.
    finals = [(values[:, -1] if stops.size else np.full(len(values), np.nan)).tolist() for values in running.values()]
    scores = [Score(measure, *final[:3]) for measure, final in zip(running, finals)]
    rounds = (np.flatnonzero(is_known)[stops] + 1).tolist()
    has_last = backdrop is not None and not np.isnan(backdrop.lasts).all()
    last_known = [final[3] for final in finals] if has_last else None
    return Scorecard(baseline, scores, rounds, next(iter(running.values()))[:3, stops].tolist(), last_known)


def _means(each: Any) -> Array:
    """Up to each row."""
    sums = np.cumsum(each, axis=1)
    return sums / np.arange(1, sums.shape[1] + 1)


def _classification(
    aim: Aim, played: Array, best: Array, targets: Array, backdrop: Backdrop | None
) -> tuple[str, dict[str, Array]]:
    classes = aim.data.classes
    right = (targets > 0 if len(classes) == 2 else targets).astype(int)
    shares = np.bincount(right, minlength=len(classes)) / right.size
    tables = [np.column_stack([-own / 2, own / 2]) if own.ndim == 1 else own for own in (played, best)]
    tables.insert(1, np.broadcast_to(np.log(shares if backdrop is None else backdrop.means), tables[0].shape))
    if backdrop is not None:
        lasts = backdrop.lasts[:, None]
        tables.append(np.where(np.isnan(lasts), tables[1], lasts == np.arange(len(classes))))
    rows = np.arange(right.size)
    # A tie between k classes counts as 1/k right.
    tops = [table == table.max(axis=1, keepdims=True) for table in tables]
    running = {"Accuracy": _means([top[rows, right] / top.sum(axis=1) for top in tops])}
    if aim.loss == "logistic":
        losses = _means([-log_softmax(table, axis=1)[rows, right] for table in tables])
        # The last known class is a guess with no chances.
        losses[3:] = np.nan
        running = {"Log loss": losses} | running
    return f"each class's {_extent(backdrop)} share", running


def _extent(backdrop: Backdrop | None) -> str:
    return "overall" if backdrop is None else "running"


def _in_units(aim: Aim, scores: Array) -> Array:
    data = aim.data
    if aim.loss == "poisson":
        return np.exp(scores)
    if data.units is not None:
        return data.units[:, 0] + data.units[:, 1] * scores
    return (
        scores if data.preparation is None else data.preparation.target_centre + data.preparation.target_scale * scores
    )


def _regression(
    aim: Aim, played: Array, best: Array, is_known: Array, backdrop: Backdrop | None
) -> tuple[str, dict[str, Array]]:
    truth = (aim.targets if aim.data.outcomes is None else aim.data.outcomes)[is_known]
    level = np.nan
    if truth.size:
        level = np.quantile(truth, aim.quantile) if aim.loss == "quantile" else truth.mean()
    guesses = np.array([played, np.full(truth.size, level), best])
    if backdrop is not None:
        guesses = np.array(
            [played, backdrop.means, best, np.where(np.isnan(backdrop.lasts), backdrop.means, backdrop.lasts)]
        )
    errors = truth - guesses
    if aim.loss == "quantile":
        pinball = np.maximum(aim.quantile * errors, (aim.quantile - 1) * errors)
        running = {"Pinball loss": _means(pinball), f"Share at or below (aim {aim.quantile:g})": _means(errors <= 0)}
        return f"the target's {_extent(backdrop)} quantile", running
    squares = _means(errors * errors)
    running = {"RMSE": np.sqrt(squares), "R²": 1 - squares / _means([(truth - level) ** 2])}
    if aim.loss == "huber":
        running["Mean absolute error"] = _means(np.abs(errors))
    if aim.loss == "poisson":
        running["Poisson deviance"] = _means(2 * (xlogy(truth, truth / guesses) - errors))
    return f"the target's {_extent(backdrop)} mean", running
