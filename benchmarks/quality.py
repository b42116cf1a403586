"""How good the adaptive rate's decisions are:  python benchmarks/quality.py DATA_FOLDER [CASE ...]

It needs the benchmark extra, and a folder with the data files that docs/quality.md lists.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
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

HALF_LIFE = 10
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


def _stream_row(stream: Stream, max_delay: int) -> list[float]:
    delays, (geometry, losses) = ftdrl.delays.uniform(len(stream), max_delay), as_losses(stream)
    ours = mean_loss(learner := ftdrl.FTDRL(geometry, "adaptive"), losses, delays)
    rate = learner.last_step.eta
    best = least_over_rates(lambda eta: mean_loss(ftdrl.FTDRL(geometry, eta, ACCURACY * ours), losses, delays), rate)
    return [ours, best, *(rival(stream, delays) for rival in RIVALS.values())]


def _for_each(folder: Path, row: Callable[[Stream, int], list[float]]) -> dict[tuple[str, int], list[float]]:
    cases = {(name, d): stream for name, stream in quality_streams.streams(folder).items() for d in MAX_DELAYS}
    return dict(zip(cases, Parallel(-1)(delayed(row)(stream, d) for (_, d), stream in cases.items())))


def streams(folder: Path) -> Iterator[Sequence[Any]]:
    rows = _for_each(folder, _stream_row)
    yield "Stream", "Largest delay", "Adaptive", "Best constant eta", *RIVALS
    yield from ((*case, *(f"{value:.4f}" for value in row)) for case, row in rows.items())
    table = np.array(list(rows.values()))
    yield "Against Vowpal Wabbit", "geometric mean", *(f"{value:.3f}" for value in gmean(table / table[:, [2]]))
    yield "Lower than Vowpal Wabbit", f"of {len(table)}", *(table < table[:, [2]]).sum(axis=0)
    yield "Against the best constant", "geometric mean", *(f"{value:.3f}" for value in gmean(table / table[:, [1]]))
    yield "Against the best constant", "worst", *(f"{value:.3f}" for value in (table / table[:, [1]]).max(axis=0))


def _ordered_row(stream: Stream, delay: int) -> list[float]:
    delays = np.full(len(stream), delay)
    rivals = [rival(stream, delays) for rival in RIVALS.values()]
    return [adaptive(stream, delays), *rivals, stream.mean_loss(np.zeros(len(stream)))]


def ordered(folder: Path) -> Iterator[Sequence[Any]]:
    cases = quality_streams.ordered_streams(folder)
    rows = Parallel(-1)(delayed(_ordered_row)(stream, delay) for (_, delay), stream in cases.items())
    learners = ["Adaptive", *RIVALS, "Never moving"]
    yield "Stream", "Delay", *learners
    for case, row in zip(cases, rows):
        yield *case, *(f"{value:#.4g}" for value in row)
    table = np.array(rows)
    ratios = table / table[:, [learners.index("Vowpal Wabbit")]]
    yield "Against Vowpal Wabbit", "geometric mean", *(f"{value:.3f}" for value in gmean(ratios))
    yield "Against Vowpal Wabbit", "worst", *(f"{value:.3f}" for value in ratios.max(axis=0))
    yield "Lower than Vowpal Wabbit", f"of {len(table)}", *(ratios < 1).sum(axis=0)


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


def drift(folder: Path) -> Iterator[Sequence[Any]]:
    stream = quality_streams.streams(folder)["TrumpApproval"]
    yield "Largest delay", f"Half-life {HALF_LIFE}", f"Half-life {10 * HALF_LIFE}", "No half-life", "Vowpal Wabbit"
    for max_delay in MAX_DELAYS:
        delays = ftdrl.delays.uniform(len(stream), max_delay)
        ours = (adaptive(stream, delays, half_life=half_life) for half_life in (HALF_LIFE, 10 * HALF_LIFE, None))
        yield max_delay, *(f"{value:.4f}" for value in (*ours, RIVALS["Vowpal Wabbit"](stream, delays)))


def _ensemble_row(drifting: bool, max_delay: int) -> Sequence[Any]:
    stream = quality_streams.ensemble(drifting)
    delays, weights = ftdrl.delays.uniform(len(stream), max_delay), cp.Variable(stream.forecasts.shape[2])
    geometry = ftdrl.Entropic(weights)
    errors = (
        cp.norm(models @ weights - truth) / math.sqrt(truth.size)
        for models, truth in zip(stream.forecasts, stream.truth)
    )
    losses = [read_loss(error, geometry) for error in errors]
    ours = [mean_loss(ftdrl.FTDRL(geometry, "adaptive", half_life=life), losses, delays) for life in (None, HALF_LIFE)]
    rivals = [rival(stream, delays) for rival in ENSEMBLE_RIVALS.values()]
    return "Drifting" if drifting else "Steady", max_delay, *(f"{value:.4f}" for value in ours + rivals)


def ensemble(folder: Path) -> Iterator[Sequence[Any]]:
    yield "Skills", "Largest delay", "Adaptive", f"With half-life {HALF_LIFE}", *ENSEMBLE_RIVALS
    yield from Parallel(-1)(delayed(_ensemble_row)(drifting, d) for drifting in (False, True) for d in MAX_DELAYS)


@np.errstate(all="ignore")
def _model_row(name: str) -> Sequence[Any]:
    model, delays = MODELS[name](400), ftdrl.delays.uniform(400, 10)
    geometry = ftdrl.Euclidean(model.variables, constraints=model.constraints)
    losses = [read_loss(loss, geometry) for loss in model.losses]
    result = ftdrl.run(ftdrl.FTDRL(geometry, "adaptive", strict=True), losses, delays)
    least, start = result.losses.sum() - result.regret, result.decisions[0]
    rho = 10 * ACCURACY * abs(result.regret)

    def regret(eta: float) -> float:
        return 400 * mean_loss(ftdrl.FTDRL(geometry, eta, rho, x1=start), losses, delays) - least

    best = least_over_rates(regret, float(np.median(result.to_frame()["eta"])))
    resting = sum(loss.value(start, geometry.potential) for loss in losses) - least
    return name, *(f"{value:.4g}" for value in (result.regret, best, resting)), f"{result.regret / best:.2f}"


def models(folder: Path) -> Iterator[Sequence[Any]]:
    yield "Model", "Adaptive", "Best constant eta", "Never moving", "Ratio"
    yield from Parallel(-1, return_as="generator")(delayed(_model_row)(name) for name in MODELS)


CASES = {case.__name__: case for case in (ordered, streams, invariance, drift, ensemble, models)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(CASES):
        sys.exit(f"Name the data folder, and then any of {', '.join(CASES)}.")
    for case in sys.argv[2:] or CASES:
        for number, row in enumerate(CASES[case](Path(sys.argv[1]))):
            print(f"| {' | '.join(map(str, row))} |" + ("\n|" + "---|" * len(row)) * (number == 0), flush=True)
        print()
