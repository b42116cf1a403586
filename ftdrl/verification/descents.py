"""Works out the inner steps of mirror descent, and holds the folder's against them."""

import math

import numpy as np

from ftdrl.exceptions import InvalidLoss
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import OVERRIDDEN
from ftdrl.numerics.arrays import Array, norm
from ftdrl.verification.audit import AGREEMENT, Audit, Tolerances, differ, is_theorems
from ftdrl.verification.leaders import doubling_rates
from ftdrl.verification.timeline import Algorithm, Timeline

# The anytime rate is cut to this share of its limit, whenever it is above that.
_RATE_CUT = 0.9
# While every gradient has been zero, the anytime rate is unset, and this is stored in its place.
_UNSET_RATE = 1.0
_ROUNDING = 1e-9


def _is_near(stored: Array, derived: Array, size: float = 0.0) -> bool:
    """`size` is that of any larger terms that the vectors came from."""
    return bool(np.abs(stored - derived).max() <= _ROUNDING * (np.abs(derived).max() + size))


class DescentAudit:
    """A pull is an inner step that applies no feedback. It draws the point towards the start as the rate falls.

    `solved` says, for each round, whether its decision was chosen anew.
    """

    def __init__(self, setting: Setting, algorithm: Algorithm, timeline: Timeline, audit: Audit) -> None:
        assert setting.trace.moves is not None
        self._setting = setting
        self._algorithm = algorithm
        self._timeline = timeline
        self._audit = audit
        self._moves = setting.trace.moves
        self._is_pull = self._moves.applied == 0
        # The steps of round t are those from _first[t] up to _first[t + 1].
        self._first = np.searchsorted(self._moves.rounds, np.arange(timeline.rounds + 1))
        self._is_at_rest = np.zeros(self._moves.rounds.size, dtype=bool)
        self.solved = np.append(True, timeline.batches[:-1] > 0) | timeline.starts

    def check_counts(self) -> None:
        """Nothing else can be checked unless this holds."""
        moves = self._moves
        timeline = self._timeline
        is_step = ~self._is_pull
        due = np.minimum(timeline.batches, 1) if self._algorithm.sums_batch else timeline.batches
        sizes = timeline.batches[moves.rounds] if self._algorithm.sums_batch else 1
        is_wrong = np.bincount(moves.rounds[is_step], minlength=timeline.rounds) != due
        is_wrong[moves.rounds[is_step & (moves.applied != sizes)]] = True
        is_wrong[moves.rounds[1:][np.diff(moves.rounds) < 0]] = True
        # A pull opens a round that has feedback, and only where there is an earlier rate to fall from.
        pulls = np.flatnonzero(self._is_pull)
        rounds = moves.rounds[pulls]
        method = self._setting.method
        may_pull = (pulls == self._first[rounds]) & (due[rounds] > 0) & ((pulls > 0) | bool(method.earlier_rounds))
        may_pull &= self._algorithm.takes_eta and not method.doubling
        is_wrong[rounds[~may_pull]] = True
        self._audit.forbid("the inner steps applied just the feedback that had arrived", np.flatnonzero(is_wrong))

    def _origin(self, j: int) -> Array:
        """The point that step j leaves."""
        epoch = self._timeline.epochs[self._moves.rounds[j]]
        return self._setting.trace.decisions[epoch] if j == self._first[epoch] else self._moves.points[j - 1]

    def check_steps(self) -> None:
        """The certificates, and the gradients of the losses, are left to the proofs."""
        moves = self._moves
        checks = {
            "each inner step has the centre that it should": self._has_its_centre,
            "each inner step's mirror coordinates are those of its point": self._has_its_theta,
            "each inner step that is called exact is the closed form": self._is_exact_if_called_so,
        }
        for claim, holds in checks.items():
            self._audit.forbid(claim, moves.rounds[[j for j in range(moves.rounds.size) if not holds(j)]])
        self._audit.forbid("lower <= upper in each inner step", moves.rounds[~(moves.lowers <= moves.uppers)])
        self._audit.forbid("each inner step took the sum of its stored gradients", self._rounds_of_wrong_sums())
        trace = self._setting.trace
        rounds = np.flatnonzero(self.solved & ~self._timeline.starts & (trace.methods != OVERRIDDEN))
        is_elsewhere = (trace.decisions[rounds] != moves.points[self._first[rounds] - 1]).any(axis=1)
        self._audit.forbid("decisions are where the inner steps end", rounds[is_elsewhere])

    def _has_its_centre(self, j: int) -> bool:
        moves = self._moves
        psi = self._setting.steps_in.potential
        is_first = j == self._first[self._timeline.epochs[moves.rounds[j]]]
        if self._setting.method.earlier_rounds and self._is_pull[j]:
            self._audit.trust("the pulls towards the start, which is in the earlier run")
            return True
        if self._is_pull[j]:
            start = psi.gradient(self._setting.trace.decisions[0])
            share = moves.etas[j] / moves.etas[j - 1]
            centre = start + share * (moves.thetas[j - 1] - start)
            return share < 1 and _is_near(moves.centres[j], centre, np.abs(start).max())
        if is_first:
            return self._is_theta_of(moves.centres[j], self._origin(j))
        return np.array_equal(moves.centres[j], moves.thetas[j - 1])

    def _is_theta_of(self, theta: Array, x: Array) -> bool:
        """A weight on the simplex can underflow while its logarithm does not, so the map is tried both ways."""
        psi = self._setting.steps_in.potential
        try:
            if _is_near(theta, psi.gradient(x)):
                return True
        except InvalidLoss:
            return False
        if not isinstance(psi, ClosedForm):
            return False
        point, own = psi.mirror(theta)
        return _is_near(x, point) and _is_near(theta, own)

    def _has_its_theta(self, j: int) -> bool:
        return self._is_theta_of(self._moves.thetas[j], self._moves.points[j])

    def _is_exact_if_called_so(self, j: int) -> bool:
        """The regret bounds charge such a step nothing, whatever its bracket."""
        moves = self._moves
        psi = self._setting.steps_in.potential
        if not moves.exact[j]:
            return True
        if moves.applied[j] and not moves.gradients[j].any() and np.array_equal(moves.points[j], self._origin(j)):
            return True
        if not isinstance(psi, ClosedForm):
            return False
        target = moves.centres[j] - moves.etas[j] * moves.gradients[j]
        point, theta = psi.mirror(target)
        size = float(np.abs(moves.centres[j]).max() + np.abs(target).max())
        return _is_near(moves.points[j], point, size) and _is_near(moves.thetas[j], theta, size)

    def _rounds_of_wrong_sums(self) -> Array:
        moves = self._moves
        gradients = self._setting.trace.gradients
        is_wrong = self._is_pull & moves.gradients.any(axis=1)
        if gradients is not None:
            stops = np.cumsum(moves.applied)
            for j in np.flatnonzero(~self._is_pull).tolist():
                terms = gradients[self._timeline.order[stops[j] - moves.applied[j] : stops[j]]]
                is_wrong[j] = not _is_near(moves.gradients[j], terms.sum(axis=0), np.abs(terms).max())
        return moves.rounds[is_wrong]

    def check_rates(self) -> None:
        method = self._setting.method
        moves = self._moves
        if self._algorithm.inverse_rate is not None:
            is_wrong = self._differs_from_strongly_convex_rate(self._algorithm.inverse_rate)
        elif method.doubling:
            is_wrong = differ(moves.etas, doubling_rates(self._setting, self._timeline)[moves.rounds])
        elif method.eta is not None:
            is_wrong = (moves.etas != method.eta) | self._is_pull
        elif method.earlier_rounds:
            self._audit.trust("the anytime rate, which depends on the earlier run")
            self._is_at_rest = (moves.etas == _UNSET_RATE) & ~moves.gradients.any(axis=1)
            return
        else:
            is_wrong = self._differs_from_anytime_rate()
        self._audit.expect("each inner step's eta is what the settings give", moves.rounds[is_wrong] + 1)

    def _differs_from_strongly_convex_rate(self, inverse_rate: float) -> Array:
        method = self._setting.method
        moves = self._moves
        assert method.gamma is not None
        if self._algorithm.counts_rounds:
            counts = method.earlier_rounds + moves.rounds + 1
        else:
            counts = self._timeline.received[moves.rounds + 1]
            if method.earlier_rounds and counts.size:
                self._audit.trust("how much feedback the earlier run had received, which sets the rate")
                counts = counts + max(np.rint(1 / (inverse_rate * method.gamma * moves.etas[0])) - counts[0], 0)
        return differ(moves.etas, 1 / (inverse_rate * method.gamma * counts))

    def _differs_from_anytime_rate(self) -> Array:
        """The rate stays below sqrt(sigma P / (t + 2 sum m)) / G, and each cut but the first comes with a pull."""
        geometry = self._setting.steps_in
        moves = self._moves
        waiting = np.cumsum(self._timeline.outstanding)
        is_wrong = np.zeros(moves.rounds.size, dtype=bool)
        eta = math.inf
        steepest = 0.0
        for t in np.flatnonzero(self._timeline.batches).tolist():
            first = self._first[t]
            steps = slice(first, self._first[t + 1])
            steepest = self._setting.method.lipschitz or max(steepest, self._steepest_in(t))
            load = t + 1 + 2 * waiting[t + 1]
            limit = math.sqrt(geometry.sigma * geometry.psi_range / load) / steepest if steepest else math.inf
            # Loads in the ratio 100 to 81 make a tie, which rounding may settle either way.
            is_tie = eta < math.inf and math.isclose(limit, eta, rel_tol=AGREEMENT)
            is_cut = bool(self._is_pull[first]) if is_tie else limit < eta
            needs_pull = is_cut and eta < math.inf
            eta = _RATE_CUT * limit if is_cut else eta
            self._is_at_rest[steps] = eta == math.inf
            is_wrong[steps] = differ(moves.etas[steps], _UNSET_RATE if eta == math.inf else eta)
            is_wrong[first] |= needs_pull != self._is_pull[first]
        return is_wrong

    def _steepest_in(self, t: int) -> float:
        """Among the gradients that arrive in round t, at the point that its first step leaves."""
        setting = self._setting
        batch = self._timeline.batch(t)
        if setting.trace.gradients is not None:
            gradients = list(setting.trace.gradients[batch])
        else:
            x = self._origin(self._first[t])
            gradients = [setting.losses[k].subgradient(x, setting.geometry.potential) for k in batch.tolist()]
        return max(norm(gradient, setting.steps_in.dual_norm) for gradient in gradients)

    def checked_rhos(self, rounds: Array) -> Tolerances:
        """For each inner step. The row of each of `rounds` shows the step before it that missed, or else the last."""
        method = self._setting.method
        trace = self._setting.trace
        moves = self._moves
        theorem = moves.etas**3 / (2 * self._setting.steps_in.sigma)
        asked = self._audit.asked_rhos(method, method.earlier_rounds + moves.rounds + 1, theorem)
        asked[self._is_at_rest] = 0.0
        # The theorem's rho soon falls below rounding, and is then read as 0.
        is_raised = (asked == 0) | (is_theorems(method) & (moves.uppers - moves.lowers > asked * (1 - AGREEMENT)))
        shown = np.array([self._shown_step(t) for t in rounds.tolist()], dtype=int)
        self._audit.forbid("each row shows the last inner step, or one that missed", rounds[shown < 0])
        rounds = rounds[shown >= 0]
        shown = shown[shown >= 0]
        is_unknown = np.isnan(asked)
        claim = "rho is what the settings give"
        asked[shown] = self._audit.checked_rhos(claim, trace.rhos[rounds], asked[shown], is_raised[shown], rounds)
        stated = np.where(is_raised, math.inf, asked)
        # A function gives one rho to all the steps of a round, and the last round's is not stored.
        stated[is_unknown] = trace.rhos[np.minimum(moves.rounds[is_unknown] + 1, len(trace) - 1)]
        asked[is_unknown] = stated[is_unknown]
        stated[shown] = trace.rhos[rounds]
        return Tolerances(asked, stated)

    def _shown_step(self, t: int) -> int:
        """The step whose figures are in row t, or -1 if there is none that may be."""
        trace = self._setting.trace
        moves = self._moves
        last = self._first[t] - 1
        is_miss = not trace.uppers[t] - trace.lowers[t] <= trace.rhos[t]
        row = (trace.etas[t], trace.uppers[t], trace.lowers[t])
        steps = range(last, self._first[t - 1] - 1, -1) if is_miss else [last]
        return next((j for j in steps if (moves.etas[j], moves.uppers[j], moves.lowers[j]) == row), -1)
