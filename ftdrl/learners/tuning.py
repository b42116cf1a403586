"""What the adaptive rate measures."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftdrl.geometry import Geometry
from ftdrl.geometry.potentials import Entropy
from ftdrl.geometry.rescaled import RescaledSquares
from ftdrl.guarantees.adaptive import RateRule
from ftdrl.history.spaces import Space
from ftdrl.learners.feedback import Round
from ftdrl.losses.loss import Loss
from ftdrl.losses.scales import Scales
from ftdrl.numerics.arrays import Array, dot, norm
from ftdrl.numerics.wide import Point, SparseRow
from ftdrl.solvers.minimise import psi_minimum

# A coordinate is in large units if its scale is above this multiple of the median.
_LARGE_UNITS = 10
# This is the first move of the rule for linear histories, where nothing tells the scale of x.
_FIRST_LENGTH = 0.01
# One gradient pushes that length by at most this many of their typical size.
_HARDEST_PUSH = 2.0
# The length stays within this multiple of the longest decision that has been played.
_MOST_AHEAD = 4
# A start that keeps less than this share of the interior point's slack is at the edge of X.
_AT_THE_EDGE = 0.01
# Without time stamps, a decision is noted after this share of the delay. The one before it is then in use.
_NOTED_AFTER = 1 / 2


@dataclass
class Tuning:
    """Each round works on a copy. psi is that of `geometry`, and is measured from its minimum on X.

    Attributes:
        geometry: the learner's, or its twin with a rescaled psi.
        centre, least_psi: psi's minimiser on X, and a lower bound on psi there.
        regularisation: the w for the next solve.
        rule: which rule sets w, as far as the guarantee is concerned.
        is_following: whether the following rule has taken over from that for linear histories.
        was_constrained: whether a decision has had constraints of its own. What those cost is no fault of the rate, so
            from then on each loss is charged at the leader on all of X, as if it had no time stamp.
        paid, peak: what the losses cost where they were played, and the largest excess so far.
        size_sum, size_count: the sum of the decision's size at each arrival, and their number.
        gains, gain_squares: what each loss would have gained from a longer decision, as a sum and a sum of squares.
        slope_squares: the sum of their gradients' squared norms there, in the norm that psi's conjugate has.
        standing_share: by what share the losses may grow while the last decision stands.
        steepest: the largest Lipschitz constant, or gradient, so far.
        scales: those of the coordinates, if psi is Euclidean.
        emphasis: for each coordinate, how much more it counts in a size than in psi. None stands for zeros.
        older, newer, newer_round: two past decisions, and the round of the second. They stand in for time stamps.
        length, longest: for a linear history, the length that is aimed at, and the longest that was played.
        squares: the sum of the gradients' squared norms.
        outward_squares, outward_count: the same for their parts along the decision, and the number of those.
        overshoots: the sum of the pushes that said that the decision was too long.
    """

    geometry: Geometry
    centre: Array
    least_psi: float
    regularisation: float = 0.0
    rule: RateRule = RateRule.WATCHED
    is_following: bool = False
    was_constrained: bool = False
    paid: float = 0.0
    peak: float = 0.0
    size_sum: float = 0.0
    size_count: float = 0.0
    gains: float = 0.0
    gain_squares: float = 0.0
    slope_squares: float = 0.0
    standing_share: float = 0.0
    steepest: float = 0.0
    scales: Scales | None = None
    emphasis: Array | None = None
    older: Point = None
    newer: Point = None
    newer_round: int = 0
    length: float = 0.0
    longest: float = 0.0
    squares: float = 0.0
    outward_squares: float = 0.0
    outward_count: float = 0.0
    overshoots: float = 0.0
    _last_psi: tuple[Array | None, float] = (None, 0.0)
    _last_size: tuple[Array | None, Array | None, float] = (None, None, 0.0)

    @classmethod
    def first(cls, geometry: Geometry, takes_losses: bool) -> "Tuning":
        least = psi_minimum(geometry)
        across = math.sqrt(2 * geometry.psi_range)
        length = across if isinstance(geometry.potential, Entropy) else min(_FIRST_LENGTH, across)
        rule = RateRule.WATCHED if geometry.radius < math.inf else RateRule.UNWATCHED
        scales = Scales.unseen(geometry.dim) if takes_losses and geometry._can_rescale else None
        return cls(geometry, least.x, least.certificate.lower, rule=rule, scales=scales, length=length, longest=length)

    def copy(self) -> "Tuning":
        # `dataclasses.replace` would take a tenth of a round.
        twin = object.__new__(Tuning)
        twin.__dict__ = self.__dict__.copy()
        return twin

    def faded(self, factor: float) -> "Tuning":
        """Return a copy whose sums have faded with the history."""
        twin = self.copy()
        twin.rule = RateRule.UNWATCHED
        twin.paid *= factor
        twin.peak *= factor
        twin.size_sum *= factor
        twin.size_count *= factor
        twin.gains *= factor
        twin.gain_squares *= factor
        twin.slope_squares *= factor
        twin.squares *= factor
        twin.outward_squares *= factor
        twin.outward_count *= factor
        twin.overshoots *= factor
        return twin

    def carried(self, earlier: Space, later: Space) -> "Tuning":
        """Return it in the coordinates of a later space."""
        twin = self.copy()
        twin.centre = earlier.carried(self.centre, later)
        twin.emphasis = earlier.carried(self.emphasis, later)
        twin.scales = self.scales and self.scales.with_vectors(
            lambda vector, fill: earlier.carried(vector, later, fill)
        )
        twin.geometry = later.geometry
        if isinstance(psi := self.geometry.potential, RescaledSquares):
            twin.geometry = later.geometry._rescaled(earlier.carried(psi.scales, later, 1.0))
        return twin

    def psi_of(self, x: Array) -> float:
        """In most rounds the decision stays, so the last answer is kept."""
        if x is not self._last_psi[0]:
            self._last_psi = (x, max(self.geometry.potential.value(x) - self.least_psi, 0.0))
        return self._last_psi[1]

    def size_of(self, x: Array) -> float:
        """Return psi, with more for any coordinates in large units. Their tiny values would hold the others back."""
        if self.emphasis is None:
            return self.psi_of(x)
        if x is not self._last_size[0] or self.emphasis is not self._last_size[1]:
            move = x - self.centre
            self._last_size = (x, self.emphasis, 0.5 * float(move.dot(self.emphasis * move)))
        return self.psi_of(x) + self._last_size[2]

    def weigh(self, x: Array, scales: Point, losses: list[Loss], tangents: list[Any]) -> None:
        """Note the decision's size, and how much less each new loss would have cost at a slightly longer one.

        x is the decision in this geometry. `scales` are psi's, in the coordinates that the tangents have.
        """
        size = self.size_of(x)
        if not size > 0:
            return
        self.size_sum += size * len(losses)
        self.size_count += len(losses)
        geometry = self.geometry
        for loss, tangent in zip(losses, tangents):
            if tangent is None:
                continue
            slope = tangent.slope
            if type(slope) is SparseRow:
                # A wide geometry's centre is the origin, where the tangent's value is its intercept.
                gain = tangent.intercept - tangent.value - 2 * loss.psi_weight * self.psi_of(x)
                slope = slope.entries if scales is None else slope.entries / scales.take(slope.columns)
            else:
                if loss.psi_weight:
                    slope = slope + loss.psi_weight * geometry.potential.gradient(x)
                gain = dot(slope, self.centre) - dot(slope, x)
                slope = slope if scales is None else slope / scales
            self.gains += gain
            self.gain_squares += gain * gain
            length = norm(slope, geometry.dual_norm)
            self.slope_squares += length * length / (geometry.sigma if scales is None else 1.0)

    def see_scales(self, losses: list[Loss], geometry: Geometry, rescale: bool) -> None:
        """Bring the scales up to date, and with them either psi itself or the emphasis."""
        if self.scales is None:
            return
        before = self.scales.values
        self.scales = (self.scales.plus(losses) if losses else self.scales).updated()
        if self.scales.values is before:
            return
        if rescale:
            self._measure_in(geometry._rescaled(self.scales.values))
            return
        ratios = self.scales.values * (self.scales.counts > 0) / (_LARGE_UNITS * self.scales.typical)
        self.emphasis = np.maximum(ratios * ratios - 1, 0.0) if ratios.max() > 1 else None

    def drop_scales(self, geometry: Geometry) -> None:
        """Go back to the geometry's own psi, for good."""
        self.scales = None
        self.emphasis = None
        if self.geometry is not geometry:
            self._measure_in(geometry)

    def _measure_in(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._last_psi = (None, 0.0)
        origin = np.zeros(geometry.dim)
        if geometry.region.contains(origin):
            self.centre = origin
            self.least_psi = 0.0
        else:
            least = psi_minimum(geometry)
            self.centre = least.x
            self.least_psi = least.certificate.lower

    def estimate_played(self, decision: Point, now: Round) -> Point:
        """Return a decision about as old as this round's feedback, which has no time stamps.

        The count of outstanding feedback estimates the delay. Some may never come, so it counts for at most half of the
        rounds. A true delay that is longer is still placed at the first decision.
        """
        delay = min(now.outstanding, now.t // 2)
        if self.older is None or self.newer is None or not delay:
            self.older = decision
        elif now.t - self.newer_round >= _NOTED_AFTER * delay:
            self.older = self.newer
        else:
            return self.older
        self.newer = decision
        self.newer_round = now.t
        return self.older

    def see_gradient(self, gradient: Array, played: Array, outstanding: int) -> None:
        """Lengthen the aim for a linear history where a longer decision would have paid less, and else shorten it."""
        psi = self.geometry.potential
        slope = norm(gradient / psi.scales if isinstance(psi, RescaledSquares) else gradient, self.geometry.dual_norm)
        self.squares += slope * slope
        length = math.sqrt(2 * self.psi_of(played))
        outward = float(gradient @ (played - self.centre)) / length if length else 0.0
        if not outward * outward > 0:
            return
        self.outward_squares += outward * outward
        self.outward_count += 1
        typical = math.sqrt(self.outward_squares / self.outward_count)
        push = max(-_HARDEST_PUSH, min(outward / typical, _HARDEST_PUSH))
        self.overshoots += max(push, 0.0)
        self.longest = max(self.longest, length)
        caution = math.sqrt((1 + outstanding) * (1 + self.overshoots))
        self.length = min(self.length * math.exp(-push / caution), _MOST_AHEAD * self.longest)


def inner_start(geometry: Geometry, centre: Array) -> Array:
    """Return psi's minimiser, moved inside if it is at the edge of X. There a loss such as -log(x) would be huge."""
    region = geometry.region
    if region.is_simple:
        return centre
    room = region.slacks(region.interior_point)
    counted = np.isfinite(room) & ~region.tight
    if (region.slacks(centre)[counted] >= _AT_THE_EDGE * room[counted]).all():
        return centre
    # The interior point may be a whole unit from each of many edges.
    inward = region.interior_point - centre
    return region.restore(centre + inward / max(norm(inward), 1.0))
