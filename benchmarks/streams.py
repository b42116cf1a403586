"""The paper's synthetic data under each loss, and the timing of a learner on it at the adaptive rate."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import ftdrl

WINDOW = 200
GEOMETRIES: dict[str, Callable[[cp.Variable, float | None], ftdrl.Geometry]] = {
    "Euclidean": ftdrl.Euclidean,
    "entropic": lambda x, radius: ftdrl.Entropic(x),
    "p-norm": lambda x, radius: ftdrl.PNorm(x, 1.5, radius),
}
# Each takes scores and targets, one or many.
LOSSES: dict[str, Callable[[Any, Any], cp.Expression]] = {
    "logistic": lambda score, y: cp.logistic(cp.multiply(-y, score)),
    "least squares": lambda score, y: cp.square(y - score) / 2,
    "hinge": lambda score, y: cp.pos(1 - cp.multiply(y, score)),
    "quantile": lambda score, y: cp.maximum(0.3 * (y - score), -0.7 * (y - score)),
    "Huber": lambda score, y: cp.huber(y - score),
    "linear": lambda score, y: cp.multiply(y, score),
    "power 1.5": lambda score, y: cp.power(cp.abs(y - score), 1.5),
}


def schedule(delays: np.ndarray) -> list[list[int]]:
    """For each round, the rounds whose feedback ends it."""
    due: list[list[int]] = [[] for _ in delays]
    for k, delay in enumerate(delays):
        if k + delay - 1 < len(delays):
            due[k + delay - 1].append(k)
    return due


@dataclass
class Stream:
    loss: str = "logistic"
    geometry_name: str = "Euclidean"
    dim: int = 100
    rounds: int = 2000
    nonzeros: int | None = None
    radius: float | None = 5.0
    fixed_rho: float | None = None

    def __post_init__(self) -> None:
        rng, (rounds, dim) = np.random.default_rng(0), (self.rounds, self.dim)
        if self.nonzeros is None:
            self.rows: Any = rng.uniform(-1, 1, (rounds, dim))
        else:
            columns = np.concatenate([np.sort(rng.choice(dim, self.nonzeros, replace=False)) for _ in range(rounds)])
            starts = np.arange(rounds + 1, dtype=np.int32) * self.nonzeros
            self.rows = sp.csr_array(
                (rng.uniform(-1, 1, columns.size), columns.astype(np.int32), starts), (rounds, dim)
            )
        noisy = self.rows @ (np.arange(dim) < dim // 2).astype(float) + rng.normal(size=rounds)
        self.targets = np.sign(noisy) if self.loss in ("logistic", "hinge", "linear") else noisy
        self.x = cp.Variable(dim)
        self.geometry = GEOMETRIES[self.geometry_name](self.x, self.radius)
        self.delays = ftdrl.delays.uniform(rounds, 10)
        self.due = schedule(self.delays)

    def expression(self, k: int) -> cp.Expression:
        row = self.rows[k] if self.nonzeros is None else self.rows[[k]]
        return LOSSES[self.loss](row @ self.x, self.targets[k])

    def revealed(self, t: int) -> list[int]:
        return [k for batch in self.due[: t + 1] for k in batch]

    def learner(self) -> ftdrl.FTDRL:
        return ftdrl.FTDRL(self.geometry, "adaptive", self.fixed_rho, strict=True)

    @cached_property
    def late_learner(self) -> ftdrl.FTDRL:
        """As it stands before the last rounds, which are the ones timed."""
        learner = self.learner()
        self.play(learner, range(self.rounds - WINDOW))
        return learner

    @property
    def eta(self) -> float:
        return self.late_learner.last_step.eta

    @property
    def rho(self) -> float:
        return self.late_learner.last_step.rho

    def play(self, learner: ftdrl.Learner, rounds: Sequence[int]) -> np.ndarray:
        """The seconds that each update takes. Expressions are built fresh, a window ahead, off the clock."""
        seconds = []
        for start in range(0, len(rounds), WINDOW):
            batches = [[self.expression(k) for k in self.due[t]] for t in rounds[start : start + WINDOW]]
            for batch in batches:
                started = perf_counter()
                learner.update(batch)
                seconds.append(perf_counter() - started)
        return np.array(seconds)

    def late_update_time(self) -> float:
        return float(self.play(copy.deepcopy(self.late_learner), range(self.rounds - WINDOW, self.rounds)).mean())
