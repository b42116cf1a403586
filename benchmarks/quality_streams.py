"""The streams on which the quality of decisions is measured."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from river import datasets
from scipy.signal import lfilter
from scipy.stats import zscore
from sklearn.datasets import load_digits
from statsmodels.datasets import co2, elec_equip, elnino, macrodata, sunspots

import ftdrl

MAX_DELAYS = (1, 10, 100)
# A stream in time order is cut to its first rows.
ORDERED_ROWS = 4000
HOURS_A_DAY = 24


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


def _standardised(features: pd.DataFrame, target: pd.Series, task: str) -> Stream:
    rows = features.to_numpy(float)[:ORDERED_ROWS]
    rows = zscore(rows[:, np.ptp(rows, axis=0) > 0])
    values = target.to_numpy(float)[:ORDERED_ROWS]
    targets = np.where(values > 0, 1.0, -1.0) if task == "classification" else zscore(values)
    return Stream(np.column_stack([rows, np.ones(len(rows))]), targets, task)


def _by_last_column(table: pd.DataFrame, task: str) -> Stream:
    return _standardised(table.iloc[:, :-1], table.iloc[:, -1], task)


def _oil_temperature(path: Path) -> Stream:
    """A transformer's temperature follows from its loads, the hour, and its temperature a day before."""
    table = pd.read_csv(path)
    angle = 2 * np.pi * pd.to_datetime(table.pop("date")).dt.hour / HOURS_A_DAY
    temperature = table.pop("OT")
    features = table.assign(day_before=temperature.shift(HOURS_A_DAY), sine=np.sin(angle), cosine=np.cos(angle))
    return _standardised(features.iloc[HOURS_A_DAY:], temperature.iloc[HOURS_A_DAY:], "regression")


def _autoregression(series: pd.Series, delay: int, lags: int) -> Stream:
    """The features are the latest values of the series that are known under this delay."""
    series = series.interpolate()
    features = pd.DataFrame({lag: series.shift(delay + lag) for lag in range(lags)})
    first = delay + lags
    return _standardised(features.iloc[first:], series.iloc[first:], "regression")


def ordered_streams(folder: Path) -> dict[tuple[str, int], Stream]:
    """Streams in the order recorded, by name and constant delay. `folder` holds the public data."""
    prices = pd.read_csv(folder / "elec.csv")
    electricity = _standardised(prices.iloc[:, :3], prices["class"], "classification")
    approval = _by_last_column(_frame(datasets.TrumpApproval()), "regression")
    # Every eighth row is kept, so that the rows played span the generator's abrupt changes.
    sea = pd.read_csv(folder / "sea_stream.csv").iloc[::8]
    return {
        ("electricity", 1): electricity,
        ("electricity", 48): electricity,
        ("weather", 7): _by_last_column(pd.read_csv(folder / "weather.csv"), "classification"),
        ("SEA", 10): _by_last_column(sea, "classification"),
        ("ETTh1", HOURS_A_DAY): _oil_temperature(folder / "ETTh1.csv"),
        ("ETTh2", HOURS_A_DAY): _oil_temperature(folder / "ETTh2.csv"),
        ("TrumpApproval", 1): approval,
        ("TrumpApproval", 10): approval,
        ("WaterFlow", 6): _autoregression(_frame(datasets.WaterFlow())["target"], delay=6, lags=3),
        ("CO2", 4): _autoregression(co2.load_pandas().data["co2"], delay=4, lags=4),
        ("Phishing", 10): _by_last_column(_frame(datasets.Phishing()), "classification"),
    }


def _traffic(path: Path) -> Stream:
    """An hour's traffic follows from the weather, the time of day, and the traffic a day before."""
    table = pd.read_csv(path)
    angle = 2 * np.pi * pd.to_datetime(table["date_time"]).dt.hour / HOURS_A_DAY
    volume = table["traffic_volume"]
    features = table[["temp", "clouds_all"]].assign(
        day_before=volume.shift(HOURS_A_DAY), sine=np.sin(angle), cosine=np.cos(angle)
    )
    return _standardised(features.iloc[HOURS_A_DAY:], volume.iloc[HOURS_A_DAY:], "regression")


def _simulated(task: str, change: str, seed: int, rounds: int = 3000, dim: int = 6) -> Stream:
    """Features and noise are autocorrelated. The coefficients are steady, wander, or jump every 750 rounds."""
    rng = np.random.default_rng(seed)

    def autocorrelated(memory: float, *shape: int) -> np.ndarray:
        return zscore(lfilter([1.0], [1.0, -memory], rng.normal(size=(rounds, *shape)), axis=0))

    features = autocorrelated(0.95, dim)
    coefficients = {
        "steady": rng.normal(size=dim),
        "wandering": autocorrelated(0.999, dim),
        "jumping": np.repeat(rng.normal(size=(4, dim)), rounds // 4, axis=0),
    }[change]
    target = (features * coefficients).sum(axis=1) + autocorrelated(0.8)
    return _standardised(pd.DataFrame(features), pd.Series(target), task)


def held_back_streams(folder: Path) -> dict[tuple[str, int], Stream]:
    """Streams in time order on which nothing was tuned, by name and constant delay."""
    economy = macrodata.load_pandas().data
    indicators = economy[["infl", "unemp", "tbilrate", "realint"]]
    sea_temperatures = pd.Series(elnino.load_pandas().data.drop(columns="YEAR").to_numpy().ravel())
    chicks = _frame(datasets.ChickWeights())
    return {
        ("traffic", HOURS_A_DAY): _traffic(folder / "traffic.csv"),
        ("traffic, from its past", 3): _autoregression(pd.read_csv(folder / "traffic.csv")["traffic_volume"], 3, 4),
        ("sunspots", 2): _autoregression(sunspots.load_pandas().data["SUNACTIVITY"], delay=2, lags=4),
        ("El Nino", 3): _autoregression(sea_temperatures, delay=3, lags=12),
        ("electrical equipment", 3): _autoregression(elec_equip.load_pandas().data.iloc[:, 0], delay=3, lags=12),
        ("inflation", 4): _standardised(indicators.shift(4).iloc[4:], economy["infl"].iloc[4:], "regression"),
        ("AirlinePassengers", 1): _autoregression(_frame(datasets.AirlinePassengers())["target"], delay=1, lags=12),
        ("ChickWeights", 10): _by_last_column(chicks, "regression"),
        ("S&P 500", 1): _by_last_column(_frame(datasets.SP500Stocks()).select_dtypes("number"), "regression"),
        ("Shuttle", 20): _by_last_column(_frame(datasets.Shuttle().take(ORDERED_ROWS)), "classification"),
        ("simulated, steady", 30): _simulated("regression", "steady", 1),
        ("simulated, wandering", 10): _simulated("regression", "wandering", 2),
        ("simulated classes, wandering", 50): _simulated("classification", "wandering", 3),
        ("simulated classes, jumping", 10): _simulated("classification", "jumping", 4),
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
