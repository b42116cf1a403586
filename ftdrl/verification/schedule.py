"""Works out what each round had to minimise, and how well, from the learner's settings, the problem and the delays.

Every column that the proofs go on to use is first held against that. What cannot be worked out is listed as trusted.
"""

import math
from dataclasses import fields

import numpy as np

from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import ADAPTIVE, OVERRIDDEN, Method, Trace
from ftdrl.history.history import History
from ftdrl.numerics.arrays import Array
from ftdrl.verification.audit import CHANGED, Audit, Tolerances
from ftdrl.verification.checker import Checker
from ftdrl.verification.descents import DescentAudit
from ftdrl.verification.leaders import LeaderAudit
from ftdrl.verification.proposer import Proposer
from ftdrl.verification.timeline import KNOWN_ALGORITHMS, Algorithm, Timeline

_METHODS = (
    "closed form",
    "warm start",
    "summary",
    "active set",
    "mirror newton",
    "barrier newton",
    "cutting planes",
    "clarabel",
)
# What rho = 0 stands for, where the objective is zero.
_EXACT_AT_ZERO = 1e-8
# A start is psi's minimiser if no point is better by this share of psi.
_START_RESOLUTION = 1e-7
_UNKNOWN_LEARNER = "what a learner of your own minimises is not known"
_REPLACED = "another point was played in place of the learner's"


def check_form(method: Method, trace: Trace, audit: Audit) -> None:
    """Whether the folder has the parts that its algorithm keeps. Nothing else can be worked out unless it has."""
    delays = trace.delays
    is_whole = (delays >= 1) & (delays == np.floor(delays))
    audit.forbid("delays are whole numbers from 1", np.flatnonzero(~is_whole))
    algorithm = KNOWN_ALGORITHMS.get(method.algorithm)
    if algorithm is None:
        return
    audit.require("the settings are ones that the algorithm takes", _fits(method, algorithm))
    audit.require("the folder has the arrays that the algorithm keeps", _has_its_arrays(method, algorithm, trace))
    audit.forbid("each method is a solver's", np.flatnonzero(~np.isin(trace.methods, [*_METHODS, OVERRIDDEN])))
    if is_whole.all():
        epochs = Timeline(delays, method.doubling).epochs[:-1]
        claim = "the restarts are where the delays put them" if method.doubling else "there is no restart"
        audit.forbid(claim, np.flatnonzero(trace.epochs != epochs))


def _fits(method: Method, algorithm: Algorithm) -> bool:
    eta = None if method.eta == ADAPTIVE else method.eta
    numbers = [number for number in (eta, method.gamma, method.lipschitz, method.half_life) if number is not None]
    if not all(isinstance(number, int | float) and 0 < number < math.inf for number in numbers):
        return False
    if not (isinstance(method.earlier_rounds, int) and method.earlier_rounds >= 0):
        return False
    if method.rescale and algorithm != KNOWN_ALGORITHMS["FTDRL"]:
        return False
    if method.doubling:
        is_plain = method.eta is None and method.half_life is None and not method.earlier_rounds
        return algorithm.takes_eta and is_plain and method.lipschitz is not None
    if not algorithm.takes_eta:
        has_gamma = method.gamma is not None or not algorithm.descends
        return has_gamma and method.eta is None and (method.half_life is None or not algorithm.descends)
    return not algorithm.descends or (method.eta != ADAPTIVE and method.half_life is None)


def _has_its_arrays(method: Method, algorithm: Algorithm, trace: Trace) -> bool:
    rounds, dim = trace.decisions.shape
    arrays = [trace.gradients, trace.rules]
    shapes = [(rounds, dim) if algorithm.takes_gradients else None, (rounds,) if method.eta == ADAPTIVE else None]
    if [None if array is None else array.shape for array in arrays] != shapes:
        return False
    if trace.scales is not None and not method.rescale:
        return False
    for marks in (trace.hinted, trace.constrained):
        if marks is not None and (algorithm.descends or marks.shape != (rounds,)):
            return False
    if trace.moves is None:
        return not algorithm.descends
    steps = trace.moves.rounds.size
    vectors = ("gradients", "centres", "points", "thetas")
    return algorithm.descends and all(
        getattr(trace.moves, field.name).shape == ((steps, dim) if field.name in vectors else (steps,))
        for field in fields(trace.moves)
    )


