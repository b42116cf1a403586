"""The check on each of a learner's settings, made whenever it is set."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.guarantees.trace import ADAPTIVE
from ftdrl.learners.error_models import as_errors
from ftdrl.learners.feedback import read_point
from ftdrl.learners.tolerance import as_rho
from ftdrl.numerics.arrays import Array, norm
from ftdrl.solvers.minimise import SOLVER_LISTS
from ftdrl.support import arguments

SOLVERS = tuple(SOLVER_LISTS)
# These define the run, and cannot be changed once it has begun.
FIXED = ("geometry", "x1", "algorithm", "half_life", "rescale")


def _geometry(geometry: Any) -> Geometry:
    if not isinstance(geometry, Geometry):
        raise FtdrlError(f"The first argument must be a geometry, such as Euclidean(x), not {type(geometry).__name__}.")
    return geometry


def rate_or_adaptive(eta: Any) -> float | str | None:
    return arguments.one_of("eta, unless a number,", eta, (ADAPTIVE,)) if isinstance(eta, str) else _constant_rate(eta)


def _constant_rate(eta: Any) -> float | None:
    if isinstance(eta, str) and eta == ADAPTIVE:
        raise FtdrlError(
            'eta="adaptive" is for FTDRL and LinearisedFTDRL; the latter takes the same gradients as SDMD.'
        )
    return arguments.optional_positive("eta", eta)


CHECKS: dict[str, Callable[[Any], Any]] = {
    "geometry": _geometry,
    "eta": _constant_rate,
    "rho": as_rho,
    "errors": as_errors,
    "strict": bool,
    "solver": lambda solver: arguments.one_of("solver", solver, SOLVERS),
    **{name: partial(arguments.optional_positive, name) for name in ("gamma", "lipschitz", "half_life")},
}


def feasible_start(x1: Any, geometry: Geometry) -> Array:
    x = read_point("x1", x1, geometry.dim)
    inside = x if geometry.region.contains(x) else geometry.region.restore(x)
    if norm(inside - x) > 1e-8 * (1 + norm(x)):
        raise FtdrlError("x1 is not in X; pass a feasible point, or leave it out to start at the minimiser of psi.")
    return inside
