"""How the mirror Newton method chooses tau. Wide kinks make its steps quick, and sharp ones make its gap small."""

import math

from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.history.history import History
from ftdrl.solvers.newton.smoothed import count_kinks

# Far from the goal, tau is this share of the gap. The gap counts up to this multiple of the goal.
_WIDE_SHARE = 1 / 300
_FARTHEST = 1e6
# tau is cut once smoothing takes more than both this share of the goal and this share of the gap.
_MOST_OF_GOAL = 0.4
_MOST_OF_GAP = 0.2
# The cut aims at this share of the goal, by a factor within these limits.
_AIMED_SHARE = 0.3
_DEEPEST_CUT = 0.05
_SHALLOWEST_CUT = 0.7
# What the kinks of a group add to the gap grows faster than tau, so the cut is taken to this power.
_POWER_FOR_GROUPS = 0.6
# After a poor step, tau grows by this factor.
_WIDENING = 5
# If smoothing took less than this share of the goal, the next solve starts much wider. Below the aim, a little wider.
_LITTLE_OF_GOAL = 0.15
_MUCH_WIDER = 1.5
_A_LITTLE_WIDER = 1.1


class SmoothingSchedule:
    """Kinks in rows need tau to start wide in every solve. The many kinks of a group even out, like a smooth loss."""

    __slots__ = ("_goal", "has_kinked_rows", "has_kinks", "tau")

    def __init__(self, history: History, goal: float, gap: float, last_tau: float) -> None:
        self._goal = goal
        self.has_kinks = count_kinks(history) > 0
        self.has_kinked_rows = self.has_kinks and any(rows.kind is ABSOLUTE for rows in history.row_sets)
        self.tau = last_tau or goal
        if self.has_kinks and gap < math.inf:
            self.tau = min(self.tau, gap)
            if self.has_kinked_rows or not last_tau:
                self.tau = max(self.tau, self._wide(gap))

    def sharpen(self, gap_from_smoothing: float, gap: float) -> bool:
        """Cut tau if the smoothing is a large part of the gap. Say whether it changed."""
        if not gap_from_smoothing > max(_MOST_OF_GOAL * self._goal, _MOST_OF_GAP * gap):
            return False
        factor = _AIMED_SHARE * self._goal / gap_from_smoothing
        if not self.has_kinked_rows:
            factor **= _POWER_FOR_GROUPS
        self.tau *= max(_DEEPEST_CUT, min(_SHALLOWEST_CUT, factor))
        return True

    def widen(self, gap: float) -> bool:
        """Raise tau after a poor step on the kinks of a group. Say whether it changed."""
        if not self.has_kinks or self.has_kinked_rows or not self.tau < self._wide(gap):
            return False
        self.tau = min(_WIDENING * self.tau, self._wide(gap))
        return True

    def for_next_solve(self, gap_from_smoothing: float) -> float:
        share = gap_from_smoothing / self._goal
        if share < _LITTLE_OF_GOAL:
            return _MUCH_WIDER * self.tau
        if share < _AIMED_SHARE and not self.has_kinked_rows:
            return _A_LITTLE_WIDER * self.tau
        return self.tau

    def _wide(self, gap: float) -> float:
        return _WIDE_SHARE * min(gap, _FARTHEST * self._goal)
