"""What a run claims of each round: the objectives that chose its decision, rebuilt from the losses."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ftdrl.arrays import Array
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import Trace
from ftdrl.losses.history import History
from ftdrl.losses.loss import Loss
from ftdrl.losses.reader import read_loss
from ftdrl.runs.play import Hint

# More losses than this are added as one.
_FEW = 20
_APPLIED = "the inner steps applied just the feedback that had arrived"
_SUMS = "each inner step took the sum of its stored gradients"


class Recipe(NamedTuple):
    """The same objective as bare inputs, for exact arithmetic.

    It is psi / eta, a `hint`, and the losses of some `rounds`, or their stored `gradients`, each halved for every
    half-life in its `age`. A mirror step has `push` and `centre` instead: <push - centre / eta, x>.
    """

    eta: float
    rounds: Array = np.zeros(0, dtype=int)
    ages: Array | None = None
    hint: Any = None
    push: Array | None = None
    centre: Array | None = None


class Claim(NamedTuple):
    """lower <= the minimum of history + psi / eta, whose value at x is <= upper; and the gap is within rho."""

    history: History
    recipe: Recipe
    x: Array
    upper: float
    lower: float
    rho: float


class Gradient(NamedTuple):
    """`slope` is said to be a subgradient at x of the sum of these losses, or else of psi."""

    losses: list[Loss]
    x: Array
    slope: Array


class Round(NamedTuple):
    """`obstacle` completes "inconclusive, because ...". `differences` are by the claim that they are zero."""

    t: int
    claims: list[Claim]
    gradients: list[Gradient]
    differences: dict[str, float]
    obstacle: str | None = None


def rounds_of(setting: Setting, chosen: Iterable[int], hint: Hint | None, earlier: History | None) -> Iterator[Round]:
    """`earlier` is the history that the learner started with, if the run went on from another."""
    trace, method = setting.trace, setting.method
    epochs = {start: trace.window(start, stop) for start, stop in trace.epoch_spans()}
    walkers: dict[int, _Leader | _Descent] = {}
    for t in chosen:
        start = int(trace.epochs[t])
        if method.is_own:
            yield Round(t, [], [], {}, "what a learner of your own minimises is not known")
        elif method.earlier_rounds and earlier is None and trace.moves is None:
            yield Round(t, [], [], {}, "the learner that the run went on from is missing or has changed")
        else:
            if start not in walkers:
                epoch = epochs[start]
                walker = (
                    _Descent(setting, epoch, start) if trace.moves else _Leader(setting, epoch, start, hint, earlier)
                )
                walkers = {start: walker}
            yield walkers[start].at(t)


def _stored_gradients(setting: Setting, rounds: Array) -> list[Gradient]:
    trace = setting.trace
    if trace.gradients is None:
        return []
    return [Gradient([setting.losses[k]], trace.decisions[k], trace.gradients[k]) for k in rounds.tolist()]


class _Leader:
    def __init__(self, setting: Setting, epoch: Trace, start: int, hint: Hint | None, earlier: History | None) -> None:
        self._setting, self._start, self._hint = setting, start, hint
        self._order, self._known = start + epoch.order, epoch.known
        self._history, self._t = earlier or History.of(setting.geometry.dim), start

    def at(self, t: int) -> Round:
        setting, trace, half_life = self._setting, self._setting.trace, self._setting.method.half_life
        known = self._order[: self._known[t - self._start]]
        new = known[self._known[self._t - self._start] :]
        if trace.gradients is not None:
            losses = [Loss.linear(trace.gradients[k]) for k in new]
        elif half_life is None and new.size > _FEW:
            losses = setting.losses.summed(new)
        else:
            losses = [setting.losses[k] for k in new.tolist()]
        if half_life is not None:
            self._history = self._history.scaled(2.0 ** ((self._t - t) / half_life))
            losses = [loss.scaled(weight) for loss, weight in zip(losses, trace.weights(t, new, half_life).tolist())]
        history = self._history = self._history.plus(losses)
        self._t, gradients, hint = t, _stored_gradients(setting, new), None
        if trace.hinted is not None and trace.hinted[t]:
            hint = self._hint(t, trace.decisions[t - 1].copy()) if self._hint and t else None
            if hint is None:
                return Round(t, [], gradients, {}, "the problem has no hint for that round; give the Problem its hint")
            history = history.plus([read_loss(hint, setting.geometry, setting.geometry.reader(own_losses=False))])
        recipe = Recipe(trace.etas[t], known, None if half_life is None else t - 1 - trace.arrivals[known], hint)
        claim = Claim(history, recipe, trace.decisions[t], trace.uppers[t], trace.lowers[t], trace.rhos[t])
        return Round(t, [claim], gradients, {})


class _Descent:
    def __init__(self, setting: Setting, epoch: Trace, start: int) -> None:
        assert epoch.moves is not None
        self._setting, self._epoch, self._start, self._moves = setting, epoch, start, epoch.moves
        self._known = epoch.known
        self._applied_before = np.append(0, np.cumsum(epoch.moves.applied))

    def at(self, t: int) -> Round:
        """Its claims are those of the last round that moved. Before any did, the decision is the start."""
        moves, found = self._moves, Round(t, [], [], {})
        stop = int(np.searchsorted(moves.rounds, t - self._start))
        found.differences[_APPLIED] = float(abs(self._applied_before[stop] - self._known[t - self._start]))
        for j in range(int(np.searchsorted(moves.rounds, moves.rounds[stop - 1])), stop) if stop else ():
            self._add_move(j, self._setting.trace.rhos[t], found)
        return found

    def _add_move(self, j: int, rho: float, found: Round) -> None:
        setting, moves, stored = self._setting, self._moves, self._setting.trace.gradients
        z = moves.points[j - 1] if j else self._epoch.decisions[0]
        eta, centre, push = moves.etas[j], moves.centres[j], moves.gradients[j]
        applied = self._start + self._epoch.order[self._applied_before[j] : self._applied_before[j + 1]]
        if applied.size:
            found.gradients.extend([Gradient([], z, centre), *_stored_gradients(setting, applied)])
        if applied.size and stored is None:
            found.gradients.append(Gradient([setting.losses[k] for k in applied.tolist()], z, push))
        elif stored is not None and applied.size:
            total = stored[applied].sum(axis=0)
            difference = float(np.abs(total - push).max() / (1 + np.abs(total).max()))
            found.differences[_SUMS] = float(np.maximum(difference, found.differences.get(_SUMS, 0.0)))
        # The divergence from z, which is zero there.
        constant = (float(centre @ z) - setting.steps_in.potential.value(z)) / eta
        history = History.of(z.size, [Loss.linear(push), Loss.linear(centre / -eta, constant)])
        upper, lower = moves.uppers[j], moves.lowers[j]
        recipe = Recipe(eta, push=push, centre=centre)
        found.claims.append(Claim(history, recipe, moves.points[j], upper, lower, rho))
