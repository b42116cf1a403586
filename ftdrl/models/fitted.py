"""A run's final model, as plain data: what `predict` applies, and what the report shows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ftdrl.data.preparation import Preparation
from ftdrl.models.linear import LinearModel, scorecard_of
from ftdrl.models.named_losses import checked_loss, likeliest, probabilities
from ftdrl.models.scorecard import Scorecard
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.points import PointTable


@dataclass(frozen=True, eq=False)
class Fitted:
    """`weights` are the final decision, in the shape of x. `preparation` is None for data that came from no file.

    In a run that went on from another, `prepared_like` is the preparation that that one left.
    """

    task: str
    loss: str
    quantile: float
    names: list[str]
    classes: list[str]
    weights: Array
    scorecard: Scorecard
    preparation: Preparation | None
    prepared_like: Preparation | None = None

    @classmethod
    def of(cls, model: LinearModel, decisions: PointTable, comparator: Array, final: Array) -> "Fitted":
        data = model.data
        preparation = model.data.preparation
        names = list(map(str, data.names))
        scorecard = scorecard_of(model, decisions, comparator)
        weights = final.reshape(model.shape) + 0.0
        return cls(
            model.task, str(model.loss), model.quantile, names, list(data.classes), weights, scorecard, preparation
        )

    def to_document(self) -> dict[str, Any]:
        preparations = {name: own and own.to_document() for name, own in self._preparations().items()}
        return vars(self) | {"scorecard": self.scorecard._asdict()} | preparations

    def _preparations(self) -> dict[str, Preparation | None]:
        return {"preparation": self.preparation, "prepared_like": self.prepared_like}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Fitted":
        names = document["names"]
        classes = document["classes"]
        shape = (len(names), len(classes)) if len(classes) > 2 else (len(names),)
        preparations = (
            document[key] and Preparation.from_document(document[key]) for key in ("preparation", "prepared_like")
        )
        return cls(
            document["task"],
            checked_loss(document["task"], document["loss"], document["quantile"]),
            document["quantile"],
            names,
            classes,
            np.array(document["weights"], dtype=float).reshape(shape),
            Scorecard.from_document(document["scorecard"]),
            *preparations,
        )

    @property
    def _target_units(self) -> tuple[float, float]:
        if self.preparation is None or self.loss == "poisson":
            return 0.0, 1.0
        return self.preparation.target_centre, self.preparation.target_scale

    @property
    def has_intercept(self) -> bool:
        """Whether the last of `coefficients` is one. Centring makes one even where none was learned."""
        own = self.preparation
        return (
            own is not None
            and self.task != "portfolio"
            and bool(own.intercept or any(own.centres) or own.target_centre)
        )

    def coefficients(self) -> pd.DataFrame:
        """In the data's own units: a row for each feature, and a column for each of more than two classes."""
        table = pd.DataFrame(
            self.weights.reshape(len(self.names), -1),
            self.names,
            self.classes if self.weights.ndim > 1 else ["coefficient"],
        )
        own = self.preparation
        (centre, scale) = self._target_units
        if own is None or self.task == "portfolio":
            return table
        slopes = table.iloc[: len(own.names)].div(own.scales, axis=0) * scale
        intercept = centre + scale * table.iloc[len(own.names) :].sum() - np.array(own.centres) @ slopes
        name = self.names[-1] if own.intercept else "intercept (from centring)"
        return pd.concat([slopes, intercept.to_frame(name).T]) if self.has_intercept else slopes

    def by_influence(self) -> pd.DataFrame:
        """The coefficients, those first whose scaled features move the scores most. Any intercept stays last."""
        table = self.coefficients()
        count = len(table) - self.has_intercept
        sizes = np.abs(self.weights.reshape(len(self.names), -1)).max(axis=1)[:count]
        return table.iloc[[*np.argsort(-sizes, kind="stable"), *range(count, len(table))]]

    def predictions(self, features: Any) -> pd.DataFrame:
        scores = features @ self.weights
        if self.task == "regression":
            centre, scale = self._target_units
            with np.errstate(over="ignore"):
                return pd.DataFrame(
                    {"prediction": np.exp(scores) if self.loss == "poisson" else centre + scale * scores}
                )
        table = {"prediction": np.array(self.classes, dtype=object)[likeliest(scores)]}
        if self.loss == "logistic":
            table |= {f"probability of {name}": column for name, column in zip(self.classes, probabilities(scores).T)}
        return pd.DataFrame(table)