class DerivedSchedule:
    """Making one adds its checks to `audit`. The folder must have passed `check_form`."""

    def __init__(self, setting: Setting, audit: Audit) -> None:
        self._setting = setting
        self._audit = audit
        trace = setting.trace
        rounds = np.arange(len(trace))
        self._obstacles = np.full(len(trace), None, dtype=object)
        self._of_rounds = Tolerances(trace.rhos.copy(), trace.rhos)
        self._of_steps = Tolerances(np.zeros(0), np.zeros(0))
        # For each round, the one in which its decision was first played.
        self._chosen_in = rounds
        algorithm = KNOWN_ALGORITHMS.get(setting.method.algorithm)
        if algorithm is None:
            self._obstacles[:] = _UNKNOWN_LEARNER
            return
        self._timeline = Timeline(trace.delays, setting.method.doubling)
        self._is_replaced = trace.methods == OVERRIDDEN
        self._obstacles[self._is_replaced] = _REPLACED
        self._check_rows()
        if not algorithm.descends:
            self._check_leader(LeaderAudit(setting, algorithm, self._timeline, audit))
        elif (self._is_replaced & self._timeline.starts).any():
            self._obstacles[:] = f"{_REPLACED} start, which every step depends on"
        else:
            self._check_descent(DescentAudit(setting, algorithm, self._timeline, audit))

    def obstacle(self, t: int) -> str | None:
        """Why the objective of round t is not known, if it is not."""
        return self._obstacles[t]

    def departure(self, t: int) -> str | None:
        """Why round t cannot count as proved for the stated settings, if it cannot."""
        return CHANGED if self._chosen_in[t] in self._audit.departures else None

    def tolerance(self, t: int, step: int | None) -> tuple[float, float]:
        """What was asked of the decision of round t, or of one inner step, and what the folder states."""
        tolerances = self._of_rounds if step is None else self._of_steps
        place = self._chosen_in[t] if step is None else step
        return float(tolerances.asked[place]), float(tolerances.stated[place])

    def _check_rows(self) -> None:
        trace = self._setting.trace
        is_wrong = ~((trace.etas > 0) & (trace.rhos >= 0) & (trace.lowers <= trace.uppers))
        self._audit.forbid("eta > 0, rho >= 0 and lower <= upper", np.flatnonzero(is_wrong))
        if self._is_replaced.any():
            is_wrong = self._is_replaced & ((trace.uppers < math.inf) | self._audit.has_fixed_settings)
            self._audit.forbid("only a subclass replaces a point, which has no certificate", np.flatnonzero(is_wrong))

    def _check_leader(self, leader: LeaderAudit) -> None:
        starts = self._timeline.starts & ~self._is_replaced
        # A restart with a hint or constraints is solved like any other step.
        starts[1:] &= ~self._setting.trace.steered[1:]
        leader.check_rates()
        self._check_standing(leader.solved)
        self._check_starts(np.flatnonzero(starts))
        rounds = np.flatnonzero(leader.solved & ~starts & ~self._is_replaced)
        self._of_rounds.asked[rounds] = leader.checked_rhos(rounds)

    def _check_descent(self, descent: DescentAudit) -> None:
        descent.check_counts()
        if self._audit.is_violated:
            return
        trace = self._setting.trace
        starts = np.flatnonzero(self._timeline.starts)
        descent.check_rates()
        descent.check_steps()
        self._check_standing(descent.solved)
        self._check_starts(starts)
        if not self._setting.method.earlier_rounds:
            has_moved = (trace.etas != math.inf) | (trace.uppers != 0) | (trace.lowers != 0)
            self._audit.forbid("a start has no rate and no gap", starts[has_moved[starts]])
        rounds = np.flatnonzero(descent.solved & ~self._timeline.starts & ~self._is_replaced)
        self._of_steps = descent.checked_rhos(rounds)

    def _check_standing(self, solved: Array) -> None:
        trace = self._setting.trace
        rounds = np.arange(len(trace))
        # A replaced point hides the learner's own, so the next that shows it stands for the round that chose it.
        is_new = solved | self._is_replaced | np.append(False, self._is_replaced[:-1])
        self._chosen_in = np.maximum.accumulate(np.where(is_new, rounds, 0))
        if (is_new & ~solved & ~self._is_replaced).any():
            self._audit.trust("rho, where it follows a replaced point")
        carried = rounds[~is_new]
        has_changed = trace.decisions.moved[carried]
        for column in (trace.uppers, trace.lowers, trace.rhos, trace.etas, trace.methods):
            has_changed |= column[carried] != column[carried - 1]
        self._audit.forbid("a decision and its figures stand while nothing changes", carried[has_changed])
        # Otherwise a rho that is taken on trust could excuse any decision, and not show in the largest proved.
        is_unbounded = (trace.rhos == math.inf) & solved & ~self._timeline.starts & ~self._is_replaced
        self._audit.forbid("rho is finite in every solve", rounds[is_unbounded])

    def _check_starts(self, starts: Array) -> None:
        """An epoch starts at psi's minimiser, with the rho of round 1, or with infinity if its gap is above that."""
        method = self._setting.method
        trace = self._setting.trace
        if method.earlier_rounds:
            self._audit.trust("the first decision, with its eta and rho, which the earlier run chose")
            return
        elsewhere = starts[[not self._minimises_psi(trace.decisions[t]) for t in starts.tolist()]]
        # Only Python can pass x1. The adaptive rate itself keeps away from the edge of constraints.
        may_choose = not (method.doubling or self._audit.has_fixed_settings)
        may_choose |= method.eta == ADAPTIVE and not self._setting.geometry.region.is_simple
        if elsewhere.size and may_choose:
            self._audit.trust("the first decision, which is not psi's minimiser")
        else:
            self._audit.forbid("the first decision minimises psi", elsewhere)
        asked = self._audit.asked_rhos(method, np.ones(starts.size), np.zeros(starts.size))
        if self._setting.trace.moves is not None:
            asked[asked == 0] = _EXACT_AT_ZERO
        stated = trace.rhos[starts]
        is_waived = (stated == math.inf) & (trace.gaps[starts] > asked)
        asked[is_waived] = math.inf
        claim = "the first decision's rho is what the settings give"
        self._of_rounds.asked[starts] = self._audit.checked_rhos(claim, stated, asked, asked == 0, starts)

    def _minimises_psi(self, x: Array) -> bool:
        geometry = self._setting.steps_in
        checker = Checker(geometry, History.of(geometry.dim), 1.0)
        least_value, value = checker.value(x)
        limit = _START_RESOLUTION * (1 + abs(value))
        return value < math.inf and not Proposer().decide(checker, x, value - limit, limit).upper < least_value - limit
