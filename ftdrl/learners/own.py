"""What can be known of a learner of the user's own: any object with a `geometry`, a `decision` and an `update`."""

import copy
import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.geometry.restriction import Restriction
from ftdrl.guarantees.trace import OWN, Method
from ftdrl.learners.feedback import read_point
from ftdrl.learners.step import Step
from ftdrl.numerics.arrays import Array, norm
from ftdrl.solvers.certificate import Certificate

# What stands for the certificate of a point that came with none.
NO_CERTIFICATE = Certificate(math.inf, -math.inf, "none")
# How far outside X a point may be, relative to its size. Solvers of the user's own leave about this much.
_STRAY = 1e-6


def takes(function: Callable[..., Any], keyword: str) -> bool:
    try:
        return keyword in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def is_a_learner(candidate: Any) -> bool:
    has_methods = callable(getattr(candidate, "update", None)) and hasattr(candidate, "decision")
    return (
        has_methods and not isinstance(candidate, type) and isinstance(getattr(candidate, "geometry", None), Geometry)
    )


def method_of_own(learner: Any) -> Method:
    return Method(OWN + type(learner).__name__, False, None, None, None, "its own", "lazy", "auto")


def own_point(learner: Any, geometry: Geometry, name: str) -> Array:
    """Return a copy of the learner's decision, which must be in X."""
    x = read_point(name, learner.decision, geometry.dim)
    region = geometry.region
    if not region.contains(x) and norm(region.restore(x) - x) > _STRAY * (1 + norm(x)):
        raise FtdrlError(f"{name} is not in X, so its regret would mean nothing.")
    return x


def own_step(learner: Any, geometry: Geometry, known: Step | None, name: str) -> Step:
    """Return the learner's decision as a step. That is the `known` one, with its certificate, if the points agree."""
    x = own_point(learner, geometry, name)
    if known is not None and np.array_equal(x, known.point):
        return known
    return Step(x, 0.0, NO_CERTIFICATE, math.inf)


def held_to(restriction: Restriction, step: Step, name: str) -> Step:
    """Return the step of a learner that was given constraints. A point that strays a little is drawn back in."""
    if restriction.allows(step.point):
        return replace(step, constrained=True)
    inside = restriction.region.restore(step.point)
    if norm(inside - step.point) > _STRAY * (1 + norm(inside)):
        raise FtdrlError(f"{name} does not meet the round's constraints.")
    return Step(inside, 0.0, NO_CERTIFICATE, math.inf, constrained=True)


def copy_of(learner: Any, geometry: Geometry) -> Any:
    """Return a deep copy that is on this geometry and its variables, which must be like its own."""
    own = learner.geometry
    shared = {id(own): geometry, **dict(zip(map(id, own.variables.listed), geometry.variables.listed))}
    return copy.deepcopy(learner, shared)
