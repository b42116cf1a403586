"""The weights of rows and of classes, as scikit-learn spells them. Its callers expect a ValueError for bad ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ftdrl.numerics.arrays import Array


def checked_weights(sample_weight: Any, count: int) -> Array | None:
    if sample_weight is None:
        return None
    weights = np.asarray(sample_weight, dtype=float)
    if weights.ndim and weights.shape != (count,):
        raise ValueError(f"sample_weight has shape {weights.shape}, and needs one weight for each of {count} rows.")
    return np.broadcast_to(_usable(weights, "sample"), count)


def class_weights(class_weight: Any, labels: list[Any], places: Array, weights: Array | None) -> Array:
    """Return each class's weight. `places` and `weights` are those of the rows."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = np.bincount(places, weights, len(labels))
        return totals.sum() / (len(labels) * np.where(totals > 0, totals, np.inf))
    if not isinstance(class_weight, Mapping):
        raise ValueError(f'class_weight must be "balanced" or a dict from label to weight, not {class_weight!r}.')
    # A fold of a cross-validation may lack a class, so a stray label counts only if some class has no weight.
    strays = [label for label in class_weight if label not in labels]
    if strays and not all(label in class_weight for label in labels):
        raise ValueError(f"class_weight has the label {strays[0]!r}, which is not among the classes, {labels}.")
    return _usable(np.array([class_weight.get(label, 1.0) for label in labels], dtype=float), "class")


def _usable(weights: Array, kind: str) -> Array:
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(f"Each {kind} weight must be finite, and none may be negative.")
    return weights
