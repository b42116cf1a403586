"""A live round, from the numbers to a certified decision, beside river, Vowpal Wabbit and scikit-learn.

Usage: live.py DATA_FOLDER [dense] [clicks] [million] [estimators]. The folder holds access.csv.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import resource
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp
import vowpalwabbit
from river import linear_model
from scipy.special import expit
from sklearn.linear_model import SGDClassifier

import ftdrl

REPEATS = 3
DELAY = 100
Make = Callable[[ftdrl.Geometry], ftdrl.Learner]


class Outcome(NamedTuple):
    """The microseconds of a round, and the mean log loss of the predictions."""

    time: float
    loss: float

    @classmethod
    def of(cls, started: float, scores: list[float], labels: list[float]) -> "Outcome":
        time = 1e6 * (perf_counter() - started) / len(labels)
        return cls(time, float(np.logaddexp(0, -np.multiply(scores, labels)).mean()))

    def __str__(self) -> str:
        return f"{self.time:,.0f} µs, log loss {self.loss:.4f}"


def adaptive(geometry: ftdrl.Geometry) -> ftdrl.Learner:
    return ftdrl.FTDRL(geometry, "adaptive", strict=True)


def pool(geometry: ftdrl.Geometry) -> ftdrl.Learner:
    return ftdrl.Pool(geometry, strict=True)


def played(make: Make, dim: int, rows: list[Any], labels: list[float], delay: int) -> Outcome:
    w, b, a, y = cp.Variable(dim), cp.Variable(), cp.Parameter(dim), cp.Parameter()
    score = ftdrl.Template(a @ w + b, [a])
    loss = ftdrl.Template(cp.logistic(-y * (a @ w + b)), [a, y])
    learner = make(ftdrl.Euclidean([w, b]))
    scores = []
    started = perf_counter()
    for t, row in enumerate(rows, start=1):
        scores.append(learner.value(score(row)))
        due = t - delay
        if due < 0:
            learner.update([])
        else:
            learner.update([loss(rows[due], labels[due])], rounds=[due + 1])
    return Outcome.of(started, scores, labels)


def with_river(rows: list[dict[int, float]], labels: list[float]) -> Outcome:
    model = linear_model.LogisticRegression()
    chances = []
    started = perf_counter()
    for row, label in zip(rows, labels):
        chances.append(model.predict_proba_one(row)[True])
        model.learn_one(row, label > 0)
    return Outcome.of(started, np.log(chances) - np.log1p(-np.array(chances)), labels)


def with_vowpal_wabbit(rows: list[dict[int, float]], labels: list[float]) -> Outcome:
    """Its lines of text are written beforehand, as our dicts are."""
    model = vowpalwabbit.Workspace("--loss_function logistic --quiet -b 22")
    unlabelled = ["| " + " ".join(f"c{column}" for column in row) for row in rows]
    labelled = [f"{label:.0f} {line}" for label, line in zip(labels, unlabelled)]
    scores = []
    started = perf_counter()
    for t, line in enumerate(unlabelled, start=1):
        scores.append(model.predict(line))
        if t >= DELAY:
            model.learn(labelled[t - DELAY])
    return Outcome.of(started, scores, labels)


def side_by_side(title: str, **players: Callable[[], Outcome]) -> None:
    """The repeats are interleaved, and the quickest counts. Ratios are to the first player."""
    runs = [[play() for play in players.values()] for _ in range(REPEATS)]
    best = [min(outcomes) for outcomes in zip(*runs)]
    print(title)
    for name, outcome in zip(players, best):
        print(f"  {name.replace('_', ' ')}: {outcome}, {outcome.time / best[0].time:.2f} times", flush=True)


def dense_rows(count: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((count, dim))
    chances = expit(rows @ rng.standard_normal(dim) / 2 + 0.5)
    return rows, np.where(rng.random(count) < chances, 1.0, -1.0)


def dense(_: Path) -> None:
    table, signs = dense_rows(20_000, 20)
    rows = list(table)
    labels = signs.tolist()
    dicts = [dict(enumerate(row)) for row in table.tolist()]
    side_by_side(
        "Dense logistic, n = 20, 20,000 rounds",
        river=lambda: with_river(dicts, labels),
        adaptive=lambda: played(adaptive, 20, rows, labels, 1),
        pool=lambda: played(pool, 20, rows, labels, 1),
    )


def access_codes(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's nine one-hot columns, and its label."""
    table = pd.read_csv(folder / "access.csv")
    labels = 2.0 * table.pop("ACTION").to_numpy() - 1
    codes = np.column_stack([pd.factorize(table[name])[0] for name in table])
    return codes + np.append(0, np.cumsum(codes.max(axis=0) + 1)[:-1]), labels


