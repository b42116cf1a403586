"""Other online learners, untuned. Each gives its mean progressive loss on a stream under the given delays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import poold
from quality_streams import Ensemble, Stream
from river import linear_model, optim
from streams import schedule
from vowpalwabbit import Workspace


def _progressive(
    stream: Stream, delays: np.ndarray, score: Callable[[int], float], learn: Callable[[int], Any]
) -> float:
    scores = np.empty(len(stream))
    for t, arrived in enumerate(schedule(delays)):
        scores[t] = score(t)
        for k in arrived:
            learn(k)
    return stream.mean_loss(scores)


def vowpal_wabbit(stream: Stream, delays: np.ndarray) -> float:
    model = Workspace(quiet=True, loss_function="logistic" if stream.task == "classification" else "squared")
    # It adds an intercept of its own, so ours is left out.
    rows = ["| " + " ".join(f"{i}:{value:.9g}" for i, value in enumerate(row[:-1])) for row in stream.features]
    try:
        return _progressive(
            stream, delays, lambda t: model.predict(rows[t]), lambda k: model.learn(f"{stream.targets[k]} {rows[k]}")
        )
    finally:
        model.finish()


def _river(optimiser: Callable[[], Any], stream: Stream, delays: np.ndarray) -> float:
    classify = stream.task == "classification"
    model = (linear_model.LogisticRegression if classify else linear_model.LinearRegression)(optimiser())
    # river, too, has its own intercept.
    rows = [dict(enumerate(row[:-1].tolist())) for row in stream.features]
    targets = (stream.targets > 0 if classify else stream.targets).tolist()

    def score(t: int) -> float:
        # From the weights, since a probability that rounds to 0 or 1 would make the loss infinite.
        return float(model.intercept + sum(weight * rows[t][i] for i, weight in model.weights.items()))

    return _progressive(stream, delays, score, lambda k: model.learn_one(rows[k], targets[k]))


def _poold(name: str, stream: Ensemble, delays: np.ndarray) -> float:
    """poold takes feedback only in the order played, so what arrives early waits for its turn.

    Meanwhile DORM+ has it as a hint. AdaHedgeD does better without, since a hint moves it before its rate is tuned.
    """
    models = stream.forecasts.shape[2]
    learner = poold.create(name, model_list=list(range(models)), T=len(stream))
    plays: list[np.ndarray] = []
    early: dict[int, np.ndarray] = {}
    ready: list[tuple[int, dict[str, Any]]] = []
    given = 0
    for arrived in schedule(delays):
        hint = sum(early.values() if name == "dormplus" else [], np.zeros(models))
        plays.append(learner.update_and_play(ready, {"grad": lambda _, hint=hint: hint}))
        for k in arrived:
            gradient = stream.gradient(k, plays[k])
            early[k] = gradient @ plays[k] - gradient  # DORM+ takes its hints as regrets
        ready = []
        while given in early:
            del early[given]
            value, gradient = stream.loss(given, plays[given]), stream.gradient(given, plays[given])
            ready.append((given, {"fun": lambda w, value=value: value, "grad": lambda w, g=gradient: g}))
            given += 1
    return float(np.mean([stream.loss(t, weights) for t, weights in enumerate(plays)]))


RIVALS: dict[str, Callable[[Stream, np.ndarray], float]] = {
    "Vowpal Wabbit": vowpal_wabbit,
    "river SGD": partial(_river, optim.SGD),
    "river AdaGrad": partial(_river, optim.AdaGrad),
}
ENSEMBLE_RIVALS: dict[str, Callable[[Ensemble, np.ndarray], float]] = {
    "AdaHedgeD": partial(_poold, "adahedged"),
    "DORM+": partial(_poold, "dormplus"),
}
