"""The best fixed point in hindsight, certified like any step, for a whole run and for its prefixes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import Trace, spread_rounds
from ftdrl.history.buffered import BufferedHistory
from ftdrl.learners.pending import regret_interval
from ftdrl.losses.scales import Scales
from ftdrl.losses.sequences import Losses
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.wide import Point
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.minimise import NEWTON_ONLY, best_point, minimise
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import WARM_START, Solution
from ftdrl.support.progress import announced

# From about here, one solve on all the rounds takes seconds.
_LONG_RUN = 50_000
# The ridge weighs as much as this share of one row, and the solve is to this share of the losses' size.
_SLIGHT_RIDGE = 0.01
_ROUGHLY = 1e-4


class Prefix(NamedTuple):
    """The first `round` rounds as a run of their own, against their own best point. NaN where a bound fails."""

    round: int
    regret: float
    regret_upper: float
    bound: float
    theorem_bound: float


def paid_interval(losses: Array, upper: float, lower: float) -> tuple[float, float]:
    """The regret of paying these losses, where the least total lies between `lower` and `upper`."""
    size = float(np.abs(losses).sum())
    return regret_interval(math.fsum(losses) if size < math.inf else size, size, upper, lower)


def widened_bracket(best: Certificate, trace: Trace) -> tuple[float, float]:
    """Bounds on the least total loss, widened by the errors in what was paid, so that the regret's bounds hold too."""
    if trace.loss_errors is None:
        return best.lower, best.upper
    below, above = trace.loss_errors.sum(axis=0).tolist()
    return best.lower - above, best.upper + below


def comparator(losses: Losses, guess: Point, progress: bool) -> Solution:
    geometry = losses.geometry
    with announced("Finding the best fixed point", progress and len(losses) > _LONG_RUN):
        space, history, _ = BufferedHistory.of(geometry, losses.summed(slice(0, len(losses)))).settled()
        best = best_point(space.geometry, history, space.inner(guess))
    return Solution(np.asarray(space.outer_vector(best.x)), best.certificate)


def rough_comparator(losses: Losses, guess: Point) -> Solution:
    """Return a point that is about the best, with no lower bound. X must be all of space.

    A rare category can leave no best point at all, and a proof that one is nearly best can take longer than the run. So
    this adds a slight ridge, in the units of each feature.
    """
    summed = losses.summed(slice(0, len(losses)))
    space, history, _ = BufferedHistory.of(losses.geometry, summed).settled()
    scales = Scales.unseen(history.dim).plus([space.inner_loss(loss) for loss in summed])
    roots = np.sqrt(scales.squares / np.maximum(scales.counts, 1))
    objective = Objective(space.geometry._rescaled(np.where(roots > 0, roots, 1.0)), history, _SLIGHT_RIDGE)
    start = space.inner(guess)
    x = NEWTON_ONLY.minimise(objective, Solution(start), _ROUGHLY * history.at(start).size).x
    upper, allowance = Objective(space.geometry, history, 0.0).upper(x, history.at(x))
    return Solution(np.asarray(space.outer_vector(x)), Certificate(upper, -math.inf, WARM_START, None, allowance))


def prefixes(setting: Setting, count: int) -> Iterator[Prefix]:
    geometry = setting.geometry
    trace = setting.trace
    buffered = BufferedHistory.of(geometry)
    used = 0
    x = setting.comparator
    for stop in spread_rounds(len(trace), count).tolist():
        buffered = buffered.plus(setting.losses.summed(slice(used, stop))).settled()
        space, history, _ = buffered
        used = stop
        # A plot needs no more than this, and on the general path exactness is dear.
        tolerance = 1e-7 * min(float(np.abs(trace.losses[:stop]).sum()), 1e9)
        start = Solution(space.inner(setting.comparator if stop == len(trace) else x))
        best = minimise(Objective(space.geometry, history, 0.0), start, tolerance)
        x = np.asarray(space.outer_vector(best.x))
        part = setting.window(0, stop, x)
        bounds = [math.nan if found.value is None else found.value for found in part.bounds()]
        lower, upper = widened_bracket(best.certificate, part.trace)
        yield Prefix(stop, *paid_interval(trace.losses[:stop], upper, lower), *bounds)
