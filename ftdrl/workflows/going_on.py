"""What a run takes from a later export besides its new rows, and what it leaves for the run after it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ftdrl.data.exports.last_rows import with_last_rows
from ftdrl.data.messages import counted
from ftdrl.data.preparation import Preparation
from ftdrl.data.seen import LEARNED, UNPLAYED, Lineage
from ftdrl.exceptions import FtdrlError
from ftdrl.models.linear import LinearModel
from ftdrl.numerics.arrays import Array
from ftdrl.runs.problem import Problem
from ftdrl.workflows.earlier import EarlierRun
from ftdrl.workflows.late_labels import LateLabels
from ftdrl.workflows.plan import Plan, Stream
from ftdrl.workflows.problems import build_problem


def _lineage(model: LinearModel | None) -> Lineage | None:
    """None if a problem file has made the rounds in a way that cannot be traced to the file's rows."""
    if model is None or model.data.lineage is None:
        return None
    return model.data.lineage if model.data.lineage.places.size == model.data.features.shape[0] else None


def has_no_new_rows(problem: Problem) -> bool:
    lineage = _lineage(problem.model)
    return lineage is not None and lineage.arrivals is not None


def late_labels_of(
    source: str, options: Mapping[str, Any], like: Preparation, problem: Problem, seed: int, plan: Plan
) -> LateLabels | None:
    """Only the problem knows its losses, so it is built again, on the rows whose labels have come."""
    lineage = _lineage(problem.model)
    if lineage is None or not lineage.late:
        return None
    options = {key: value for key, value in options.items() if key not in ("rounds", "shuffle")}
    options["like"] = replace(like, seen=replace(like.seen, wants_late=True))
    answered = build_problem(source, options, seed, plan.max_delay)
    if (own := _lineage(answered.model)) is None:
        raise FtdrlError(f"{source} loses track of its rows, so late labels cannot be learned. Use Dataset.take.")
    return LateLabels(Stream.of(answered).losses, own)


def going_on_notes(earlier: EarlierRun, problem: Problem, late: LateLabels | None) -> tuple[str, ...]:
    went_on = f"Went on from {earlier.folder}"
    learned = f"learned {counted(0 if late is None else len(late.losses), 'late label')} of earlier rows"
    if has_no_new_rows(problem):
        return (f"{went_on}, and {learned}. No row is new, so the scores are the earlier model's on those labels.",)
    notes = [f"{went_on}. The scores and the regret are those of the new rows."]
    if late is not None:
        notes.append(f"Then {learned}. The final model has them, but the new rows were scored without them.")
    if problem.model is not None and np.isnan(problem.model.targets).all():
        notes.append("No new row has its label yet, so there are no scores.")
    return tuple(notes)


def with_rows_logged(
    preparation: Preparation, model: LinearModel, lags: Array, earlier_rounds: int, late: LateLabels | None
) -> Preparation:
    """With what became of each row, for the run that goes on from this one."""
    lineage = _lineage(model)
    if lineage is None:
        return replace(preparation, seen=with_last_rows(preparation.seen, model.data.features))
    records = lineage.records.copy()
    records["state"] = np.maximum(records["state"], UNPLAYED)
    if lineage.arrivals is None:
        is_learned = np.isfinite(lags) & ~np.isnan(model.targets)
        if model.data.backdrop is not None and model.data.backdrop.awaits is not None:
            is_learned = ~model.data.backdrop.awaits
        rounds = earlier_rounds + 1 + np.arange(lags.size)
        records["state"][lineage.places] = np.where(is_learned, LEARNED, rounds)
    if late is not None:
        records["state"][late.lineage.places] = LEARNED
    return replace(preparation, seen=preparation.seen.with_records(records))
