"""Speed on models as a cvxpy user writes them:  python benchmarks/any_model.py [CASE ...]"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter

import cvxpy as cp
import numpy as np
import stacked_numpy
from cvxpy.transforms.partial_optimize import PartialProblem
from models import MODELS, Model
from run import Row, best, print_table
from scipy.special import softmax
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import ftdrl
from ftdrl.losses.reader import read_loss

ROUNDS, WINDOW, RHO = 1000, 30, 0.01
# Long enough to count its share of a large Hessian, which is made anew only now and then.
LONG_WINDOW = 200
COMPOSITIONS: dict[str, Callable[[cp.Expression], cp.Expression]] = {
    "pos(max(r) - 1)": lambda r: cp.pos(cp.max(r) - 1),
    "norm(r)**1.5": lambda r: cp.norm(r) ** 1.5,
    "sum_largest(abs(r), 3)": lambda r: cp.sum_largest(cp.abs(r), 3),
}


def late_round_time(model: Model, window: int = WINDOW) -> float:
    """One loss arrives each round. The window before the timed one lets the learner settle into that."""
    learner = ftdrl.FTDRL(ftdrl.Euclidean(model.variables, constraints=model.constraints), eta=1, rho=RHO, strict=True)
    learner.update(model.losses[: -2 * window])
    return float(np.mean([learner.update(loss).seconds for loss in model.losses[-2 * window :]][window:]))


def _batches() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((ROUNDS, 10, 20))
    return rows, rows @ rng.normal(0, 20**-0.5, 20) + rng.standard_normal((ROUNDS, 10))


def _of_residuals(loss: Callable[[cp.Expression], cp.Expression]) -> Model:
    x = cp.Variable(20)
    return Model([x], [], [loss(rows @ x - targets) for rows, targets in zip(*_batches())])


def against_numpy() -> Iterator[Row]:
    by_hand = (stacked_numpy.log_sum_exp, stacked_numpy.two_norm, stacked_numpy.max_norm)
    for atom, theirs in zip((cp.log_sum_exp, cp.norm, cp.norm_inf), by_hand):
        rival = partial(stacked_numpy.late_round_time, theirs, *_batches(), RHO, WINDOW)
        times = best(partial(late_round_time, _of_residuals(atom)), rival, repeats=3)
        yield Row(f"`{atom.__name__}` of 10 rows", "stacked NumPy", *times, 3)


def _written_out(model: Model) -> Model:
    """With each second stage's objective and constraints in the one program, as cvxpy fails on the nested form."""
    losses, constraints = [], list(model.constraints)
    for loss in model.losses:
        if isinstance(loss.args[-1], PartialProblem):
            stage = loss.args[-1].args[0]
            loss, constraints = sum(loss.args[:-1]) + stage.objective.args[0], constraints + stage.constraints
        losses.append(loss)
    return Model(model.variables, constraints, losses)


def _cvxpy_time(model: Model) -> float:
    psi = sum(cp.sum_squares(variable) for variable in model.variables) / 2
    started = perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            cp.Problem(cp.Minimize(cp.sum(model.losses) + psi), model.constraints).solve(cp.CLARABEL)
        except cp.SolverError:
            print("  (cvxpy failed on the next row; its time until then is counted)")
    return perf_counter() - started


def against_cvxpy() -> Iterator[Row]:
    builders = {name: partial(build, ROUNDS) for name, build in MODELS.items()}
    builders |= {f"`{name}`": partial(_of_residuals, loss) for name, loss in COMPOSITIONS.items()}
    for name, build in builders.items():
        model, is_recourse = build(), name == "recourse"
        ours = late_round_time(model, 10 if is_recourse else WINDOW)
        yield Row(name, "one cvxpy solve", ours, _cvxpy_time(_written_out(model)), 1 / 5 if is_recourse else 1 / 50)


def _refit_time(rows: np.ndarray, labels: np.ndarray) -> float:
    """At the loosest tolerance, on a ladder of half decades, whose every fit is within rho."""
    for tolerance in 10.0 ** -np.arange(2, 10, 0.5):
        model, seconds = LogisticRegression(fit_intercept=False, warm_start=True, tol=tolerance, max_iter=1000), []
        for count in range(len(rows) - LONG_WINDOW, len(rows) + 1):
            started = perf_counter()
            weights = model.fit(rows[:count], labels[:count]).coef_.T
            seconds.append(perf_counter() - started)
            errors = softmax(rows[:count] @ weights, axis=1) - np.eye(10)[labels[:count]]
            if np.sum((rows[:count].T @ errors + weights) ** 2) / 2 > RHO:
                break
        else:
            return float(np.mean(seconds[1:]))
    raise RuntimeError("scikit-learn met rho at no tolerance")


def digits() -> Iterator[Row]:
    images, labels = load_digits(return_X_y=True)
    rows, labels, weights = images[:ROUNDS] / 16, labels[:ROUNDS], cp.Variable((64, 10))
    losses = [cp.log_sum_exp(row @ weights) - row @ weights[:, label] for row, label in zip(rows, labels)]
    ours = partial(late_round_time, Model([weights], [], losses), LONG_WINDOW)
    yield Row("softmax on digits", "scikit-learn", *best(ours, partial(_refit_time, rows, labels), repeats=2), 1 / 3)


def reading() -> Iterator[Row]:
    """The time to build a model of one round is taken off cvxpy's, as that is mostly its set-up."""
    for name, build in MODELS.items():
        model = build(200)
        geometry = ftdrl.Euclidean(model.variables, constraints=model.constraints)

        def ours(model: Model = model, geometry: ftdrl.Geometry = geometry) -> float:
            started = perf_counter()
            with np.errstate(all="ignore"):
                for loss in model.losses:
                    read_loss(loss, geometry)
            return perf_counter() - started

        def built(rounds: int, build: Callable[[int], Model] = build) -> float:
            started = perf_counter()
            build(rounds)
            return perf_counter() - started

        read, many, one = best(ours, partial(built, 201), partial(built, 1))
        yield Row(f"reading: {name}", "cvxpy building it", read / 200, (many - one) / 200, 3)


if __name__ == "__main__":
    print_table([against_numpy, digits, reading, against_cvxpy], sys.argv[1:])
