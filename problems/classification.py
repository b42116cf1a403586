"""A linear classifier, on data or on the paper's synthetic stream. By default f_t(x) = ln(1 + exp(-y_t <b_t, x>))."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from ftdrl.problems.linear_model import examples, make_geometry

import ftdrl


def problem(
    *,
    loss: str = "logistic",
    geometry: str = "euclidean",
    radius: float | None = 5.0,
    p: float = 1.5,
    floor: float | None = 0.0,
    **source: Any,
) -> ftdrl.Problem:
    """With more than two classes, x has a column for each, and `radius` is that of a typical column."""
    data = examples("classification", **source)
    model = ftdrl.LinearModel(data, loss)
    x = cp.Variable(model.shape)
    # Any convex vector with an entry for each row can stand here. The scores are data.features @ x.
    losses = model.losses(x)
    if x.ndim == 2 and isinstance(radius, int | float):
        radius *= math.sqrt(x.shape[1])

    def metrics(decisions: np.ndarray, comparator: np.ndarray) -> dict[str, float]:
        learner, _, best = model.evaluate(decisions, comparator)["Accuracy"]
        # Rows that all await their labels have no accuracy.
        return {} if math.isnan(learner) else {"accuracy": learner, "comparator_accuracy": best}

    space = make_geometry(geometry, x, radius, p, floor)
    return ftdrl.Problem(space, losses, data.delays, notes=data.notes, metrics=metrics, model=model)
