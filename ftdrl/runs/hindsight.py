"""The best fixed point in hindsight, certified like any step, for a whole run and for its prefixes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ftdrl.arrays import EPS, Array
from ftdrl.geometry import Geometry
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import spread_rounds
from ftdrl.losses.history import History
from ftdrl.losses.loss import Loss
from ftdrl.solvers.minimise import UNSOLVED, minimise
from ftdrl.solvers.objective import Objective, Solution


class Prefix(NamedTuple):
    """The first `round` rounds as a run of their own, against their own best point. NaN where a bound fails."""

    round: int
    regret: float
    regret_upper: float
    bound: float
    theorem_bound: float


def best_point(geometry: Geometry, losses: list[Loss], guess: Array) -> Solution:
    return minimise(Objective(geometry, History.of(geometry.dim, losses), 0.0), Solution(guess, UNSOLVED), 0.0)


def regret_interval(losses: Array, upper: float, lower: float) -> tuple[float, float]:
    """Bounds on the regret against the true best point, whose total loss lies between `lower` and `upper`."""
    if np.isinf(losses).any():
        return (math.inf if upper < math.inf else -math.inf), math.inf
    paid, rounding = math.fsum(losses), 16 * EPS * float(np.abs(losses).sum())
    return paid - upper - rounding, paid - lower + rounding


def prefixes(setting: Setting, count: int) -> Iterator[Prefix]:
    geometry, trace = setting.geometry, setting.trace
    history, used, best = History.of(geometry.dim), 0, Solution(setting.comparator, UNSOLVED)
    for stop in spread_rounds(len(trace), count).tolist():
        history, used = history.plus(setting.losses[used:stop]), stop
        # A plot needs no more than this, and on the general path exactness is dear.
        tolerance = 1e-7 * min(float(np.abs(trace.losses[:stop]).sum()), 1e9)
        start = Solution(setting.comparator if stop == len(trace) else best.x, UNSOLVED)
        best = minimise(Objective(geometry, history, 0.0), start, tolerance)
        part = setting.window(0, stop, best.x)
        bounds = [math.nan if found.value is None else found.value for found in part.bounds()]
        yield Prefix(
            stop, *regret_interval(trace.losses[:stop], best.certificate.upper, best.certificate.lower), *bounds
        )
