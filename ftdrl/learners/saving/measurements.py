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


def write_ledger(ledger: PendingDecisions) -> Document:
    return {
        "rounds": list(ledger.waiting),
        "decisions": np.array(list(ledger.waiting.values())),
        "history": ledger.history and write_history(ledger.history),
        "paid": write_sum(ledger.paid),
        "paid_size": ledger.paid_size,
        "linearised": ledger.is_overstated,
    }


def read_ledger(ledger: Document, dim: int) -> PendingDecisions:
    decisions = ledger["decisions"].reshape(len(ledger["rounds"]), dim)
    waiting = {played: decision.copy() for played, decision in zip(ledger["rounds"], decisions)}
    history = ledger["history"] and read_history(ledger["history"], dim)
    return PendingDecisions(waiting, history, read_sum(ledger["paid"]), ledger["paid_size"], ledger["linearised"])
