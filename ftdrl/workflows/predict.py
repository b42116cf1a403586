"""`predict`: a run's final model, applied to new rows."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ftdrl.data.dataset import Dataset
from ftdrl.data.fitting.rounds import features_to_predict, made_alike
from ftdrl.data.formats.detect import Reading, Source
from ftdrl.data.load import find_names, load_data, table_like
from ftdrl.data.messages import listed, option
from ftdrl.data.recipe import Role
from ftdrl.data.rounds.new_rows import FAR, far_note, prepared_features
from ftdrl.exceptions import FtdrlError
from ftdrl.learners.feedback import Feedback, gradient_at
from ftdrl.losses.sequences import VectorLosses
from ftdrl.models.fitted import Fitted
from ftdrl.models.linear import LinearModel
from ftdrl.numerics.arrays import Array, Matrix, to_dense
from ftdrl.workflows.earlier import EarlierRun
from ftdrl.workflows.late_labels import LateLabels, learn_late
from ftdrl.workflows.problems import built_in_name


def predict(
    folder: str | os.PathLike[str],
    data: Source | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    keep: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Apply the model in a run folder to a file or a DataFrame, whose rows need no target.

    There is a `prediction` for each row, in the target's units or as a label with each class's probability. A
    portfolio has one for each `asset`: its weight to hold next, after any rows of `data` that the run has not seen.
    What had to be guessed, such as an unseen category, is in `attrs["notes"]`. `keep` names
    columns of the data to put first, such as a key. The other keywords are those of `load_data`.

    >>> from ftdrl.cli import main
    >>> status = main("run regression --data diabetes --eta adaptive --out model".split())  # doctest: +ELLIPSIS
    Score...
    >>> ftdrl.predict("model", "diabetes").head(2).round(-1)
       prediction
    0       200.0
    1        70.0
    """
    run = EarlierRun.of(folder)
    reading = Reading(encoding, sheet, decimal)
    if run.fitted.task == "portfolio":
        if keep is not None:
            raise FtdrlError(
                f"A portfolio has a row for each asset, and none of the data's. Leave out {option('keep')}."
            )
        weights, notes = (run.fitted.weights, []) if data is None else _weights_after(run, data, reading, date_order)
        table = pd.DataFrame({"asset": run.fitted.names, "prediction": weights})
    elif data is None:
        raise FtdrlError("There are no rows to predict; pass them with --data FILE (data=).")
    else:
        table, notes = _of_rows(run, data, reading, date_order, keep)
        if isinstance(data, pd.DataFrame):
            table.index = data.index
    if not run.fitted.weights.any():
        notes.append(
            "The model never left its start, so every row gets the same answer. Run again with --eta adaptive."
        )
    table.attrs["notes"] = notes
    return table


def _of_rows(
    run: EarlierRun, data: Source, reading: Reading, date_order: str | None, keep: str | Sequence[str] | None
) -> tuple[pd.DataFrame, list[str]]:
    like = run.preparation
    rows, numbers = table_like(data, like, reading)
    kept = {name: _as_given(rows.column(name)) for name in ([] if keep is None else find_names(rows, keep, "keep"))}
    if like.recipe is None:
        features = prepared_features(rows, numbers, like)
    else:
        made_alike(rows, like)
        features = features_to_predict(rows, numbers, like, date_order or like.timing.date_order, run.fitted.weights)
        rows.notes += _far_outside(run.fitted, features)
    table = run.fitted.predictions(features)
    if clashes := [name for name in kept if name in table]:
        raise FtdrlError(f"The predictions have a column {listed(clashes)} of their own. Rename it, or do not keep it.")
    return pd.concat([pd.DataFrame(kept), table], axis=1), rows.notes


def _far_outside(fitted: Fitted, features: Matrix) -> list[str]:
    like = fitted.preparation
    assert like is not None and like.recipe is not None and fitted.spreads is not None
    reaches = np.ravel(to_dense(abs(features).max(axis=0)))
    far = [
        name
        for name, role, level, reach, spread in zip(like.names, like.recipe.roles, like.levels, reaches, fitted.spreads)
        if role is Role.NUMBER and level is None and reach > FAR * spread > 0
    ]
    return [far_note(far)] if far else []


def _as_given(cells: Array) -> Any:
    """A large file's whole numbers are read as floats, and a key should not gain a decimal point."""
    if cells.dtype.kind == "f" and (np.isnan(cells) | (np.abs(cells) < 2**53) & (cells == np.round(cells))).all():
        return pd.array(cells, dtype="Int64")
    return cells.astype(object) if cells.dtype.kind == "T" else cells


def _weights_after(run: EarlierRun, data: Source, reading: Reading, date_order: str | None) -> tuple[Array, list[str]]:
    encoding, sheet, decimal, _ = reading
    like = run.like()

    def loaded(wants_late: bool) -> Dataset:
        return load_data(
            data,
            "portfolio",
            like=replace(like, seen=replace(like.seen, wants_late=wants_late)),
            encoding=encoding,
            sheet=sheet,
            decimal=decimal,
            date_order=date_order,
            drop_incomplete=bool(run.summary["options"].get("drop_incomplete")),
        )

    market = loaded(wants_late=False)
    if not len(market.features):
        return run.fitted.weights, ["There are no rows after those of the run, so these are its last weights."]
    if built_in_name(run.summary["problem"]) is None:
        raise FtdrlError("The losses of this run are its problem file's, so add new rows with ftdrl run --from.")
    learner = run.learner()
    geometry = learner.geometry
    earlier_rounds = learner.round
    assert market.lineage is not None
    with np.errstate(all="ignore"):
        if market.lineage.arrivals is None:
            for loss in VectorLosses(LinearModel(market).losses(geometry.x), geometry):
                takes_gradient = learner.feedback is Feedback.GRADIENT
                feedback = gradient_at(loss, learner.decision, geometry) if takes_gradient else loss
                learner.update([feedback], rounds=[learner.round + 1])
        rounds = learner.round - earlier_rounds + market.lineage.late
        if market.lineage.late:
            answered = loaded(wants_late=True)
            assert answered.lineage is not None
            losses = VectorLosses(LinearModel(answered).losses(geometry.x), geometry)
            learn_late(learner, LateLabels(losses, answered.lineage), earlier_rounds)
    return learner.decision, [*market.notes, f"Learned from {rounds} more rounds; the run folder is unchanged."]
