"""What a user would write without ftdrl. Each gives its seconds a late round, at ftdrl's eta and rho there."""

import warnings
from time import perf_counter

import cvxpy as cp
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from streams import LOSSES, WINDOW, Stream

HALVINGS = 10


def _per_round(stream: Stream, seconds: list[float]) -> float:
    """A rival, too, skips the rounds in which nothing arrives."""
    return float(np.mean(seconds) * np.mean([bool(batch) for batch in stream.due[-WINDOW:]]))


def cvxpy_rebuilt(stream: Stream, stacked: bool, samples: int) -> float:
    seconds, geometry = [], stream.geometry
    for t in np.linspace(stream.rounds - WINDOW, stream.rounds - 1, 2 * samples + 1)[1::2].astype(int):
        known = stream.revealed(t)
        listed = [] if stacked else [stream.expression(k) for k in known]
        started = perf_counter()
        history = cp.sum(
            LOSSES[stream.loss](stream.rows[known] @ stream.x, stream.targets[known]) if stacked else listed
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                cp.Problem(cp.Minimize(history + geometry.psi / stream.eta), geometry.constraints).solve(cp.CLARABEL)
            except cp.SolverError:
                print(f"  (cvxpy failed in round {t + 1}; its time until then is counted)")
        seconds.append(perf_counter() - started)
    return _per_round(stream, seconds)


def scikit_learn_refit(stream: Stream) -> float:
    """At the loosest tolerance, on a ladder of half decades, whose every fit is within rho."""
    assert stream.radius is None, "scikit-learn has no ball"
    for tolerance in 10.0 ** -np.arange(1, 10, 0.5):
        model = LogisticRegression(C=stream.eta, fit_intercept=False, warm_start=True, tol=tolerance, max_iter=1000)
        seconds, order = [], stream.revealed(stream.rounds)
        rows, labels = stream.rows[order], stream.targets[order]
        counts = np.cumsum([len(batch) for batch in stream.due])
        for count in np.unique(counts[-WINDOW - 1 :]):
            known, signs = rows[:count], labels[:count]
            started = perf_counter()
            x = model.fit(known, signs).coef_[0]
            seconds.append(perf_counter() - started)
            gradient = x / stream.eta - known.T @ (signs * expit(-signs * (known @ x)))
            if stream.eta * gradient @ gradient / 2 > stream.rho:
                break
        else:
            return _per_round(stream, seconds[1:])
    raise RuntimeError("scikit-learn met rho at no tolerance")


def numpy_logistic(stream: Stream) -> float:
    """Logistic loss in the Euclidean geometry alone: a cached gradient, and Newton steps on a reused factor."""
    eta, dim, seconds = stream.eta, stream.dim, []
    rows, count = np.empty((stream.rounds, dim)), 0
    x, gradient, factor = np.zeros(dim), np.zeros(dim), None
    for batch in stream.due:
        started = perf_counter()
        for k in batch:
            rows[count] = row = -stream.targets[k] * stream.rows[k]
            gradient += expit(row @ x) * row
            count += 1
        gap = eta * (gradient @ gradient) / 2
        while gap > stream.rho:
            known = rows[:count]
            if factor is None:
                chance = expit(known @ x)
                factor = cho_factor((known.T * (chance * (1 - chance))) @ known + np.eye(dim) / eta)
            start, previous = x, gap
            step = cho_solve(factor, gradient, check_finite=False)
            # Whole steps can cycle while the rows are few and eta is large.
            for halving in range(HALVINGS):
                x = start - step / 2**halving
                gradient = expit(known @ x) @ known + x / eta
                gap = eta * (gradient @ gradient) / 2
                if gap < previous:
                    break
            if gap > previous / 4:
                factor = None
        seconds.append(perf_counter() - started)
    return float(np.mean(seconds[-WINDOW:]))


def numpy_descent(batches: list[list[np.ndarray]], eta: float, radius: float, dim: int) -> float:
    x, started = np.zeros(dim), perf_counter()
    for batch in batches:
        for gradient in batch:
            x = x - eta * gradient
            length = np.linalg.norm(x)
            if length > radius:
                x *= radius / length
    return (perf_counter() - started) / len(batches)
