"""What the classification and regression problems share: their examples and their geometries."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import ftdrl


def examples(
    task: str,
    *,
    seed: int = 0,
    rounds: int | None = None,
    dim: int | None = None,
    data: Any = None,
    shuffle: bool = False,
    **reading: Any,
) -> ftdrl.Dataset:
    """Rows of `data`, read with the options of `ftdrl.load_data`, or else the paper's synthetic stream."""
    rng = np.random.default_rng(seed)
    if data is None:
        if reading:
            raise ftdrl.FtdrlError(f"The option {next(iter(reading))} is unknown, or needs --data.")
        return _synthetic(task, rng, rounds or 2000, dim or 100)
    if dim is not None:
        raise ftdrl.FtdrlError("The data sets the dimension; leave out --dim, or pick columns with --features.")
    loaded = ftdrl.load_data(data, task, **reading)
    if shuffle and loaded.delays is not None:
        raise ftdrl.FtdrlError("Rows that have their own delays cannot be shuffled.")
    return loaded.take(rng.permutation(loaded.features.shape[0])[:rounds] if shuffle else slice(rounds))


def _synthetic(task: str, rng: np.random.Generator, rounds: int, dim: int) -> ftdrl.Dataset:
    features = rng.uniform(-1, 1, (rounds, dim))
    noise = rng.normal(size=rounds)
    signal = features[:, : dim // 2].sum(axis=1)
    target = np.where(signal >= noise, 1.0, -1.0) if task == "classification" else signal + noise
    names = tuple(f"x{i + 1}" for i in range(dim))
    classes = ("-1", "1") * (task == "classification")
    return ftdrl.Dataset(features, target, None, names, (), classes=classes)


def predictions(features: Any, x: cp.Variable) -> Iterator[cp.Expression]:
    """<b_t, x> for each row, for losses made one by one. A sparse row goes in as a column, which cvxpy stores best."""
    for t in range(features.shape[0]):
        yield x @ features[[t]].T if sp.issparse(features) else features[t] @ x


def make_geometry(name: str, x: cp.Variable, radius: float | None, p: float, floor: float | None) -> ftdrl.Geometry:
    """A floor of None keeps a hundredth of the weight spread evenly, which bounds the entropy's gradient."""
    if name == "entropic":
        return ftdrl.Entropic(x, 0.01 / x.size if floor is None else floor)
    if name not in ("euclidean", "pnorm"):
        raise ftdrl.FtdrlError(f"geometry must be euclidean, entropic or pnorm, not {name!r}.")
    return ftdrl.PNorm(x, p, radius) if name == "pnorm" else ftdrl.Euclidean(x, radius)


def strongly_convex(plain: ftdrl.Problem, gamma: float) -> ftdrl.Problem:
    penalty = gamma * plain.geometry.psi
    stream = plain.stream
    losses = stream + penalty if isinstance(stream, cp.Expression) else [loss + penalty for loss in stream]
    return replace(plain, losses=losses, gamma=gamma)
