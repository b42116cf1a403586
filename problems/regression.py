"""Linear regression, on data or on the paper's synthetic stream. By default f_t(x) = (y_t - <b_t, x>)^2 / 2."""

from typing import Any

import cvxpy as cp
from ftdrl.problems.linear_model import examples, make_geometry

import ftdrl


def problem(
    *,
    loss: str = "squared",
    quantile: float | None = None,
    geometry: str = "euclidean",
    radius: float | None = 5.0,
    p: float = 1.5,
    floor: float | None = 0.0,
    **source: Any,
) -> ftdrl.Problem:
    if quantile is not None and loss != "quantile":
        raise ftdrl.FtdrlError("A quantile is for the quantile loss; also pass --set loss=quantile.")
    data = examples("regression", **source)
    model = ftdrl.LinearModel(data, loss, 0.5 if quantile is None else quantile)
    x = cp.Variable(model.shape)
    # Any convex vector with an entry for each row can stand here, such as cp.abs(data.target - data.features @ x).
    losses = model.losses(x)
    return ftdrl.Problem(
        make_geometry(geometry, x, radius, p, floor), losses, data.delays, notes=data.notes, model=model
    )
