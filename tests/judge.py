"""Values and feasible points from plain cvxpy.

Claims are judged at points, never by a solver's reported minimum: cvxpy's conic form is wrong for a few atoms.
"""

import warnings
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.constraints import PSD, Equality

SMALLEST_FIRST = (0, *10.0 ** np.arange(-12, 0, 1.5), 0.3, 0.6, 0.9)


@contextmanager
def quietly():
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def value_of(expression, known=None):
    """cvxpy's own evaluation of each atom. `.value` lets a wrong shape broadcast, as from upper_tri."""
    known = {} if known is None else known
    if id(expression) not in known:
        args = [value_of(arg, known) for arg in expression.args]
        value = expression.numeric(args) if args else expression.value
        value = np.array(value.toarray() if sp.issparse(value) else value, dtype=float)
        known[id(expression)] = value.reshape(expression.shape)
    return known[id(expression)]


def assign(x, point):
    """x is a variable, or the entries of several in C order."""
    start = 0
    for variable in x.variables():
        variable.save_value(point[start : start + variable.size].reshape(variable.shape))
        start += variable.size


def domain(expression):
    """cvxpy lists one for x**6 and for the geo_mean of one entry, but evaluates both on all reals."""
    even = isinstance(expression, Power) and expression.p.value > 0 and expression.p.value % 2 == 0
    single = isinstance(expression, GeoMean) and len(expression.w) == 1
    own = expression._domain() if expression.args and not (even or single) else []
    return own + [rule for arg in expression.args for rule in domain(arg)]


def excess(rule, known):
    """How far a constraint is violated at the variable's value."""
    value = value_of(rule.expr, known)
    if isinstance(rule, PSD):
        value = -np.linalg.eigvalsh((value + np.swapaxes(value, -1, -2)) / 2)
    worst = (np.abs(value) if isinstance(rule, Equality) else value).max(initial=-np.inf)
    return np.inf if np.isnan(worst) else worst


class Judge:
    """Some expression in x, on the set where `constraints` hold. `inside` is strictly in that set and the domain."""

    def __init__(self, x, expression, constraints, inside):
        self.x, self.expression, self.constraints, self.inside = x, expression, constraints, inside
        with quietly():
            self.domain = domain(expression)
            self.rules = constraints + [rule for constraint in constraints for rule in domain(constraint.expr)]

    def _worst(self, rules, point):
        """Equalities get the 1e-9 that ftdrl states."""
        assign(self.x, point)
        self._known = {}
        with quietly():
            return max(
                (excess(rule, self._known) - 1e-9 * isinstance(rule, Equality) for rule in rules), default=-np.inf
            )

    def violation(self, point):
        return self._worst(self.rules, point)

    def entries(self, point, slack=0.0):
        """Infinite outside the domain."""
        if self._worst(self.domain, point) > slack:
            return np.full(self.expression.size, np.inf)
        with quietly():
            entries = value_of(self.expression, self._known).ravel()
        return np.where(np.isfinite(entries), entries, np.inf)

    def value(self, point, slack=0.0):
        return float(self.entries(point, slack).sum())

    def drawn_in(self, point, shares=SMALLEST_FIRST):
        """The first point on the way to `inside` that is feasible and has a finite value."""
        for share in shares:
            candidate = point + share * (self.inside - point)
            if self.violation(candidate) <= 0 and self.value(candidate) < np.inf:
                return candidate
        return self.inside

    def solved(self, objective):
        """cvxpy's minimiser, or None."""
        problem = cp.Problem(cp.Minimize(objective), self.constraints)
        try:
            with quietly():
                problem.solve(cp.CLARABEL)
        except BaseException as error:  # cvxpy raises many kinds, and a panic in Clarabel is no Exception.
            if isinstance(error, KeyboardInterrupt):
                raise
            return None
        return self.x.value.copy() if problem.status == cp.OPTIMAL else None
