"""A linear model of a data set, which lets a run be told in the data's own terms."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from ftdrl.data.dataset import Dataset
from ftdrl.data.messages import TARGET_STANDARDISED
from ftdrl.exceptions import FtdrlError
from ftdrl.models.named_losses import checked_loss, losses_of, require_targets, template_of
from ftdrl.models.scorecard import Aim, Scorecard, judged
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.points import PointTable


@dataclass(frozen=True)
class LinearModel:
    """Scores `data.features @ x`, and their loss. Given to a `Problem`, it gets scores in the report and `predict`.

    Args:
        loss: "logistic" or "hinge" for classes; "squared", "huber", "quantile" or "poisson" for numbers.
            None is the first.
        quantile: the one that the quantile loss aims at.

    >>> model = ftdrl.LinearModel(ftdrl.load_data("diabetes", "regression"), loss="huber")
    >>> x = cp.Variable(model.shape, nonneg=True)
    >>> ftdrl.Problem(ftdrl.Euclidean(x), model.losses(x), model=model)
    Problem(Euclidean(n=11, constrained), 442 losses)
    """

    data: Dataset
    loss: str | None = None
    quantile: float = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.data, Dataset):
            raise FtdrlError(f"A LinearModel takes a Dataset, as load_data gives, not {type(self.data).__name__}.")
        if not self.data.features.shape[0]:
            raise FtdrlError(" ".join(["There are no new rows to play, and no new labels.", *self.data.notes[-1:]]))
        object.__setattr__(self, "loss", checked_loss(self.task, self.loss, self.quantile))

    @property
    def task(self) -> str:
        """ "classification", "regression" or "portfolio"."""
        return "portfolio" if self.data.target is None else "classification" if self.data.classes else "regression"

    @property
    def shape(self) -> tuple[int, ...]:
        """That of x: a row for each feature and, with more than two classes, a column for each."""
        width = self.data.features.shape[1]
        classes = len(self.data.classes)
        return (width, classes) if classes > 2 else (width,)

    @property
    def targets(self) -> Array:
        """What the scores are held against. Counts are never rescaled."""
        data = self.data
        if data.target is None:
            return np.zeros(data.features.shape[0])
        return data.outcomes if self.loss == "poisson" and data.outcomes is not None else data.target

    def losses(self, x: cp.Expression) -> cp.Expression:
        """A vector with each round's loss. That of a row with no target is zero."""
        features = self.data.features
        targets = self.targets
        loss = str(self.loss)
        require_targets(loss, targets)
        is_known = ~np.isnan(targets)
        if type(x) is cp.Variable and x.shape == features.shape[1:] and is_known.all():
            columns = [features] if self.task == "portfolio" else [features, targets]
            return template_of(self.task, loss, self.quantile, x).over(*columns)
        losses = losses_of(self.task, loss, features @ x, np.nan_to_num(targets), self.quantile)
        return losses if is_known.all() else cp.multiply(1.0 * is_known, losses)

    def evaluate(self, decisions: Array | PointTable, comparator: Array) -> dict[str, tuple[float, float, float]]:
        """Each score, such as "RMSE", for a run's decisions, a trivial baseline, and its comparator."""
        return {score.measure: score[1:] for score in scorecard_of(self, decisions, comparator).scores}

    def scores(self, points: Array | PointTable) -> Array:
        """Of each row: at one flat point, or at its own of many."""
        features = self.data.features
        tail = self.shape[1:]
        if not isinstance(points, PointTable):
            if points.ndim == 1:
                return features @ points.reshape(self.shape)
            points = PointTable(points.reshape(len(points), -1), np.arange(len(points)))
        return points.products(features, math.prod(tail)).reshape(-1, *tail)


def notes_for(model: LinearModel, notes: tuple[str, ...]) -> tuple[str, ...]:
    """Leave out the note on a rescaled target, if the model learns the counts as they are."""
    return tuple(note for note in notes if model.loss != "poisson" or not note.startswith(TARGET_STANDARDISED))


@np.errstate(all="ignore")
def scorecard_of(model: LinearModel, decisions: Array | PointTable, comparator: Array) -> Scorecard:
    """Each row is scored by the decision in force before its target was known."""
    aim = Aim(model.data, model.task, str(model.loss), model.quantile, model.targets)
    return judged(aim, model.scores(decisions), model.scores(comparator))
