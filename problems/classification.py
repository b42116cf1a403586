"""Logistic regression: f_t(x) = ln(1 + exp(-y_t <b_t, x>)), on the paper's synthetic stream or on data."""

from typing import Any

import cvxpy as cp
import numpy as np
from ftdrl.problems.linear_model import examples, make_geometry

import ftdrl


def problem(
    *, geometry: str = "euclidean", radius: float = 5.0, p: float = 1.5, floor: float | None = 0.0, **source: Any
) -> ftdrl.Problem:
    data = examples("classification", **source)
    x = cp.Variable(data.features.shape[1])
    labels = np.asarray(data.target)
    losses = cp.logistic(cp.multiply(-labels, data.features @ x))

    def metrics(decisions: np.ndarray, comparator: np.ndarray) -> dict[str, float]:
        played = (data.features * decisions).sum(axis=1)
        return {
            "accuracy": float(np.mean(labels * played > 0)),
            "comparator_accuracy": float(np.mean(labels * (data.features @ comparator) > 0)),
        }

    space = make_geometry(geometry, x, radius, p, floor)
    return ftdrl.Problem(space, losses, data.delays, notes=data.notes, metrics=metrics)
