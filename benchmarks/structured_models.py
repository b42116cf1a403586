"""Larger models whose constraints or penalties are sparse, in the form of `models.py`."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from models import Generator, Model

STRUCTURED: dict[str, Callable[[int], Model]] = {}


def structured(build: Callable[[Generator, int], Model]) -> Callable[[Generator, int], Model]:
    STRUCTURED[build.__name__.replace("_", " ")] = lambda rounds: build(np.random.default_rng(0), rounds)
    return build


@structured
def control_over_a_horizon(rng: Generator, rounds: int) -> Model:
    """Plan 50 steps of 8 states and 3 limited inputs, to follow a reference that is seen through noise."""
    drift = np.eye(8) + 0.1 * rng.standard_normal((8, 8))
    drift /= np.abs(np.linalg.eigvals(drift)).max()
    push = 0.3 * rng.standard_normal((8, 3))
    states = cp.Variable((8, 51))
    inputs = cp.Variable((3, 50))
    dynamics = [states[:, 1:] == drift @ states[:, :-1] + push @ inputs, states[:, 0] == 1, cp.abs(inputs) <= 1]
    references = rng.normal(3 * np.sin(np.arange(51) / 8 + np.arange(8)[:, None]), 1, (rounds, 8, 51))
    losses = [cp.sum_squares(states - reference) + 0.1 * cp.sum_squares(inputs) for reference in references]
    mean = references.mean(axis=0)
    total = rounds * (cp.sum_squares(states - mean) + 0.1 * cp.sum_squares(inputs)) + np.sum((references - mean) ** 2)
    return Model([states, inputs], dynamics, losses, total)


@structured
def total_variation_of_an_image(rng: Generator, rounds: int) -> Model:
    """Each round shows 20 noisy pixels of an image of 32 by 32."""
    picture = np.kron(rng.random((4, 4)), np.ones((8, 8)))
    image = cp.Variable((32, 32))
    down, across = rng.integers(32, size=(2, rounds, 20))
    seen = rng.normal(picture[down, across], 0.2)
    losses = [cp.sum_squares(image[i, j] - y) + 0.004 * cp.tv(image) for i, j, y in zip(down, across, seen)]
    total = cp.sum_squares(image[down.ravel(), across.ravel()] - seen.ravel()) + 0.004 * rounds * cp.tv(image)
    return Model([image], [image >= 0, image <= 1], losses, total)


@structured
def sparse_precision_matrix(rng: Generator, rounds: int) -> Model:
    """The graphical lasso, for a chain of 15 measurements."""
    draws = rng.standard_normal((rounds, 15))
    for column in range(1, 15):
        draws[:, column] += 0.5 * draws[:, column - 1]
    precision = cp.Variable((15, 15), PSD=True)
    regular = 0.05 * cp.sum(cp.abs(precision)) - cp.log_det(precision)
    losses = [draw @ precision @ draw + regular for draw in draws]
    total = cp.trace(precision @ (draws.T @ draws)) + rounds * regular
    return Model([precision], [], losses, total)


@structured
def factor_portfolio(rng: Generator, rounds: int) -> Model:
    """Long positions in 1000 assets, whose risk comes from 20 factors and from their own noise."""
    loadings = rng.normal(0, 0.004, (1000, 20))
    own_risk = rng.uniform(0.005, 0.02, 1000)
    returns = rng.normal(5e-4, 1e-3, 1000) + rng.standard_normal((rounds, 20)) @ loadings.T
    returns += own_risk * rng.standard_normal((rounds, 1000))
    weights = cp.Variable(1000)
    exposures = cp.Variable(20)
    risk = 5 * (cp.sum_squares(exposures) + cp.sum_squares(cp.multiply(own_risk, weights)))
    losses = [risk - day @ weights for day in returns]
    total = rounds * risk - returns.sum(axis=0) @ weights
    limits = [exposures == loadings.T @ weights, cp.sum(weights) == 1, weights >= 0]
    return Model([weights, exposures], limits, losses, total)


@structured
def robust_smoothing(rng: Generator, rounds: int) -> Model:
    """A vehicle's track over 300 steps, with its dynamics as 1200 equalities. Each round sees one position."""
    drift = np.eye(4) + 0.05 * np.eye(4, k=2)
    push = np.vstack([0.00125 * np.eye(2), 0.05 * np.eye(2)])
    states = cp.Variable((4, 301))
    forces = cp.Variable((2, 300))
    steps = np.arange(rounds) % 300
    seen = rng.standard_normal((rounds, 2))
    misses = (cp.norm(y - states[:2, t]) for t, y in zip(steps, seen))
    losses = [cp.sum_squares(forces[:, t]) + 2 * cp.huber(miss, 2) for t, miss in zip(steps, misses)]
    total = cp.sum_squares(forces[:, steps]) + 2 * cp.sum(cp.huber(cp.norm(seen.T - states[:2, steps], axis=0), 2))
    return Model([states, forces], [states[:, 1:] == drift @ states[:, :-1] + push @ forces], losses, total)