def scattered(codes: np.ndarray, dim: int) -> list[dict[int, float]]:
    columns = np.random.default_rng(0).choice(dim, codes.max() + 1, replace=False)
    return [dict.fromkeys(row, 1.0) for row in columns[codes].tolist()]


def clicks(folder: Path) -> None:
    codes, signs = access_codes(folder)
    labels = signs.tolist()
    narrow = scattered(codes, 2**14)
    wide = scattered(codes, 2**22)
    side_by_side(
        f"access.csv, one-hot, delay {DELAY}",
        Vowpal_Wabbit=lambda: with_vowpal_wabbit(narrow, labels),
        adaptive=lambda: played(adaptive, 2**14, narrow, labels, DELAY),
        adaptive_in_four_million_columns=lambda: played(adaptive, 2**22, wide, labels, DELAY),
        pool=lambda: played(pool, 2**14, narrow, labels, DELAY),
    )


def million(folder: Path) -> None:
    """Each column's codes are drawn as often as access.csv has them, and the labels come from a hidden model."""
    rng = np.random.default_rng(0)
    codes = np.column_stack([rng.choice(column, 1_000_000) for column in access_codes(folder)[0].T])
    chances = expit(2.5 + rng.normal(0, 0.5, codes.max() + 1)[codes].sum(axis=1))
    labels = np.where(rng.random(len(codes)) < chances, 1.0, -1.0).tolist()
    rows = scattered(codes, 2**22)
    first = played(adaptive, 2**22, rows[:100_000], labels[:100_000], DELAY)
    whole = played(adaptive, 2**22, rows, labels, DELAY)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"100,000 rows: {first}\nA million: {whole}, {whole.time / first.time:.2f} times")
    print(f"Peak memory of the process, with the rows as dicts: {peak:.2f} GB")
    print(f"Vowpal Wabbit on the million: {with_vowpal_wabbit(rows, labels)}")


def row_by_row(model: Any, rows: Any, labels: np.ndarray) -> Outcome:
    def pairs() -> Iterator[tuple[Any, np.ndarray]]:
        return ((rows[t : t + 1], labels[t : t + 1]) for t in range(len(labels)))

    first, *rest = pairs()
    model.partial_fit(*first, classes=[-1, 1])
    chances = []
    started = perf_counter()
    for row, label in rest:
        chances.append(model.predict_proba(row)[0, 1])
        model.partial_fit(row, label)
    chances = np.clip(chances, 1e-9, 1 - 1e-9)
    return Outcome.of(started, np.log(chances) - np.log1p(-chances), labels[1:])


def estimators(folder: Path) -> None:
    codes, signs = access_codes(folder)
    columns = np.array([list(row) for row in scattered(codes[:5000], 2**20)]).ravel()
    hashed = sp.csr_matrix((np.ones(columns.size), columns, np.arange(0, columns.size + 1, 9)), (5000, 2**20))
    hashed.sort_indices()
    cases = {"dense, n = 20": dense_rows(5000, 20), "access.csv in 2^20 columns": (hashed, signs[:5000])}
    for title, (rows, labels) in cases.items():
        data = (rows, labels.astype(int))
        side_by_side(
            f"predict_proba and partial_fit of one row: {title}",
            SGDClassifier=lambda data=data: row_by_row(
                SGDClassifier("log_loss", learning_rate="constant", eta0=0.02), *data
            ),
            OnlineClassifier=lambda data=data: row_by_row(ftdrl.OnlineClassifier(), *data),
        )


PARTS = {part.__name__: part for part in (million, dense, clicks, estimators)}

if __name__ == "__main__":
    for name in sys.argv[2:] or PARTS:
        PARTS[name](Path(sys.argv[1]))
