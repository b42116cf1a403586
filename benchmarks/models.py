"""Textbook convex models as online problems, each written as a cvxpy user first would, on synthetic data.

Each is also stacked into a few vectorised expressions, as a skilled user would. Most are from Boyd and
Vandenberghe's Convex Optimization or cvxpy's examples.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize


class Model(NamedTuple):
    """`total` is the sum of the losses, stacked by hand. `second_stage` constrains any variables that only it has."""

    variables: list[cp.Variable]
    constraints: list[cp.Constraint]
    losses: list[cp.Expression]
    total: cp.Expression
    second_stage: Sequence[cp.Constraint] = ()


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


def _repeated(vector: cp.Expression, count: int) -> cp.Expression:
    """A matrix with this in each row. Broadcasting would put cvxpy on a slower backend."""
    return np.ones((count, 1)) @ cp.reshape(vector, (1, vector.size), order="C")


@model
def sparse_svm(rng: Generator, rounds: int) -> Model:
    rows, scores = _linear_data(rng, rounds, 20, 0.3)
    labels = np.sign(scores + 0.5)
    weights = cp.Variable(20)
    bias = cp.Variable()
    losses = [cp.pos(1 - y * (row @ weights - bias)) + 0.01 * cp.norm1(weights) for row, y in zip(rows, labels)]
    total = cp.sum(cp.pos(1 - cp.multiply(labels, rows @ weights - bias))) + 0.01 * rounds * cp.norm1(weights)
    return Model([weights, bias], [], losses, total)


@model
def softmax(rng: Generator, rounds: int) -> Model:
    rows = rng.standard_normal((rounds, 10))
    weights = cp.Variable((10, 5))
    classes = np.argmax(rows @ rng.standard_normal((10, 5)) + rng.gumbel(size=(rounds, 5)), axis=1)
    losses = [cp.log_sum_exp(row @ weights) - row @ weights[:, right] for row, right in zip(rows, classes)]
    right_scores = cp.sum(cp.multiply(rows.T @ np.eye(5)[classes], weights))
    total = cp.sum(cp.log_sum_exp(rows @ weights, axis=1)) - right_scores
    return Model([weights], [cp.norm(weights, "fro") <= 5], losses, total)


@model
def precision_matrix(rng: Generator, rounds: int) -> Model:
    draws = rng.standard_normal((rounds, 5))
    draws[:, 1:] += 0.4 * draws[:, :-1].copy()
    precision = cp.Variable((5, 5), PSD=True)
    losses = [cp.trace(precision @ np.outer(draw, draw)) - cp.log_det(precision) for draw in draws]
    total = cp.trace(precision @ (draws.T @ draws)) - rounds * cp.log_det(precision)
    return Model([precision], [cp.sum(cp.abs(precision)) <= 15], losses, total)


@model
def matrix_completion(rng: Generator, rounds: int) -> Model:
    ratings = rng.standard_normal((10, 2)) @ rng.standard_normal((2, 10))
    guess = cp.Variable((10, 10))
    users, films = rng.integers(10, size=(rounds, 2)).T
    seen = rng.normal(ratings[users, films], 0.1)
    losses = [cp.square(guess[user, film] - rating) for user, film, rating in zip(users, films, seen)]
    total = cp.sum_squares(guess[users, films] - seen)
    return Model([guess], [cp.normNuc(guess) <= np.linalg.svd(ratings, compute_uv=False).sum()], losses, total)


@model
def group_lasso(rng: Generator, rounds: int) -> Model:
    rows, targets = _linear_data(rng, rounds, 50, 0.1)
    weights = cp.Variable(50)
    groups = sum(cp.norm(weights[first : first + 5]) for first in range(0, 50, 5))
    losses = [cp.square(row @ weights - y) + 0.05 * groups for row, y in zip(rows, targets)]
    total = cp.sum_squares(rows @ weights - targets) + 0.05 * rounds * groups
    return Model([weights], [cp.norm(weights) <= 5], losses, total)


@model
def total_variation(rng: Generator, rounds: int) -> Model:
    steps = rng.normal(0, 0.3, 5).repeat(10)
    guess = cp.Variable(50)
    probes = rng.standard_normal((rounds, 50))
    noises = rng.normal(0, 0.1, rounds)
    residuals = (probe @ (guess - steps) - noise for probe, noise in zip(probes, noises))
    losses = [cp.square(residual) + 0.05 * cp.tv(guess) for residual in residuals]
    total = cp.sum_squares(probes @ (guess - steps) - noises) + 0.05 * rounds * cp.tv(guess)
    return Model([guess], [cp.norm(guess) <= 5], losses, total)


@model
def trading_costs(rng: Generator, rounds: int) -> Model:
    returns, covariance = _returns(rng, rounds, 20)
    impacts = rng.uniform(5e-4, 2e-3, (rounds, 20))
    weights = cp.Variable(20)
    risk = 0.05 * cp.norm(np.linalg.cholesky(covariance).T @ weights)
    trades = cp.abs(weights - 0.05)
    costs = (1e-4 * cp.sum(trades) + impact @ trades**1.5 for impact in impacts)
    losses = [risk + cost - day @ weights for day, cost in zip(returns, costs)]
    total = rounds * (risk + 1e-4 * cp.sum(trades)) + impacts.sum(axis=0) @ trades**1.5 - returns.sum(axis=0) @ weights
    return Model([weights], _fully_invested(weights), losses, total)


@model
def value_at_risk(rng: Generator, rounds: int) -> Model:
    returns, _ = _returns(rng, rounds, 20)
    weights = cp.Variable(20)
    level = cp.Variable()
    losses = [level + 20 * cp.pos(-day @ weights - level) for day in returns]
    total = rounds * level + 20 * cp.sum(cp.pos(-returns @ weights - level))
    return Model([weights, level], _fully_invested(weights), losses, total)


@model
def leverage_limit(rng: Generator, rounds: int) -> Model:
    returns, covariance = _returns(rng, rounds, 50)
    weights = cp.Variable(50)
    losses = [5 * cp.quad_form(weights, covariance) - day @ weights for day in returns]
    total = 5 * rounds * cp.quad_form(weights, covariance) - returns.sum(axis=0) @ weights
    return Model([weights], [cp.norm1(weights) <= 2, cp.sum(weights) == 1], losses, total)


@model
def newsvendor(rng: Generator, rounds: int) -> Model:
    costs = rng.uniform(1, 3, 20)
    usual = rng.uniform(20, 100, 20)
    prices = rng.uniform(1.3, 2, 20) * costs
    demands = rng.poisson(usual, (rounds, 20))
    orders = cp.Variable(20, nonneg=True)
    losses = [costs @ orders - prices @ cp.minimum(orders, demand) for demand in demands]
    total = rounds * costs @ orders - cp.sum(cp.minimum(_repeated(orders, rounds), demands) @ prices)
    return Model([orders], [costs @ orders <= 0.9 * (costs @ usual)], losses, total)


@model
def recourse(rng: Generator, rounds: int) -> Model:
    tariffs = rng.uniform(0.2, 2, (10, 10))
    demands = rng.poisson(10, (rounds, 10))
    stock = cp.Variable(10, nonneg=True)

    def delivery(demand: np.ndarray) -> cp.Expression:
        sent = cp.Variable((10, 10), nonneg=True)
        cost = cp.sum(cp.multiply(tariffs, sent)) + 5 * cp.sum(cp.pos(demand - cp.sum(sent, axis=0)))
        return partial_optimize(cp.Problem(cp.Minimize(cost), [cp.sum(sent, axis=1) <= stock]), [sent])

    losses = [cp.sum(stock) + delivery(demand) for demand in demands]
    # Each row is one round's matrix of deliveries, flattened.
    plans = cp.Variable((rounds, 100), nonneg=True)
    shipped = plans @ np.repeat(np.eye(10), 10, axis=0)
    received = plans @ np.tile(np.eye(10), (10, 1))
    total = rounds * cp.sum(stock) + cp.sum(plans @ tariffs.ravel()) + 5 * cp.sum(cp.pos(demands - received))
    return Model([stock], [stock <= 30], losses, total, [shipped <= _repeated(stock, rounds)])


@model
def forecast_ensemble(rng: Generator, rounds: int) -> Model:
    spread = rng.uniform(0.5, 2, 10)
    truths = rng.standard_normal((rounds, 100))
    forecasts = rng.normal(truths[:, :, None], spread)
    weights = cp.Variable(10)
    losses = [cp.norm(forecast @ weights - truth) / 10 for forecast, truth in zip(forecasts, truths)]
    errors = cp.reshape(forecasts.reshape(-1, 10) @ weights, truths.shape, order="C") - truths
    total = cp.sum(cp.norm(errors, axis=1)) / 10
    return Model([weights], _fully_invested(weights), losses, total)


@model
def poisson(rng: Generator, rounds: int) -> Model:
    rows, rates = _linear_data(rng, rounds, 20, 0)
    counts = rng.poisson(np.exp(rates))
    weights = cp.Variable(20)
    losses = [cp.exp(row @ weights) - count * (row @ weights) for row, count in zip(rows, counts)]
    total = cp.sum(cp.exp(rows @ weights)) - (counts @ rows) @ weights
    return Model([weights], [cp.norm(weights) <= 3], losses, total)


@model
def probit(rng: Generator, rounds: int) -> Model:
    rows, scores = _linear_data(rng, rounds, 20, 1)
    labels = np.sign(scores)
    weights = cp.Variable(20)
    losses = [-cp.log_normcdf(y * (row @ weights)) for row, y in zip(rows, labels)]
    total = -cp.sum(cp.log_normcdf((labels[:, None] * rows) @ weights))
    return Model([weights], [cp.norm(weights) <= 3], losses, total)


@model
def water_filling(rng: Generator, rounds: int) -> Model:
    noises = rng.uniform(0.05, 0.3, 20) * rng.uniform(0.5, 1.5, (rounds, 20))
    power = cp.Variable(20)
    losses = [-cp.sum(cp.log(power + noise)) for noise in noises]
    total = -cp.sum(cp.log(_repeated(power, rounds) + noises))
    return Model([power], _fully_invested(power), losses, total)


@model
def network_rates(rng: Generator, rounds: int) -> Model:
    uses = (rng.random((10, 20)) < 0.25).astype(float)
    uses[np.arange(20) % 10, np.arange(20)] = 1.0
    worths = rng.uniform(0.5, 1.5, (rounds, 20))
    rates = cp.Variable(20, nonneg=True)
    losses = [-worth @ cp.log(rates) for worth in worths]
    total = -worths.sum(axis=0) @ cp.log(rates)
    return Model([rates], [uses @ rates <= 10], losses, total)


@model
def minimax_fit(rng: Generator, rounds: int) -> Model:
    rows, exact = _linear_data(rng, 10 * rounds, 20, 0)
    targets = rng.uniform(exact - 0.2, exact + 0.2)
    weights = cp.Variable(20)
    losses = [cp.norm_inf(some @ weights - y) for some, y in zip(np.split(rows, rounds), np.split(targets, rounds))]
    total = cp.sum(cp.norm_inf(cp.reshape(rows @ weights - targets, (rounds, 10), order="C"), axis=1))
    return Model([weights], [cp.norm(weights) <= 5], losses, total)


@model
def quantile(rng: Generator, rounds: int) -> Model:
    scores = np.abs(rng.standard_normal(rounds))
    level = cp.Variable()
    losses = [cp.maximum(0.9 * (score - level), 0.1 * (level - score)) for score in scores]
    total = cp.sum(cp.maximum(0.9 * (scores - level), 0.1 * (level - scores)))
    return Model([level], [level >= 0, level <= 5], losses, total)


@model
def lasso(rng: Generator, rounds: int) -> Model:
    rows, targets = _linear_data(rng, rounds, 100, 0.1)
    weights = cp.Variable(100)
    losses = [cp.square(row @ weights - y) for row, y in zip(rows, targets)]
    total = cp.sum_squares(rows @ weights - targets)
    return Model([weights], [cp.norm1(weights) <= 4], losses, total)
