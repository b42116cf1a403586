"""A run's final model, as plain data: what `predict` applies, and what the report shows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ftdrl.data.preparation import Preparation
from ftdrl.models.linear import LinearModel, scorecard_of
from ftdrl.models.named_losses import checked_loss, likeliest, probabilities
from ftdrl.models.scorecard import Scorecard
from ftdrl.numerics.arrays import Array, Matrix
from ftdrl.numerics.points import PointTable


@dataclass(frozen=True, eq=False)
class Fitted:
    """`weights` are the final decision, in the shape of x. `preparation` is None for data that came from no file.

    In a run that went on from another, `prepared_like` is the preparation that that one left. After `fit`,
    `rows` has what was predicted for each row before its outcome was known, and `spreads` has each
    feature's standard deviation.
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
    spreads: list[float] | None = None
    rows: pd.DataFrame | None = None

    @classmethod
    def of(cls, model: LinearModel, decisions: PointTable, comparator: Array, final: Array) -> "Fitted":
        data = model.data
        preparation = model.data.preparation
        names = list(map(str, data.names))
        scorecard = scorecard_of(model, decisions, comparator)
        weights = final.reshape(model.shape) + 0.0
        fitted = cls(
            model.task, str(model.loss), model.quantile, names, list(data.classes), weights, scorecard, preparation
        )
        if data.backdrop is None:
            return fitted
        return replace(fitted, spreads=_deviations(data.features).tolist(), rows=fitted._of_each_row(model, decisions))

    def _of_each_row(self, model: LinearModel, decisions: PointTable) -> pd.DataFrame:
        backdrop = model.data.backdrop
        assert backdrop is not None
        table = self._from_scores(model.scores(decisions))
        if self.classes:
            labels = np.array([*self.classes, None], dtype=object)
            places = model.targets if len(self.classes) > 2 else (model.targets + 1) / 2
            outcomes, lasts = (labels[np.nan_to_num(each, nan=-1).astype(int)] for each in (places, backdrop.lasts))
            baselines = {f"running share of {name}": shares for name, shares in zip(self.classes, backdrop.means.T)}
        else:
            outcomes, lasts = model.data.outcomes, backdrop.lasts
            baselines = {"running quantile" if self.loss == "quantile" else "running mean": backdrop.means}
            table["prediction"] = table["prediction"].where(~np.isnan(backdrop.means))
        head = pd.DataFrame({"row": backdrop.rows + 1, "round": np.arange(1, len(table) + 1), "outcome": outcomes})
        table = pd.concat([head, table, pd.DataFrame(baselines | {"last known": lasts})], axis=1)
        if backdrop.corrects is not None:
            table = table[~backdrop.corrects]
        return table.sort_values("row", ignore_index=True)

    def to_document(self) -> dict[str, Any]:
        preparations = {name: own and own.to_document() for name, own in self._preparations().items()}
        stored = {name: value for name, value in vars(self).items() if name != "rows"}
        if self.spreads is None:
            del stored["spreads"]
        return stored | {"scorecard": self.scorecard.to_document()} | preparations

    def _preparations(self) -> dict[str, Preparation | None]:
        return {"preparation": self.preparation, "prepared_like": self.prepared_like}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Fitted":
        names = document["names"]
        classes = document["classes"]
        shape = (len(names), len(classes)) if len(classes) > 2 else (len(names),)
        preparation, prepared_like = (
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
            preparation,
            prepared_like,
            spreads=document.get("spreads"),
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

    def effects(self) -> Array:
        """Return how far each feature usually moves each score. Without `spreads`, the features are alike in size."""
        return self.weights.reshape(len(self.names), -1) * (
            1.0 if self.spreads is None else np.array(self.spreads)[:, None]
        )

    def by_influence(self) -> pd.DataFrame:
        """The coefficients, those first whose scaled features move the scores most. Any intercept stays last."""
        table = self.coefficients()
        count = len(table) - self.has_intercept
        sizes = np.abs(self.effects()).max(axis=1)[:count]
        return table.iloc[[*np.argsort(-sizes, kind="stable"), *range(count, len(table))]]

    def predictions(self, features: Any) -> pd.DataFrame:
        return self._from_scores(features @ self.weights)

    def _from_scores(self, scores: Array) -> pd.DataFrame:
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


def _deviations(features: Matrix) -> Array:
    if type(features) is np.ndarray:
        return features.std(axis=0)
    return np.sqrt(np.maximum(features.power(2).mean(axis=0) - features.mean(axis=0) ** 2, 0.0))
