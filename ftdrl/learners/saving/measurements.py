"""The part of the schema that holds what a learner has measured of its own play."""

from ftdrl.geometry import Geometry
from ftdrl.geometry.rescaled import RescaledSquares
from ftdrl.guarantees.adaptive import RateRule
from ftdrl.history.spaces import Space
from ftdrl.learners.pending import PendingDecisions
from ftdrl.learners.saving.functions import Document, read_sum, vector, write_sum
from ftdrl.learners.saving.vectors import (
    read_buffered,
    read_point,
    read_points,
    write_buffered,
    write_point,
    write_points,
)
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
# Earlier versions lack some of these.
_NEWER_TUNING = {
    name: name for name in ("emphasis", "newer_round", "slope_squares", "standing_share", "was_constrained")
}
# These are in the order of the fields of `Scales`.
_SCALE_VECTORS = ("values", "squares", "counts", "largest", "surprises")


def write_tuning(tuning: Tuning) -> Document:
    return {key: getattr(tuning, field) for key, field in (_TUNING | _NEWER_TUNING).items()} | {
        "centre": tuning.centre,
        "older": write_point(tuning.older),
        "newer": write_point(tuning.newer),
        "rule": int(tuning.rule),
        "scales": tuning.scales and dict(zip((*_SCALE_VECTORS, "losses", "reviewed"), tuning.scales, strict=True)),
        "rescaled": isinstance(tuning.geometry.potential, RescaledSquares),
    }


def read_tuning(stored: Document, space: Space, fresh: Tuning) -> Tuning:
    """`fresh` is a new learner's, which shows what an older file lacks."""
    geometry = space.geometry
    fields = {field: stored[key] for key, field in _TUNING.items()}
    fields |= {field: stored[key] for key, field in _NEWER_TUNING.items() if key in stored}
    fields |= {key: read_point(stored.get(key), space.outer.dim) for key in ("older", "newer")}
    tuning = Tuning(geometry, vector(stored["centre"], geometry.dim), rule=RateRule(stored["rule"]), **fields)
    if scales := stored.get("scales"):
        values, squares, counts, largest, surprises = (vector(scales[key], geometry.dim) for key in _SCALE_VECTORS)
        tuning.scales = Scales(values, squares, counts, largest, surprises, scales["losses"], scales["reviewed"])
        tuning.geometry = geometry._rescaled(values) if stored["rescaled"] else geometry
    elif tuning.rule is not RateRule.SAFE and "scales" not in stored:
        tuning.scales = fresh.scales and Scales.unseen(geometry.dim)
    return tuning


def write_pending(pending: PendingDecisions, dim: int) -> Document:
    return {
        "rounds": list(pending.decisions),
        "decisions": write_points(pending.decisions.values(), dim),
        "history": pending.history and write_buffered(pending.history),
        "paid": write_sum(pending.paid),
        "paid_size": pending.paid_size,
        "linearised": pending.is_overstated,
    }


def read_pending(pending: Document, geometry: Geometry) -> PendingDecisions:
    waiting = dict(zip(pending["rounds"], read_points(pending["decisions"], len(pending["rounds"]), geometry.dim)))
    history = pending["history"] and read_buffered(pending["history"], geometry)
    return PendingDecisions(waiting, history, read_sum(pending["paid"]), pending["paid_size"], pending["linearised"])
