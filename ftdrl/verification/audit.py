"""Collects what comes of holding a folder's columns against what they should be."""

import numpy as np

from ftdrl.arrays import Array
from ftdrl.guarantees.verdicts import HOLDS, VIOLATED, Check

# Rates and tolerances come from derived constants, whose last digits depend on the machine.
AGREEMENT = 1e-7
CHANGED = "the run did not keep to its stated settings, which were changed as it went, or edited since"


def differ(stored: Array, derived: Array | float, tolerance: float = AGREEMENT) -> Array:
    """Entry by entry, relative to their size. NaN differs from everything."""
    return ~np.isclose(stored, derived, rtol=tolerance, atol=0.0)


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

    def _add(self, claim: str, broken: Array, verdict: str) -> None:
        if broken.size:
            self.checks.append(Check(claim, None, None, verdict, min(int(broken.min()) + 1, self._rounds)))
        else:
            self.checks.append(Check(claim, None, None, HOLDS))
