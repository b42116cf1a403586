"""`predict`: a run's final model, applied to new rows."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd

from ftdrl.data.dataset import Dataset
from ftdrl.data.formats.detect import Reading, Source
from ftdrl.data.load import load_data, load_features
from ftdrl.exceptions import FtdrlError
from ftdrl.learners.feedback import Feedback, gradient_at
from ftdrl.losses.sequences import VectorLosses
from ftdrl.models.linear import LinearModel
from ftdrl.numerics.arrays import Array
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
) -> pd.DataFrame:
    """Apply the model in a run folder to a file or a DataFrame, whose rows need no target.

    There is a `prediction` for each row, in the target's units or as a label with each class's probability. A
    portfolio has one for each `asset`: its weight to hold next, after any rows of `data` that the run has not seen.
    What had to be guessed, such as an unseen category, is in `attrs["notes"]`. The keywords are those of `load_data`.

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
        weights, notes = (run.fitted.weights, []) if data is None else _weights_after(run, data, reading, date_order)
        table = pd.DataFrame({"asset": run.fitted.names, "prediction": weights})
    elif data is None:
        raise FtdrlError("There are no rows to predict; pass them with --data FILE (data=).")
    else:
        features, notes = load_features(data, run.preparation, reading)
        table = run.fitted.predictions(features)
        if isinstance(data, pd.DataFrame):
            table.index = data.index
    if not run.fitted.weights.any():
        notes.append(
            "The model never left its start, so every row gets the same answer. Run again with --eta adaptive."
        )
    table.attrs["notes"] = notes
    return table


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
