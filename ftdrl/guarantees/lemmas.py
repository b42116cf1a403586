"""The paper's lemmas on step lengths and distances, checked on a finished run."""

from collections.abc import Iterator

import numpy as np

from ftdrl.geometry.bases import row_norms
from ftdrl.guarantees.descent import move_lengths
from ftdrl.guarantees.setting import Setting, Steps
from ftdrl.guarantees.verdicts import Check, NotApplicable, at_most, not_applicable
from ftdrl.numerics.arrays import norm
from ftdrl.solvers.minimise import minimise
from ftdrl.support.progress import with_progress

_DISTANCE_SAMPLES = 6
DISTANCE = "distance to the exact minimiser <= sqrt(2 gap / modulus)"


def lemma_checks(setting: Setting, progress: bool = False) -> Iterator[Check]:
    slack = 1e-11 * (1 + setting.trace.decisions.largest_entry())
    guarantee = setting.guarantee
    yield from guarantee.own_checks(setting)
    if guarantee.step_lemma is not None:
        claim = f"step length (Lemma {guarantee.step_lemma})"
        try:
            guarantee.checked_theorem(setting)
            yield at_most(claim, *guarantee.steps(setting), slack)
        except NotApplicable as reason:
            yield not_applicable(claim, reason)
    epochs = [(start, epoch) for (start, _), epoch in zip(setting.trace.epoch_spans(), setting.epochs())]
    if guarantee.has_moves:
        parts = [_any_mirror_step(epoch, start) for start, epoch in epochs]
        lengths, limits, rounds = map(np.concatenate, zip(*parts))
        yield at_most("step length <= eta |g| / sigma + sqrt(2 eta gap / sigma)", lengths, limits, rounds, slack)
    start, longest = max(epochs, key=lambda epoch: len(epoch[1].trace))
    yield _distance(longest, start, slack, progress)
    yield _overtaking(setting)


def _any_mirror_step(setting: Setting, start: int) -> Steps:
    moves = setting.trace.played_moves
    geometry = setting.steps_in
    pushes = moves.etas * row_norms(moves.gradients, geometry.dual_norm) / geometry.sigma
    limits = pushes + np.sqrt(2 * moves.etas * moves.gaps / geometry.sigma)
    real = moves.applied > 0
    return Steps(move_lengths(setting, moves)[real], limits[real], moves.rounds[real] + start)


def _distance(setting: Setting, start: int, slack: float, progress: bool) -> Check:
    if setting.method.earlier_rounds and not setting.guarantee.has_moves:
        return not_applicable(DISTANCE, "its objectives hold the losses of an earlier run")
    if setting.trace.members:
        return not_applicable(DISTANCE, "a pool has no objective of its own")
    found = []
    sampled = setting.guarantee.sampled(setting, _DISTANCE_SAMPLES)
    for t, objective, x, gap, modulus in with_progress(sampled, progress, "Checking", "solve", _DISTANCE_SAMPLES):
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
    claim = "feedback applied while other feedback waits <= 2D (Lemma 3)"
    return at_most(claim, between.sum(keepdims=True), 2.0 * trace.counted_delays.sum(), np.zeros(1))._replace(
        round=None
    )
