"""The tolerance that a learner's settings ask of each solve."""

from typing import NamedTuple

import numpy as np

from ftdrl.arrays import Array
from ftdrl.guarantees.setting import Method
from ftdrl.learners.tolerance import Decay, TheoremRho, as_rho
from ftdrl.verification.audit import Audit, differ

_FUNCTION = "a function of t"
# The theorem's rho is capped here, so that a multiple of it is still a number.
_LARGEST_THEOREM_RHO = 1e300


class Tolerances(NamedTuple):
    """For each solve: the rho that was `asked` for, and the one that the folder has `stated`, or else infinity.

    The second is the larger only where the first is below rounding, and then stands for "as exact as can be".
    """

    asked: Array
    stated: Array


def is_theorems(method: Method) -> bool:
    """Whether rho is a multiple of the theorem's, or of the adaptive rate's own."""
    return method.rho != _FUNCTION and isinstance(as_rho(method.rho), TheoremRho)


def asked_rhos(method: Method, clock: Array, theorem: Array, audit: Audit) -> Array:
    """For solves in these rounds, counted from 1, where the theorem's rho is as given. NaN is "not known"."""
    if method.rho == _FUNCTION:
        audit.trust("rho, which was a function of your own")
        return np.full(clock.size, np.nan)
    rho = as_rho(method.rho)
    if isinstance(rho, Decay):
        return rho.scale * clock.astype(float) ** -rho.power
    if not isinstance(rho, TheoremRho):
        return np.full(clock.size, rho)
    return rho.multiple * np.minimum(theorem, _LARGEST_THEOREM_RHO) if rho.multiple else np.zeros(clock.size)


def checked_rhos(claim: str, stated: Array, asked: Array, is_raised: Array, rounds: Array, audit: Audit) -> Array:
    """What was asked for, in the folder's own digits where those agree, or where it is not known.

    Where it `is_raised`, the folder may state more, and the proof finds out whether rounding explains that.
    """
    asked = np.where(np.isnan(asked) | ~differ(stated, asked), stated, asked)
    is_tighter = stated < asked
    is_wrong = is_tighter | ((stated > asked) & ~is_raised)
    audit.expect(claim, rounds[is_wrong], harmless=is_tighter[is_wrong])
    return asked
