"""Holds a folder's columns against what they should be, and collects the verdicts and what was taken on trust."""

from typing import NamedTuple

import numpy as np

from ftdrl.guarantees.trace import Method
from ftdrl.guarantees.verdicts import HOLDS, VIOLATED, Check
from ftdrl.learners.tolerance import Decay, TheoremRho, as_rho
from ftdrl.numerics.arrays import Array

# Rates and tolerances come from derived constants, whose last digits depend on the machine.
AGREEMENT = 1e-7
CHANGED = "the run did not keep to its stated settings, which were changed as it went, or edited since"
_FUNCTION = "a function of t"
# The theorem's rho is capped here, so that a multiple of it is still a number.
_LARGEST_THEOREM_RHO = 1e300


def differ(stored: Array, derived: Array | float, tolerance: float = AGREEMENT) -> Array:
    """Entry by entry, relative to their size. NaN differs from everything."""
    return ~np.isclose(stored, derived, rtol=tolerance, atol=0.0)


class Tolerances(NamedTuple):
    """For each solve: the rho that was `asked` for, and the one that the folder has `stated`, or else infinity.

    The second is the larger only where the first is below rounding, and then stands for "as exact as can be".
    """

    asked: Array
    stated: Array


def is_theorems(method: Method) -> bool:
    """Whether rho is a multiple of the theorem's, or of the adaptive rate's own."""
    return method.rho != _FUNCTION and isinstance(as_rho(method.rho), TheoremRho)


class Audit:
    """A folder states the settings that its learner ended with.

    The command line never changes them, so there `has_fixed_settings` is true, and a departure is a violation. From
    Python they may have been changed between rounds. That cannot be told from an edit, so it only blocks the proof.

    Attributes:
        trusted: what could not be worked out, and was read from the folder.
        departures: the decisions, from 0, that were chosen in a way that the settings do not give.
    """

    def __init__(self, rounds: int, has_fixed_settings: bool) -> None:
        self._rounds = rounds
        self.has_fixed_settings = has_fixed_settings
        self.checks: list[Check] = []
        self.trusted: list[str] = []
        self.departures: set[int] = set()

    @property
    def is_violated(self) -> bool:
        return any(check.violated for check in self.checks)

    def trust(self, what: str) -> None:
        if what not in self.trusted:
            self.trusted.append(what)

    def require(self, claim: str, holds: bool) -> None:
        """For a claim about the whole run that no setting excuses."""
        self.checks.append(Check(claim, None, None, HOLDS if holds else VIOLATED))

    def forbid(self, claim: str, broken: Array) -> None:
        """For a claim that no setting excuses. `broken` lists the rounds where it fails."""
        self._add(claim, broken, VIOLATED)

    def expect(self, claim: str, broken: Array, harmless: Array | None = None) -> None:
        """For a claim that follows from the settings. The `harmless` among `broken` can be proved all the same."""
        self._add(claim, broken, VIOLATED if self.has_fixed_settings else f"inconclusive, because {CHANGED}")
        self.departures.update((broken if harmless is None else broken[~harmless]).tolist())

    def asked_rhos(self, method: Method, clock: Array, theorem: Array) -> Array:
        """For solves in these rounds, counted from 1, where the theorem's rho is as given. NaN is "not known"."""
        if method.rho == _FUNCTION:
            self.trust("rho, which was a function of your own")
            return np.full(clock.size, np.nan)
        rho = as_rho(method.rho)
        if isinstance(rho, Decay):
            return rho.scale * clock.astype(float) ** -rho.power
        if not isinstance(rho, TheoremRho):
            return np.full(clock.size, rho)
        return rho.multiple * np.minimum(theorem, _LARGEST_THEOREM_RHO) if rho.multiple else np.zeros(clock.size)

    def checked_rhos(self, claim: str, stated: Array, asked: Array, is_raised: Array, rounds: Array) -> Array:
        """What was asked for, in the folder's own digits where those agree, or where it is not known.

        Where it `is_raised`, the folder may state more, and the proof finds out whether rounding explains that.
        """
        asked = np.where(np.isnan(asked) | ~differ(stated, asked), stated, asked)
        is_tighter = stated < asked
        is_wrong = is_tighter | ((stated > asked) & ~is_raised)
        self.expect(claim, rounds[is_wrong], harmless=is_tighter[is_wrong])
        return asked

    def _add(self, claim: str, broken: Array, verdict: str) -> None:
        if broken.size:
            self.checks.append(Check(claim, None, None, verdict, min(int(broken.min()) + 1, self._rounds)))
        else:
            self.checks.append(Check(claim, None, None, HOLDS))
