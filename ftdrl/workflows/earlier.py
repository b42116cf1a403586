"""An earlier run's folder, as something to predict with or to go on from."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ftdrl.data.preparation import Preparation
from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.history.history import History
from ftdrl.learners import Doubling, Learner
from ftdrl.learners.leader import Leader
from ftdrl.learners.saving import load_learner
from ftdrl.learners.widening import widened
from ftdrl.models.fitted import Fitted
from ftdrl.runs.run_folder import LEARNER, read_model
from ftdrl.workflows.fit_problem import fit_learner
from ftdrl.workflows.late_labels import pending_decisions
from ftdrl.workflows.problems import data_digest


@dataclass(frozen=True)
class EarlierRun:
    folder: Path
    summary: dict[str, Any]
    fitted: Fitted
    preparation: Preparation

    @classmethod
    def of(cls, folder: str | os.PathLike[str]) -> "EarlierRun":
        summary, fitted = read_model(Path(folder))
        if fitted is None or fitted.preparation is None:
            reason = (
                "was made before runs kept their model"
                if summary["format_version"] == 1
                else "was not on a data file, or its Problem has no model="
            )
            raise FtdrlError(
                f"The run in {folder} {reason}, so it cannot take new rows. "
                "Make one with: ftdrl fit FILE --target COLUMN"
            )
        return cls(Path(folder), summary, fitted, fitted.preparation)

    def learner(self, variables: Any = None) -> Learner:
        learner = load_learner(self.folder / LEARNER, variables=variables)
        if learner.decision.tolist() != self.fitted.weights.ravel().tolist():
            raise FtdrlError(f"The run in {self.folder} is damaged: its {LEARNER} is another run's.")
        if isinstance(learner, Doubling):
            raise FtdrlError("A run under the doubling trick cannot take new rows; use --eta adaptive.")
        return learner

    def learner_for(self, geometry: Geometry) -> Learner:
        if self.preparation.recipe is None:
            return self.learner(geometry.x)
        return with_new_features(self.learner(), geometry)

    def like(self) -> Preparation:
        """Its preparation, for reading a later export. Of a folder with no log, the learner tells what is awaited."""
        seen = self.preparation.seen
        if not seen.tail or seen.awaited is not None:
            return self.preparation
        first = self.summary["learner"].get("earlier_rounds", 0) + 1
        last = first + self.summary["rounds"] - 1
        options = self.summary["options"]
        # After either of these, a row's place in the file does not tell its round.
        is_in_place = not (options.get("shuffle") or options.get("drop_incomplete"))
        pending = pending_decisions(self.learner()) if is_in_place else {}
        awaited = [[last - played, played] for played in pending if first <= played <= last]
        return replace(self.preparation, seen=replace(seen, awaited=awaited))

    @property
    def reference(self) -> dict[str, Any]:
        """What a later run keeps of it."""
        return {"folder": os.path.abspath(self.folder), "learner_sha256": data_digest(self.folder / LEARNER)}


def with_new_features(learner: Learner, geometry: Geometry) -> Learner:
    """Move a learner of `fit` to a geometry that has more features. They go before the intercept, which stays last."""
    old = learner.geometry
    if old.dim >= geometry.dim:
        return learner
    places = np.arange(old.dim)
    places[-math.prod(old.x.shape[1:]) :] += geometry.dim - old.dim
    return widened(learner, fit_learner(geometry, has_window=isinstance(learner, Leader)), places)


def learner_of_earlier_run(reference: dict[str, Any] | None) -> Learner | None:
    """Return None if there was no earlier run, or if its learner is not as the later run found it."""
    path = Path(reference["folder"]) / LEARNER if reference else None
    if path is None or reference is None or data_digest(path) != reference["learner_sha256"]:
        return None
    return load_learner(path)


def history_of(learner: Learner | None) -> History | None:
    """Return a leader's history, weighted as in its last round."""
    return (
        learner._state.algorithm.buffered.written_out().in_true_units(learner.round)
        if isinstance(learner, Leader)
        else None
    )
