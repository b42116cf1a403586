"""`solve`: one certified minimisation, for algorithms of your own."""

import math
import warnings
from time import perf_counter

import cvxpy as cp
import numpy as np

from ftdrl.exceptions import FtdrlError, FtdrlWarning, InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.history.history import History
from ftdrl.learners.step import Step
from ftdrl.losses.reader import read_loss
from ftdrl.solvers.diagnosis import NoFiniteValue, NoMinimum, require_minimum
from ftdrl.solvers.minimise import minimise
from ftdrl.solvers.objective import Objective
from ftdrl.support import arguments


def solve(expression: cp.Expression, geometry: Geometry, rho: float = 0.0) -> Step:
    """Minimise a convex expression over the geometry's X, to within `rho`. psi is not added.

    As for a learner, 0 is as exact as floating point allows, and a miss is reported in the `Step`, with a warning.

    >>> x = cp.Variable(2)
    >>> ftdrl.solve(cp.norm(x - [3, 4]), ftdrl.Euclidean(x, radius=1)).decision.round(2)
    array([0.6, 0.8])
    """
    if not isinstance(geometry, Geometry):
        raise FtdrlError(
            f"The second argument must be a geometry, such as Euclidean(x), not {type(geometry).__name__}."
        )
    started = perf_counter()
    rho = arguments.positive("rho", rho, or_zero=True)
    geometry.parameters.warn_of_changes(stacklevel=2)
    with np.errstate(all="ignore"):
        try:
            history = History.of(geometry.dim, [read_loss(expression, geometry)])
        except InvalidLoss as error:
            raise InvalidLoss(f"The expression cannot be used: {error}.") from None
        objective = Objective(geometry, history, 0.0)
        found = minimise(objective, None, rho)
        try:
            require_minimum(objective, found)
        except NoFiniteValue:
            raise InvalidLoss("The expression cannot be used: no point of X lies in its domain.") from None
        except NoMinimum as error:
            raise FtdrlError(f"The expression {error}. Give the geometry a radius or constraints.") from None
    step = Step(found.x, rho or found.certificate.exact_tolerance, found.certificate, math.inf, found.iterations)
    step.seconds = perf_counter() - started
    if not step.certified:
        warnings.warn(f"The certified gap is {step.certificate.gap:.3g}, above rho = {step.rho:.3g}.", FtdrlWarning, 2)
    return step
