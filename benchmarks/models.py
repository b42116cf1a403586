"""Textbook convex models as online problems, each written as a cvxpy user first would, on synthetic data.

Most are from Boyd and Vandenberghe's Convex Optimization or cvxpy's examples.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize


class Model(NamedTuple):
    variables: list[cp.Variable]
    constraints: list[cp.Constraint]
    losses: list[cp.Expression]


MODELS: dict[str, Callable[[int], Model]] = {}
Generator = np.random.Generator


def model(build: Callable[[Generator, int], Model]) -> Callable[[Generator, int], Model]:
    MODELS[build.__name__.replace("_", " ")] = lambda rounds: build(np.random.default_rng(0), rounds)
    return build


def _linear_data(rng: Generator, count: int, dim: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Normal rows, and their responses to a unit vector that uses a quarter of the columns."""
    signal = np.zeros(dim)
    signal[: dim // 4] = rng.standard_normal(dim // 4)
    rows = rng.standard_normal((count, dim))
    return rows, rows @ (signal / np.linalg.norm(signal)) + noise * rng.standard_normal(count)


def _returns(rng: Generator, days: int, assets: int) -> tuple[np.ndarray, np.ndarray]:
    """Daily returns with five common factors, and their covariance."""
    loadings = rng.normal(0, 0.004, (assets, 5))
    covariance = loadings @ loadings.T + 1e-4 * np.eye(assets)
    return rng.multivariate_normal(rng.normal(5e-4, 1e-3, assets), covariance, days, method="cholesky"), covariance


def _fully_invested(weights: cp.Variable) -> list[cp.Constraint]:
    return [weights >= 0, cp.sum(weights) == 1]


@model
def sparse_svm(rng: Generator, rounds: int) -> Model:
    rows, scores = _linear_data(rng, rounds, 20, 0.3)
    weights, bias = cp.Variable(20), cp.Variable()
    margins = (np.sign(score + 0.5) * (row @ weights - bias) for row, score in zip(rows, scores))
    return Model([weights, bias], [], [cp.pos(1 - margin) + 0.01 * cp.norm1(weights) for margin in margins])


@model
def softmax(rng: Generator, rounds: int) -> Model:
    rows, weights = rng.standard_normal((rounds, 10)), cp.Variable((10, 5))
    classes = np.argmax(rows @ rng.standard_normal((10, 5)) + rng.gumbel(size=(rounds, 5)), axis=1)
    losses = [cp.log_sum_exp(row @ weights) - row @ weights[:, right] for row, right in zip(rows, classes)]
    return Model([weights], [cp.norm(weights, "fro") <= 5], losses)


@model
def precision_matrix(rng: Generator, rounds: int) -> Model:
    draws = rng.standard_normal((rounds, 5))
    draws[:, 1:] += 0.4 * draws[:, :-1].copy()
    precision = cp.Variable((5, 5), PSD=True)
    losses = [cp.trace(precision @ np.outer(draw, draw)) - cp.log_det(precision) for draw in draws]
    return Model([precision], [cp.sum(cp.abs(precision)) <= 15], losses)


@model
def matrix_completion(rng: Generator, rounds: int) -> Model:
    ratings, guess = rng.standard_normal((10, 2)) @ rng.standard_normal((2, 10)), cp.Variable((10, 10))
    cells = map(tuple, rng.integers(10, size=(rounds, 2)))
    losses = [cp.square(guess[cell] - rng.normal(ratings[cell], 0.1)) for cell in cells]
    return Model([guess], [cp.normNuc(guess) <= np.linalg.svd(ratings, compute_uv=False).sum()], losses)


@model
def group_lasso(rng: Generator, rounds: int) -> Model:
    weights = cp.Variable(50)
    groups = sum(cp.norm(weights[first : first + 5]) for first in range(0, 50, 5))
    losses = [cp.square(row @ weights - y) + 0.05 * groups for row, y in zip(*_linear_data(rng, rounds, 50, 0.1))]
    return Model([weights], [cp.norm(weights) <= 5], losses)


@model
def total_variation(rng: Generator, rounds: int) -> Model:
    steps, guess = rng.normal(0, 0.3, 5).repeat(10), cp.Variable(50)
    residuals = (probe @ (guess - steps) - rng.normal(0, 0.1) for probe in rng.standard_normal((rounds, 50)))
    return Model([guess], [cp.norm(guess) <= 5], [cp.square(r) + 0.05 * cp.tv(guess) for r in residuals])


@model
def trading_costs(rng: Generator, rounds: int) -> Model:
    (returns, covariance), weights = _returns(rng, rounds, 20), cp.Variable(20)
    risk, trades = 0.05 * cp.norm(np.linalg.cholesky(covariance).T @ weights), cp.abs(weights - 0.05)
    costs = (1e-4 * cp.sum(trades) + rng.uniform(5e-4, 2e-3, 20) @ trades**1.5 for _ in returns)
    return Model(
        [weights], _fully_invested(weights), [risk + cost - day @ weights for day, cost in zip(returns, costs)]
    )


@model
def value_at_risk(rng: Generator, rounds: int) -> Model:
    weights, level = cp.Variable(20), cp.Variable()
    losses = [level + 20 * cp.pos(-day @ weights - level) for day in _returns(rng, rounds, 20)[0]]
    return Model([weights, level], _fully_invested(weights), losses)


@model
def leverage_limit(rng: Generator, rounds: int) -> Model:
    (returns, covariance), weights = _returns(rng, rounds, 50), cp.Variable(50)
    losses = [5 * cp.quad_form(weights, covariance) - day @ weights for day in returns]
    return Model([weights], [cp.norm1(weights) <= 2, cp.sum(weights) == 1], losses)


@model
def newsvendor(rng: Generator, rounds: int) -> Model:
    costs, usual, orders = rng.uniform(1, 3, 20), rng.uniform(20, 100, 20), cp.Variable(20, nonneg=True)
    prices = rng.uniform(1.3, 2, 20) * costs
    losses = [costs @ orders - prices @ cp.minimum(orders, rng.poisson(usual)) for _ in range(rounds)]
    return Model([orders], [costs @ orders <= 0.9 * (costs @ usual)], losses)


@model
def recourse(rng: Generator, rounds: int) -> Model:
    tariffs, stock = rng.uniform(0.2, 2, (10, 10)), cp.Variable(10, nonneg=True)

    def delivery(demand: np.ndarray) -> cp.Expression:
        sent = cp.Variable((10, 10), nonneg=True)
        cost = cp.sum(cp.multiply(tariffs, sent)) + 5 * cp.sum(cp.pos(demand - cp.sum(sent, axis=0)))
        return partial_optimize(cp.Problem(cp.Minimize(cost), [cp.sum(sent, axis=1) <= stock]), [sent])

    return Model([stock], [stock <= 30], [cp.sum(stock) + delivery(rng.poisson(10, 10)) for _ in range(rounds)])


@model
def forecast_ensemble(rng: Generator, rounds: int) -> Model:
    spread, weights = rng.uniform(0.5, 2, 10), cp.Variable(10)
    truths = rng.standard_normal((rounds, 100))
    losses = [cp.norm(rng.normal(truth[:, None], spread) @ weights - truth) / 10 for truth in truths]
    return Model([weights], _fully_invested(weights), losses)


@model
def poisson(rng: Generator, rounds: int) -> Model:
    (rows, rates), weights = _linear_data(rng, rounds, 20, 0), cp.Variable(20)
    losses = [cp.exp(row @ weights) - count * (row @ weights) for row, count in zip(rows, rng.poisson(np.exp(rates)))]
    return Model([weights], [cp.norm(weights) <= 3], losses)


@model
def probit(rng: Generator, rounds: int) -> Model:
    weights = cp.Variable(20)
    losses = [-cp.log_normcdf(np.sign(y) * (row @ weights)) for row, y in zip(*_linear_data(rng, rounds, 20, 1))]
    return Model([weights], [cp.norm(weights) <= 3], losses)


@model
def water_filling(rng: Generator, rounds: int) -> Model:
    noise, power = rng.uniform(0.05, 0.3, 20), cp.Variable(20)
    losses = [-cp.sum(cp.log(power + noise * rng.uniform(0.5, 1.5, 20))) for _ in range(rounds)]
    return Model([power], _fully_invested(power), losses)


@model
def network_rates(rng: Generator, rounds: int) -> Model:
    uses, rates = 1.0 * (rng.random((10, 20)) < 0.25), cp.Variable(20, nonneg=True)
    uses[np.arange(20) % 10, np.arange(20)] = 1.0
    return Model([rates], [uses @ rates <= 10], [-rng.uniform(0.5, 1.5, 20) @ cp.log(rates) for _ in range(rounds)])


@model
def minimax_fit(rng: Generator, rounds: int) -> Model:
    (rows, exact), weights = _linear_data(rng, 10 * rounds, 20, 0), cp.Variable(20)
    batches = zip(np.split(rows, rounds), np.split(rng.uniform(exact - 0.2, exact + 0.2), rounds))
    return Model([weights], [cp.norm(weights) <= 5], [cp.norm_inf(some @ weights - y) for some, y in batches])


@model
def quantile(rng: Generator, rounds: int) -> Model:
    level = cp.Variable()
    losses = [cp.maximum(0.9 * (score - level), 0.1 * (level - score)) for score in np.abs(rng.standard_normal(rounds))]
    return Model([level], [level >= 0, level <= 5], losses)


@model
def lasso(rng: Generator, rounds: int) -> Model:
    weights = cp.Variable(100)
    losses = [cp.square(row @ weights - y) for row, y in zip(*_linear_data(rng, rounds, 100, 0.1))]
    return Model([weights], [cp.norm1(weights) <= 4], losses)
