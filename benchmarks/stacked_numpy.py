"""A certified leader in NumPy, written by hand for one loss of a batch of residuals, with eta = 1 and no constraint.

Each loss gives, for residuals r and a smoothing width: its exact total, its smoothed total, multipliers u, the
intercept of their plane, and a Hessian diag(d) - s u u' for each batch.
"""

from collections.abc import Callable
from time import perf_counter

import numpy as np

Parts = tuple[float, float, np.ndarray, float, np.ndarray, np.ndarray]


def log_sum_exp(r: np.ndarray, width: float) -> Parts:
    top = r.max(axis=1, keepdims=True)
    u = np.exp(r - top)
    total = u.sum(axis=1, keepdims=True)
    u /= total
    value = (top + np.log(total)).sum()
    return value, value, u, value - np.vdot(u, r), u, np.ones(len(r))


def two_norm(r: np.ndarray, width: float) -> Parts:
    squares = np.einsum("ij,ij->i", r, r)
    lengths = np.sqrt(squares + width**2)
    inverse = np.broadcast_to(1 / lengths[:, None], r.shape)
    return np.sqrt(squares).sum(), lengths.sum(), r * inverse, 0.0, inverse, 1 / lengths


def max_norm(r: np.ndarray, width: float) -> Parts:
    sizes = np.abs(r)
    top = sizes.max(axis=1, keepdims=True)
    shares = np.exp(np.maximum((sizes - top) / width, -60))
    total = shares.sum(axis=1, keepdims=True)
    shares /= total
    smoothed = (top + width * np.log(total)).sum()
    return top.sum(), smoothed, shares * np.sign(r), 0.0, shares / width, np.full(len(r), 1 / width)


def late_round_time(
    loss: Callable[[np.ndarray, float], Parts], rows: np.ndarray, targets: np.ndarray, rho: float, window: int
) -> float:
    """Mean seconds for each of the last `window` batches. `rows` has shape (batches, rows, n)."""
    x, width, seconds = np.zeros(rows.shape[2]), 1.0, []
    for count in range(len(rows) - 2 * window, len(rows) + 1):
        started = perf_counter()
        known, wanted = rows[:count], targets[:count]
        flat = known.reshape(-1, x.size)
        parts = loss((flat @ x).reshape(wanted.shape) - wanted, width)
        while True:
            exact, smoothed, u, intercept, diagonal, strengths = parts
            slope = u.ravel() @ flat
            gap = exact + x @ x / 2 - (intercept - np.vdot(u, wanted) - slope @ slope / 2)
            if gap <= rho:
                break
            if gap - (slope + x) @ (slope + x) / 2 > max(rho, gap) / 2:  # The smoothing is most of the gap.
                width /= 1.5
                parts = loss((flat @ x).reshape(wanted.shape) - wanted, width)
                continue
            along = np.einsum("bi,bij->bj", u, known)
            hessian = (flat.T * diagonal.ravel()) @ flat - (along.T * strengths) @ along + np.eye(x.size)
            move = -np.linalg.solve(hessian, slope + x)
            while True:
                new = x + move
                parts = loss((flat @ new).reshape(wanted.shape) - wanted, width)
                if parts[1] + new @ new / 2 <= smoothed + x @ x / 2:
                    break
                move /= 2
            x = new
        seconds.append(perf_counter() - started)
    return float(np.mean(seconds[-window:]))
