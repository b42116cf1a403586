"""Portfolio selection: f_t(x) = -ln <r_t, x> for price relatives r_t, so regret is a log-ratio of wealths."""

from typing import Any

import cvxpy as cp
import numpy as np

import ftdrl


def problem(
    *,
    seed: int = 0,
    rounds: int | None = None,
    dim: int | None = None,
    geometry: str = "entropic",
    p: float = 1.5,
    floor: float = 0.0,
    limit: float | None = None,
    data: Any = None,
    **reading: Any,
) -> ftdrl.Problem:
    """`floor` and `limit` bound each position. `reading` holds the options of `ftdrl.load_data`."""
    if data is None:
        if reading:
            raise ftdrl.FtdrlError(f"The option {next(iter(reading))} is unknown, or needs --data.")
        drawn = np.random.default_rng(seed).lognormal(0.0, 0.03, (rounds or 1000, dim or 10))
        names = tuple(f"x{i + 1}" for i in range(drawn.shape[1]))
        market = ftdrl.Dataset(drawn, None, None, names, ("The price relatives are simulated.",))
    elif dim is not None:
        raise ftdrl.FtdrlError("The data sets the dimension; leave out --dim, or pick assets with --features.")
    else:
        market = ftdrl.load_data(data, "portfolio", **reading).take(slice(rounds))

    model = ftdrl.LinearModel(market)
    relatives = np.asarray(market.features)
    x = cp.Variable(relatives.shape[1])
    limits = [] if limit is None else [x <= limit]
    simplex = [cp.sum(x) == 1, x >= floor, *limits]
    space: ftdrl.Geometry
    if geometry == "entropic":
        space = ftdrl.Entropic(x, floor, limits)
    elif geometry in ("euclidean", "pnorm"):
        space = (
            ftdrl.PNorm(x, p, constraints=simplex) if geometry == "pnorm" else ftdrl.Euclidean(x, constraints=simplex)
        )
    else:
        raise ftdrl.FtdrlError(f"geometry must be euclidean, entropic or pnorm, not {geometry!r}.")

    def metrics(decisions: np.ndarray, comparator: np.ndarray) -> dict[str, float]:
        return {
            "wealth": float(np.prod((relatives * decisions).sum(axis=1))),
            "comparator_wealth": float(np.prod(relatives @ comparator)),
        }

    return ftdrl.Problem(space, model.losses(x), market.delays, notes=market.notes, metrics=metrics, model=model)
