"""The part of the schema that holds what a learner has measured of its own play."""

import numpy as np

from ftdrl.geometry import Geometry
from ftdrl.geometry.rescaled import RescaledSquares
from ftdrl.guarantees.adaptive import RateRule
from ftdrl.learners.pending import PendingDecisions
from ftdrl.learners.saving.functions import Document, read_history, read_sum, vector, write_history, write_sum
from ftdrl.learners.tuning import Tuning
from ftdrl.losses.scales import Scales

# Each key, and the field of `Tuning` that it holds.
_TUNING = {
    "least_psi": "least_psi",
    "weight": "regularisation",
    "started": "is_following",
    "paid": "paid",
    "paid_peak": "peak",
    "psi_sum": "size_sum",
    "psi_count": "size_count",
    "gains": "gains",
    "gain_squares": "gain_squares",
    "steepest": "steepest",
    "length": "length",
    "longest": "longest",
    "squares": "squares",
    "outward_squares": "outward_squares",
    "outward_count": "outward_count",
    "overshoots": "overshoots",
}
# Version 2 lacks these.
_NEWER_TUNING = {"emphasis": "emphasis", "older": "older", "newer": "newer", "newer_round": "newer_round"}
# These are in the order of the fields of `Scales`.
_SCALE_VECTORS = ("values", "squares", "counts", "largest", "surprises")


def write_tuning(tuning: Tuning) -> Document:
    return {key: getattr(tuning, field) for key, field in (_TUNING | _NEWER_TUNING).items()} | {
        "centre": tuning.centre,
        "rule": int(tuning.rule),
        "scales": tuning.scales and dict(zip((*_SCALE_VECTORS, "losses", "reviewed"), tuning.scales, strict=True)),
        "rescaled": isinstance(tuning.geometry.potential, RescaledSquares),
    }


def read_tuning(stored: Document, geometry: Geometry, fresh: Tuning) -> Tuning:
    """`fresh` is a new learner's, which supplies what an older file lacks."""
    fields = {field: stored[key] for key, field in _TUNING.items()}
    fields |= {field: stored[key] for key, field in _NEWER_TUNING.items() if key in stored}
    tuning = Tuning(geometry, vector(stored["centre"], geometry.dim), rule=RateRule(stored["rule"]), **fields)
    if scales := stored.get("scales"):
        values, squares, counts, largest, surprises = (vector(scales[key], geometry.dim) for key in _SCALE_VECTORS)
        tuning.scales = Scales(values, squares, counts, largest, surprises, scales["losses"], scales["reviewed"])
        tuning.geometry = geometry._rescaled(values) if stored["rescaled"] else geometry
    elif tuning.rule is not RateRule.SAFE and "scales" not in stored:
        tuning.scales = fresh.scales
    return tuning


def write_pending(pending: PendingDecisions) -> Document:
    return {
        "rounds": list(pending.decisions),
        "decisions": np.array(list(pending.decisions.values())),
        "history": pending.history and write_history(pending.history),
        "paid": write_sum(pending.paid),
        "paid_size": pending.paid_size,
        "linearised": pending.is_overstated,
    }


def read_pending(pending: Document, dim: int) -> PendingDecisions:
    decisions = pending["decisions"].reshape(len(pending["rounds"]), dim)
    waiting = {played: decision.copy() for played, decision in zip(pending["rounds"], decisions)}
    history = pending["history"] and read_history(pending["history"], dim)
    return PendingDecisions(waiting, history, read_sum(pending["paid"]), pending["paid_size"], pending["linearised"])
