"""Least squares: f_t(x) = (y_t - <b_t, x>)^2 / 2, on the paper's synthetic stream or on data."""

from typing import Any

import cvxpy as cp
from ftdrl.problems.linear_model import examples, make_geometry

import ftdrl


def problem(
    *, geometry: str = "euclidean", radius: float = 5.0, p: float = 1.5, floor: float | None = 0.0, **source: Any
) -> ftdrl.Problem:
    data = examples("regression", **source)
    x = cp.Variable(data.features.shape[1])
    losses = cp.square(data.target - data.features @ x) / 2
    space = make_geometry(geometry, x, radius, p, floor)
    return ftdrl.Problem(space, losses, data.delays, notes=data.notes)
