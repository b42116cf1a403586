"""Regret bounds for the gaps that a run really certified. docs/algorithms.md states them."""

import math
from typing import NamedTuple

import numpy as np

from ftdrl.arrays import Array
from ftdrl.geometry.bases import row_norms
from ftdrl.runs.setting import Setting
from ftdrl.runs.trace import Moves


class Bound(NamedTuple):
    """A bound on the regret against the comparator or, with `value` None, the reason that there is none."""

    name: str
    value: float | None
    reason: str | None = None


class NotApplicable(Exception):
    """An assumption fails. The message completes "not applicable, because ..."."""


def derived_bound(setting: Setting) -> Bound:
    name, formula = _BOUNDS[setting.method.algorithm]
    try:
        if np.isinf(setting.trace.losses).any():
            raise NotApplicable("a loss was infinite at the point played")
        if np.isinf(setting.slopes).any():
            raise NotApplicable(setting.lipschitz_problem())
        spans = setting.trace.epoch_spans()
        parts = [setting.window(*span, setting.comparator) for span in spans] if len(spans) > 1 else [setting]
        total = float(sum(map(formula, parts)))
        if not total < math.inf:
            raise NotApplicable("a step has no finite certificate")
    except NotApplicable as reason:
        return Bound(name, None, str(reason))
    return Bound(name, total)


def _bound_a(setting: Setting) -> float:
    trace, slopes, geometry = setting.trace, setting.slopes, setting.geometry
    psi, sigma = geometry.potential, geometry.sigma
    # While the history is constant the anytime rate is undefined, and the proof may use any: take the next one.
    unset = np.isinf(trace.etas)
    spare = math.sqrt(sigma * geometry.psi_range) / (len(trace) * (slopes.max() or 1.0))
    etas = np.where(unset, spare if unset.all() else trace.etas[~unset][0], trace.etas)
    scaled_gaps = etas * trace.gaps
    scaled_gaps[unset] = [max(psi.value(x) - setting.least_psi, 0.0) for x in trace.decisions[unset]]
    drift = etas * (slopes / 2 + trace.outstanding(slopes)) / sigma
    start = (psi.value(setting.comparator) - setting.least_psi) / etas[-1]
    return start + float(slopes @ (drift + np.sqrt(2 * scaled_gaps / sigma)))


def _bound_b(setting: Setting) -> float:
    trace, slopes, modulus = setting.trace, setting.slopes, setting.modulus
    if not modulus:
        raise NotApplicable("the losses are not strongly convex")
    t, known = np.arange(1, len(trace) + 1), trace.known
    drift = (slopes / (2 * t) + trace.outstanding(slopes) / np.maximum(t - 1, 1)) / modulus
    error = np.where(known > 0, np.sqrt(2 * trace.gaps / (modulus * np.maximum(known, 1))), 0.0)
    return float(slopes @ (drift + error))


def move_lengths(setting: Setting, moves: Moves) -> Array:
    starts = np.vstack([setting.trace.decisions[:1], moves.points])[:-1]
    return row_norms(moves.points - starts, setting.steps_in.norm)


def _inexactness(setting: Setting, moves: Moves) -> float:
    """The sum of c_j + r_j * (the slopes of the feedback still waiting after move j)."""
    trace, slopes = setting.trace, setting.slopes
    residuals = moves.gradients + (moves.thetas - moves.centres) / moves.etas[:, None]
    costs = np.where(moves.exact, 0.0, np.maximum((residuals * (moves.points - setting.comparator)).sum(axis=1), 0.0))
    # A pull towards the start has no gradient to bound its length, so it is charged in full.
    strays = np.where(
        moves.applied, np.sqrt(2 * moves.etas * moves.gaps / setting.steps_in.sigma), move_lengths(setting, moves)
    )
    spent = np.concatenate([[0.0], np.cumsum(slopes[trace.order])])[np.cumsum(moves.applied)]
    waiting = np.maximum(np.cumsum(slopes)[moves.rounds] - spent, 0.0)
    return float(costs.sum() + strays @ waiting)


def _bound_c(setting: Setting) -> float:
    trace, slopes, geometry, moves = (setting.trace, setting.slopes, setting.steps_in, setting.trace.played_moves)
    divergence = geometry.potential.divergence(setting.comparator, trace.decisions[0])
    # The rate at which each feedback is applied. What is never applied keeps the last one.
    rates = np.repeat(moves.etas, moves.applied)
    spare = math.sqrt(geometry.sigma * geometry.psi_range) / (len(trace) * (slopes.max() or 1.0))
    last = moves.etas[-1] if moves.etas.size else setting.method.eta or spare
    rates = np.concatenate([rates, np.full(len(trace) - rates.size, last)])
    ordered = slopes[trace.order]
    waiting = np.maximum(np.cumsum(slopes)[trace.arrivals[trace.order]] - np.cumsum(ordered), 0.0)
    drift = float((rates * ordered) @ (ordered / 2 + waiting)) / geometry.sigma
    return divergence / last + drift + _inexactness(setting, moves)


def _bound_d(setting: Setting) -> float:
    trace, slopes, method = setting.trace, setting.slopes, setting.method
    if method.gamma is None or setting.gamma < method.gamma:
        raise NotApplicable(f"the losses are not {method.gamma:g}-strongly convex relative to psi")
    counts = (
        np.arange(1, len(trace) + 1) if method.algorithm == "SDMDRSC" else np.maximum(np.cumsum(trace.arriving()), 1)
    )
    etas = (2 if method.is_baseline else 1) / (method.gamma * counts)
    arriving, waiting = trace.arriving(slopes), np.append(trace.outstanding(slopes)[1:], 0.0)
    total = float((etas * arriving) @ (arriving / 2 + waiting)) / setting.steps_in.sigma
    if method.is_baseline:
        # DOGDSC has its curvature at the point played, and spends it at the point where the feedback is applied.
        total += method.gamma / 2 * float(((trace.decisions[trace.arrivals] - trace.decisions) ** 2).sum())
    return total + _inexactness(setting, trace.played_moves)


_BOUNDS = {
    **dict.fromkeys(["FTDRL", "LinearisedFTDRL"], ("Bound A", _bound_a)),
    "FTDL": ("Bound B", _bound_b),
    **dict.fromkeys(["DMD", "SDMD", "DOGD"], ("Bound C", _bound_c)),
    **dict.fromkeys(["DMDRSC", "SDMDRSC", "DOGDSC"], ("Bound D", _bound_d)),
}
