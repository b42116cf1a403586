"""The streams on which the quality of decisions is measured."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from river import datasets
from sklearn.datasets import load_digits

import ftdrl

MAX_DELAYS = (1, 10, 100)


@dataclass(frozen=True)
class Stream:
    """Standardised rows that end in an intercept, with labels of -1 and +1 or a standardised target."""

    features: np.ndarray
    targets: np.ndarray
    task: str

    def __len__(self) -> int:
        return len(self.targets)

    def mean_loss(self, scores: np.ndarray) -> float:
        if self.task == "classification":
            return float(np.logaddexp(0, -self.targets * scores).mean())
        return float(np.square(scores - self.targets).mean() / 2)


@dataclass(frozen=True)
class Ensemble:
    """Forecasts (rounds x places x models) to be mixed on the simplex, and the truth (rounds x places)."""

    forecasts: np.ndarray
    truth: np.ndarray

    def __len__(self) -> int:
        return len(self.truth)

    def loss(self, k: int, weights: np.ndarray) -> float:
        return float(np.sqrt(np.square(self.forecasts[k] @ weights - self.truth[k]).mean()))

    def gradient(self, k: int, weights: np.ndarray) -> np.ndarray:
        errors = self.forecasts[k] @ weights - self.truth[k]
        return errors @ self.forecasts[k] / (errors.size * self.loss(k, weights))


def _load(source: Any, task: str, **options: Any) -> Stream:
    data = ftdrl.load_data(source, task, **options)
    return Stream(np.asarray(data.features), np.asarray(data.target), task)


def _frame(dataset: Any) -> pd.DataFrame:
    return pd.DataFrame([{**row, "target": float(target)} for row, target in dataset])


def streams(folder: Path) -> dict[str, Stream]:
    """The nine real streams, each in its own order. `folder` holds the public data."""
    pixels, digit = load_digits(return_X_y=True, as_frame=True)
    # The other columns of a trip include its total, which gives the fare away.
    trips = {"target": "fare", "features": "distance,passengers", "time_column": "pickup"}
    return {
        "breast_cancer": _load("breast_cancer", "classification"),
        "digits": _load(pixels.assign(even=1 - digit % 2), "classification"),
        "german": _load(folder / "german.numer", "classification"),
        "diabetes": _load("diabetes", "regression"),
        "triazines": _load(folder / "triazines.arff", "regression"),
        "taxis": _load(folder / "taxis.csv", "regression", **trips),
        "Phishing": _load(_frame(datasets.Phishing()), "classification"),
        "Bananas": _load(_frame(datasets.Bananas()), "classification"),
        "TrumpApproval": _load(_frame(datasets.TrumpApproval()), "regression"),
    }


def ensemble(drifting: bool, rounds: int = 1000, models: int = 10, places: int = 100, seed: int = 0) -> Ensemble:
    """Flaspohler et al. (2021) in miniature: each model sees the truth through noise of its own size."""
    rng = np.random.default_rng(seed)
    noise = np.tile(rng.uniform(0.5, 2, models), (rounds, 1))
    truth = rng.normal(size=(rounds, places))
    errors = rng.normal(size=(rounds, places, models))
    if drifting:
        # The same range of skills, but the models take turns to be best, twice over.
        phase = 2 * np.arange(rounds)[:, None] / rounds + rng.random(models)
        noise = 2 ** np.sin(2 * np.pi * phase)
    return Ensemble(truth[:, :, None] + noise[:, None, :] * errors, truth)
