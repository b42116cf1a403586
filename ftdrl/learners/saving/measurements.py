"""The part of the schema that holds what a learner has measured of its own play."""

import numpy as np

from ftdrl.guarantees.adaptive import RateRule
from ftdrl.learners.adaptive import Tuning
from ftdrl.learners.pending import PendingDecisions
from ftdrl.learners.saving.functions import Document, read_history, read_sum, vector, write_history, write_sum

# Each key, and the field of `Tuning` that it holds.
_TUNING = {
    "least_psi": "least_psi",
    "weight": "weight",
    "started": "started",
    "charged": "charged",
    "peak": "peak",
    "psi_sum": "psi_sum",
    "psi_count": "psi_count",
    "gains": "gains",
    "gain_squares": "gain_squares",
    "paid": "paid",
    "paid_peak": "paid_peak",
    "steepest": "steepest",
    "length": "length",
    "longest": "longest",
    "squares": "squares",
    "outward_squares": "outward_squares",
    "outward_count": "outward_count",
    "overshoots": "overshoots",
}


def write_tuning(tuning: Tuning) -> Document:
    return {key: getattr(tuning, field) for key, field in _TUNING.items()} | {
        "centre": tuning.centre,
        "rule": int(tuning.rule),
    }


def read_tuning(tuning: Document, dim: int) -> Tuning:
    fields = {field: tuning[key] for key, field in _TUNING.items()}
    return Tuning(vector(tuning["centre"], dim), rule=RateRule(tuning["rule"]), **fields)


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
