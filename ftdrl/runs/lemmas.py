"""The paper's lemmas on step lengths and distances, checked on a finished run."""

from collections.abc import Iterator

import numpy as np

from ftdrl.arrays import Array, norm
from ftdrl.geometry.bases import row_norms
from ftdrl.losses.history import History
from ftdrl.losses.loss import Loss
from ftdrl.runs.bounds import NotApplicable, move_lengths
from ftdrl.runs.hindsight import spread_rounds
from ftdrl.runs.setting import Setting
from ftdrl.runs.theorems import NUMBERS, gradient_bound, guarantee
from ftdrl.runs.verdicts import Check, at_most, not_applicable
from ftdrl.solvers.minimise import minimise
from ftdrl.solvers.mirror_step import Centre, step_objective
from ftdrl.solvers.objective import Objective

_STEP_LEMMAS = {1: 2, 2: 5, 3: 7, 4: 9, 5: 11, 6: 13}
_DISTANCE_SAMPLES = 6
DISTANCE = "distance to the exact minimiser <= sqrt(2 gap / modulus)"


def lemma_checks(setting: Setting) -> Iterator[Check]:
    slack = 1e-11 * (1 + float(np.abs(setting.trace.decisions).max()))
    if setting.method.algorithm in NUMBERS:
        claim = f"step length (Lemma {_STEP_LEMMAS[NUMBERS[setting.method.algorithm]]})"
        try:
            yield at_most(claim, *_paper_steps(setting), slack)
        except NotApplicable as reason:
            yield not_applicable(claim, reason)
    epochs = [(start, setting.window(start, stop, setting.comparator)) for start, stop in setting.trace.epoch_spans()]
    if setting.trace.moves is not None:
        parts = [_any_mirror_step(epoch, start) for start, epoch in epochs]
        lengths, limits, rounds = map(np.concatenate, zip(*parts))
        yield at_most("step length <= eta |g| / sigma + sqrt(2 eta gap / sigma)", lengths, limits, rounds, slack)
    start, longest = max(epochs, key=lambda epoch: len(epoch[1].trace))
    yield _distance(longest, start, slack)
    yield _overtaking(setting)


def _paper_steps(setting: Setting) -> tuple[Array, Array, Array]:
    guarantee(setting)
    trace, geometry, number = setting.trace, setting.geometry, NUMBERS[setting.method.algorithm]
    steepest, sigma, batches = gradient_bound(setting), geometry.sigma, trace.arriving()[:-1]
    if number <= 2:
        rounds = np.flatnonzero(batches)
        lengths = row_norms(np.diff(trace.decisions, axis=0)[rounds], geometry.norm)
        if number == 1:
            return lengths, (batches[rounds] + 1) * trace.etas[rounds] * steepest / sigma, rounds
        shares = batches[rounds] / np.cumsum(batches)[rounds]
        limits = steepest / (setting.gamma * sigma) * (1.5 * shares + 0.5 * np.append(0.0, shares[:-1]))
        return lengths, limits, rounds
    moves = trace.played_moves
    earlier = np.append(moves.etas[:1], moves.etas[:-1])
    if number == 6:
        earlier = 1 / (setting.gamma * np.maximum(moves.rounds, 1))
    limits = (moves.etas * moves.applied * steepest + moves.etas**2 + earlier**2) / sigma
    return (move_lengths(setting, moves), limits + earlier**2 * geometry.psi_smoothness / sigma**2, moves.rounds)


def _any_mirror_step(setting: Setting, start: int) -> tuple[Array, Array, Array]:
    moves, geometry = setting.trace.played_moves, setting.steps_in
    pushes = moves.etas * row_norms(moves.gradients, geometry.dual_norm) / geometry.sigma
    limits, real = pushes + np.sqrt(2 * moves.etas * moves.gaps / geometry.sigma), moves.applied > 0
    return move_lengths(setting, moves)[real], limits[real], moves.rounds[real] + start


def _sampled_objectives(setting: Setting) -> Iterator[tuple[int, Objective, Array, float, float]]:
    """A round, an objective of it, the point chosen, its gap, and the objective's modulus of strong convexity."""
    trace, geometry = setting.trace, setting.steps_in
    if trace.moves is not None:
        moves = trace.played_moves
        for j in spread_rounds(moves.rounds.size, _DISTANCE_SAMPLES) - 1:
            objective = step_objective(
                geometry, Centre(moves.points[j], moves.centres[j], 0.0), moves.gradients[j], moves.etas[j]
            )
            yield (
                moves.rounds[j],
                objective,
                moves.points[j],
                moves.uppers[j] - moves.lowers[j],
                geometry.sigma / moves.etas[j],
            )
        return
    seen = setting.losses if trace.gradients is None else [Loss.linear(gradient) for gradient in trace.gradients]
    history, used, known = History.of(geometry.dim), 0, trace.known
    for t in spread_rounds(len(trace), _DISTANCE_SAMPLES) - 1:
        history, used = history.plus(seen[k] for k in trace.order[used : known[t]]), known[t]
        modulus = setting.modulus * used if setting.method.algorithm == "FTDL" else geometry.sigma / trace.etas[t]
        if modulus:
            yield (t, Objective(geometry, history, 1 / trace.etas[t]), trace.decisions[t], trace.gaps[t], modulus)


def _distance(setting: Setting, start: int, slack: float) -> Check:
    found = []
    for t, objective, x, gap, modulus in _sampled_objectives(setting):
        exact = minimise(objective, None, 0.0)
        radius, uncertainty = np.sqrt(2 * np.array([gap, exact.certificate.gap]) / modulus)
        found.append((norm(x - exact.x, setting.steps_in.norm), radius, t + start, uncertainty + slack))
    if not found:
        return not_applicable(DISTANCE, "no objective of the run is strongly convex")
    return at_most(f"{DISTANCE}, in {len(found)} rounds", *np.array(found).T)


def _overtaking(setting: Setting) -> Check:
    """Lemma 3: over all rounds, how much other feedback is applied between playing one and applying it."""
    trace = setting.trace
    between = np.argsort(trace.order) - trace.known
    check = at_most(
        "feedback applied while other feedback waits <= 2D (Lemma 3)",
        between.sum(keepdims=True),
        2.0 * trace.counted_delays.sum(),
        np.zeros(1),
    )
    return check._replace(round=None)
