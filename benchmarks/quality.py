"""How good the pool's and the adaptive rate's decisions are:  python benchmarks/quality.py DATA_FOLDER [CASE ...]

It needs the benchmark extra, and a folder with the data files that docs/quality.md lists.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import quality_streams
from joblib import Parallel, delayed
from models import MODELS
from quality_rivals import ENSEMBLE_RIVALS, RIVALS
from quality_streams import MAX_DELAYS, Stream
from scipy.stats import gmean
from streams import schedule

import ftdrl
from ftdrl.losses.reader import read_loss

# The estimators learn so many rows at a time, and units are tried on the first so many rows of each stream.
BLOCK = 10
UNITS_ROWS = 400
# The constant rates are solved to this share of a typical round's loss, so that only the rate is compared.
ACCURACY = 1e-4


def mean_loss(learner: ftdrl.Learner, losses: Sequence[Any], delays: np.ndarray) -> float:
    """Of a live loop with time stamps, on losses that have been read already. Every step must be certified."""
    total, learner.strict = 0.0, True
    for loss, arrived in zip(losses, schedule(delays)):
        with np.errstate(all="ignore"):
            total += loss.value(learner.decision, learner.geometry.potential)
        learner.update([losses[k] for k in arrived], rounds=[k + 1 for k in arrived])
    return total / len(losses)


def least_over_rates(cost: Callable[[float], float], guess: float) -> float:
    """Walks downhill from the guess, by factors of 4, then 2, then the square root of 2, within 2^12 of it."""
    at, power = cache(lambda power: cost(guess * 2.0**power)), 0.0
    for stride in (2.0, 1.0, 0.5):
        while abs(power) < 12:
            best = min((power - stride, power + stride), key=at)
            if not at(best) < at(power) - 1e-5 * abs(at(power)):
                break
            power = best
    return at(power)


def as_losses(stream: Stream, radius: float | None = None, scale: float = 1.0) -> tuple[ftdrl.Geometry, list[Any]]:
    x = cp.Variable(stream.features.shape[1])
    geometry, pairs = ftdrl.Euclidean(x, radius), zip(stream.features, stream.targets)
    if stream.task == "classification":
        return geometry, [read_loss(scale * cp.logistic(-y * a @ x), geometry) for a, y in pairs]
    return geometry, [read_loss(scale / 2 * cp.square(a @ x - y), geometry) for a, y in pairs]


def adaptive(
    stream: Stream, delays: np.ndarray, radius: float | None = None, scale: float = 1.0, **options: Any
) -> float:
    geometry, losses = as_losses(stream, radius, scale)
    return mean_loss(ftdrl.FTDRL(geometry, "adaptive", **options), losses, delays) / scale


def pooled(stream: Stream, delays: np.ndarray) -> float:
    geometry, losses = as_losses(stream)
    return mean_loss(ftdrl.Pool(geometry), losses, delays)


def _stream_row(stream: Stream, max_delay: int) -> list[float]:
    delays, (geometry, losses) = ftdrl.delays.uniform(len(stream), max_delay), as_losses(stream)
    ours = mean_loss(learner := ftdrl.FTDRL(geometry, "adaptive"), losses, delays)
    rate = learner.last_step.eta
    best = least_over_rates(lambda eta: mean_loss(ftdrl.FTDRL(geometry, eta, ACCURACY * ours), losses, delays), rate)
    return [pooled(stream, delays), ours, best, *(rival(stream, delays) for rival in RIVALS.values())]


def _for_each(folder: Path, row: Callable[[Stream, int], list[float]]) -> dict[tuple[str, int], list[float]]:
    cases = {(name, d): stream for name, stream in quality_streams.streams(folder).items() for d in MAX_DELAYS}
    return dict(zip(cases, Parallel(-1)(delayed(row)(stream, d) for (_, d), stream in cases.items())))


def streams(folder: Path) -> Iterator[Sequence[Any]]:
    rows = _for_each(folder, _stream_row)
    yield "Stream", "Largest delay", "Pool", "Adaptive", "Best constant eta", *RIVALS
    yield from ((*case, *(f"{value:.4f}" for value in row)) for case, row in rows.items())
    table = np.array(list(rows.values()))
    yield "Against Vowpal Wabbit", "geometric mean", *(f"{value:.3f}" for value in gmean(table / table[:, [3]]))
    yield "Lower than Vowpal Wabbit", f"of {len(table)}", *(table < table[:, [3]]).sum(axis=0)
    yield "Against the best constant", "geometric mean", *(f"{value:.3f}" for value in gmean(table / table[:, [2]]))
    yield "Against the best constant", "worst", *(f"{value:.3f}" for value in (table / table[:, [2]]).max(axis=0))


def _ordered_row(stream: Stream, delay: int) -> list[float]:
    delays = np.full(len(stream), delay)
    rivals = [rival(stream, delays) for rival in RIVALS.values()]
    return [pooled(stream, delays), adaptive(stream, delays), *rivals, stream.mean_loss(np.zeros(len(stream)))]


def ordered(folder: Path) -> Iterator[Sequence[Any]]:
    return _in_time_order(quality_streams.ordered_streams(folder))


def held_back(folder: Path) -> Iterator[Sequence[Any]]:
    return _in_time_order(quality_streams.held_back_streams(folder))


def _in_time_order(cases: dict[tuple[str, int], Stream]) -> Iterator[Sequence[Any]]:
    rows = Parallel(-1)(delayed(_ordered_row)(stream, delay) for (_, delay), stream in cases.items())
    learners = ["Pool", "Adaptive", *RIVALS, "Never moving"]
    yield "Stream", "Delay", *learners
    for case, row in zip(cases, rows):
        yield *case, *(f"{value:#.4g}" for value in row)
    table = np.array(rows)
    ratios = table / table[:, [learners.index("Vowpal Wabbit")]]
    yield "Against Vowpal Wabbit", "geometric mean", *(f"{value:.3f}" for value in gmean(ratios))
    yield "Against Vowpal Wabbit", "worst", *(f"{value:.3f}" for value in ratios.max(axis=0))
    yield "Lower than Vowpal Wabbit", f"of {len(table)}", *(ratios < 1).sum(axis=0)
    yield "Against never moving", "worst", *(f"{value:.3f}" for value in (table / table[:, [-1]]).max(axis=0))


def _estimator_loss(stream: Stream, shift: float = 0.0) -> float:
    """Each block of rows is predicted before it is learned. The first block is not scored."""
    is_classes = stream.task == "classification"
    model = ftdrl.OnlineClassifier() if is_classes else ftdrl.OnlineRegressor()
    features, scores = stream.features[:, :-1], []
    for start in range(0, len(stream), BLOCK):
        block = slice(start, start + BLOCK)
        if start:
            scores += list(
                model.decision_function(features[block]) if is_classes else model.predict(features[block]) - shift
            )
        model.partial_fit(
            features[block], stream.targets[block] + shift, **({"classes": [-1, 1]} if is_classes else {})
        )
    return replace(stream, targets=stream.targets[BLOCK:]).mean_loss(np.array(scores))


def _units_row(stream: Stream, delay: int) -> list[list[float]]:
    stream = replace(stream, features=stream.features[:UNITS_ROWS], targets=stream.targets[:UNITS_ROWS])
    delays, columns = np.full(len(stream), delay), np.arange(stream.features.shape[1])
    rescaled = [
        replace(stream, features=stream.features * np.where(columns == column, factor, 1.0))
        for column in columns[:-1][:3]
        for factor in (1e-4, 1e-2, 1e2, 1e4)
    ]
    of_pool, of_estimator = pooled(stream, delays), _estimator_loss(stream)
    return [
        [pooled(each, delays) / of_pool for each in rescaled],
        [_estimator_loss(each) / of_estimator for each in rescaled],
        [_estimator_loss(stream, 1e6) / of_estimator] if stream.task == "regression" else [],
    ]


def units(folder: Path) -> Iterator[Sequence[Any]]:
    cases = quality_streams.ordered_streams(folder)
    rows = Parallel(-1)(delayed(_units_row)(stream, delay) for (_, delay), stream in cases.items())
    yield "Mean loss, against that in the usual units", "Cases", "Least", "Most"
    names = ("Pool, one feature rescaled", "Estimator, one feature rescaled", "Estimator, 1e6 added to the target")
    for name, parts in zip(names, zip(*rows)):
        ratios = np.concatenate(parts)
        yield name, ratios.size, f"{ratios.min():.3f}", f"{ratios.max():.3f}"


_VARIANTS: dict[str, dict[str, float]] = {
    "Radius 5": {"radius": 5},
    "Radius 50": {"radius": 50},
    "Loss x 1e-3": {"scale": 1e-3},
    "Loss x 1e3": {"scale": 1e3},
}


def _invariance_row(stream: Stream, max_delay: int) -> list[float]:
    delays = ftdrl.delays.uniform(len(stream), max_delay)
    plain = adaptive(stream, delays)
    return [adaptive(stream, delays, **variant) / plain for variant in _VARIANTS.values()]


def invariance(folder: Path) -> Iterator[Sequence[Any]]:
    table = np.array(list(_for_each(folder, _invariance_row).values()))
    yield "Against no radius and the plain loss", *_VARIANTS
    for name, figures in {
        "Geometric mean": gmean(table),
        "Least": table.min(axis=0),
        "Most": table.max(axis=0),
    }.items():
        yield name, *(f"{value:.3f}" for value in figures)


def _ensemble_row(drifting: bool, max_delay: int) -> Sequence[Any]:
    stream = quality_streams.ensemble(drifting)
    delays, weights = ftdrl.delays.uniform(len(stream), max_delay), cp.Variable(stream.forecasts.shape[2])
    geometry = ftdrl.Entropic(weights)
    errors = (
        cp.norm(models @ weights - truth) / math.sqrt(truth.size)
        for models, truth in zip(stream.forecasts, stream.truth)
    )
    losses = [read_loss(error, geometry) for error in errors]
    ours = [mean_loss(learner, losses, delays) for learner in (ftdrl.Pool(geometry), ftdrl.FTDRL(geometry, "adaptive"))]
    rivals = [rival(stream, delays) for rival in ENSEMBLE_RIVALS.values()]
    return "Drifting" if drifting else "Steady", max_delay, *(f"{value:.4f}" for value in ours + rivals)


def ensemble(folder: Path) -> Iterator[Sequence[Any]]:
    yield "Skills", "Largest delay", "Pool", "Adaptive", *ENSEMBLE_RIVALS
    yield from Parallel(-1)(delayed(_ensemble_row)(drifting, d) for drifting in (False, True) for d in MAX_DELAYS)


def _model_row(name: str) -> Sequence[Any]:
    model, delays = MODELS[name](400), ftdrl.delays.uniform(400, 10)
    geometry = ftdrl.Euclidean(model.variables, constraints=model.constraints)
    with np.errstate(all="ignore"):
        losses = [read_loss(loss, geometry) for loss in model.losses]
    result = ftdrl.run(ftdrl.FTDRL(geometry, "adaptive", strict=True), losses, delays)
    least, start = result.losses.sum() - result.regret, result.decisions[0]
    rho = 10 * ACCURACY * abs(result.regret)

    def regret(eta: float) -> float:
        return 400 * mean_loss(ftdrl.FTDRL(geometry, eta, rho, x1=start), losses, delays) - least

    best = least_over_rates(regret, float(np.median(result.to_frame()["eta"])))
    with np.errstate(all="ignore"):
        resting = sum(loss.value(start, geometry.potential) for loss in losses) - least
    of_pool = 400 * mean_loss(ftdrl.Pool(geometry), losses, delays) - least
    return name, *(f"{value:.4g}" for value in (of_pool, result.regret, best, resting))


def models(folder: Path) -> Iterator[Sequence[Any]]:
    yield "Model", "Pool", "Adaptive", "Best constant eta", "Never moving"
    yield from Parallel(-1, return_as="generator")(delayed(_model_row)(name) for name in MODELS)


def _portfolio_row(path: Path, delay: int) -> Sequence[Any]:
    relatives = np.asarray(ftdrl.load_data(path, "portfolio").features)
    weights = cp.Variable(relatives.shape[1])
    geometry = ftdrl.Entropic(weights)
    losses = [read_loss(-cp.log(row @ weights), geometry) for row in relatives]
    learners = (ftdrl.Pool(geometry), ftdrl.FTDRL(geometry, "adaptive"))
    means = [mean_loss(learner, losses, np.full(len(losses), delay)) for learner in learners]
    wealths = [*np.exp(-len(losses) * np.array(means)), relatives.mean(axis=1).prod()]
    return path.name, delay, *(f"{wealth:.4g}" for wealth in wealths)


def portfolios(folder: Path) -> Iterator[Sequence[Any]]:
    yield "Wealth from 1", "Delay", "Pool", "Adaptive", "Never moving"
    cases = [(folder / name, delay) for name in ("djia.mat", "nyse-o.mat") for delay in (1, 10)]
    yield from Parallel(-1)(delayed(_portfolio_row)(*case) for case in cases)


CASES = {case.__name__: case for case in (held_back, ordered, streams, units, invariance, ensemble, models, portfolios)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(CASES):
        sys.exit(f"Name the data folder, and then any of {', '.join(CASES)}.")
    for case in sys.argv[2:] or CASES:
        for number, row in enumerate(CASES[case](Path(sys.argv[1]))):
            print(f"| {' | '.join(map(str, row))} |" + ("\n|" + "---|" * len(row)) * (number == 0), flush=True)
        print()
