"""The robust fast solver: a primal-dual barrier method.

It takes constraints, objectives without psi, and whatever the mirror Newton method gave up on. With X written as
c_i(x) <= 0 and E x = b, it follows the minimisers of

    F_tau(x) + w psi(x) - tau sum_i omega_i ln(-c_i(x))    subject to E x = b,

as tau falls. F_tau is the history with its kinks smoothed by the same tau. On that central path the gap is about m tau,
where m counts the constraints, each by its omega_i, and the kinks that can be at their corners. So tau falls whenever
the decrement -gradient'd is below m tau (Boyd and Vandenberghe, 2004, section 11.3, where that is the squared Newton
decrement). It stops when the certificate settles rho, and m tau goes no lower than a tenth of rho.

For p < 2, psi and the ball are smoothed too.
An open-ended objective also gains a small multiple of tau times each linear slack, which keeps x from running off.

This file decides when tau falls, and when to stop. `barrier_path.py` takes the steps, `barrier_terms.py` has the kinds
of constraint, and `barrier_bound.py` turns the multipliers into a certificate.
"""

import math

from ftdrl.atoms.spectral import MatrixAtom
from ftdrl.numerics.arrays import norm
from ftdrl.solvers.base import Solver, Task
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.newton.barrier_bound import METHOD, BarrierBound
from ftdrl.solvers.newton.barrier_path import CentralPath, Progress
from ftdrl.solvers.newton.smoothed import BREAKDOWNS, LEAST_GAP, suits_newton
from ftdrl.solvers.newton.sparse_system import Density, TooDense
from ftdrl.solvers.objective import RUNAWAY, Objective
from ftdrl.solvers.solution import Solution
from ftdrl.support.limits import MAX_HESSIAN_DIMENSION

_MAX_STEPS = 150
# It gives up after this many steps in a row that are stuck and do not improve.
_MAX_IDLE_STEPS = 6
# A step improves if it multiplies the gap by less than this.
_IMPROVEMENT = 0.9
# Steps shorter than the first are pressed against the edge of a domain. Those below the second do not move at all.
_SHORT_STEP = 0.01
_STANDSTILL = 1e-8
# The first steps lead away from the start on purpose, so a surrogate is not given up on their account.
_STEPS_OF_GRACE = 2

# m tau goes no lower than this share of rho.
_SHARE_OF_RHO = 0.1
# With formulas, rho = 0 stops at this share of what counts as exact. Their last digits take the most steps.
_SHARE_OF_EXACT = 0.1
# An open-ended objective aims at rho only once its gap is within this multiple of rho.
_NEAR = 10
# tau is multiplied by the first after a full step, and by the second after a shortened one.
_CUT_AFTER_FULL_STEP = 0.02
_CUT_AFTER_SHORT_STEP = 0.15
# A kink in eigenvalues is a curved valley. It needs gentler cuts, and a decrement below this share of m tau.
_GENTLE_CUT = 0.3
_GENTLE_CENTRING = 0.1


class BarrierNewton(Solver):
    name = METHOD
    failures = BREAKDOWNS

    def applies(self, task: Task, best: Solution) -> bool:
        objective = task.objective
        if not suits_newton(objective):
            return False
        # A large problem with no constraints is left to the methods that need no factorisation.
        needs_sparse_form = objective.geometry.dim > MAX_HESSIAN_DIMENSION
        if needs_sparse_form and (objective.geometry.region.is_simple or best.memory.recall(Density).is_dense):
            return False
        if best.iterations and best.certificate.gap <= _goal(objective, task.rho, best.certificate):
            return False
        return not objective.has_outgrown_its_model(best.x, task.rho)

    def solve(self, task: Task, best: Solution) -> Solution:
        objective = task.objective
        start = best
        path = CentralPath(objective, start.memory.recall(Density))
        if not path.begin(start):
            return start
        bound = BarrierBound(path)
        schedule = _Schedule(path)

        steps = 0
        while steps < _MAX_STEPS and schedule.idle_steps < _MAX_IDLE_STEPS:
            steps += 1
            try:
                progress = path.step()
            except TooDense:
                break
            found = bound.solution()
            has_improved = found.certificate.gap < _IMPROVEMENT * best.certificate.gap
            best = best.or_better(found)

            goal = _goal(objective, task.rho, found.certificate)
            if best.certificate.settles(goal) or norm(found.x) > RUNAWAY:
                break
            is_past_grace = steps > _STEPS_OF_GRACE or progress.length < _SHORT_STEP
            if is_past_grace and objective.has_outgrown_its_model(path.x, goal):
                break
            schedule.review(progress, has_improved, found.certificate, goal)
        return best._replace(memory=start.memory.keeping(path.systems.density), iterations=start.iterations + steps)


def _goal(objective: Objective, rho: float, certificate: Certificate) -> float:
    return _SHARE_OF_EXACT * certificate.exact_tolerance if not rho and objective.has_formulas else rho


class _Schedule:
    """Lowers tau once the point is near the central path, and counts the steps that lead nowhere."""

    def __init__(self, path: CentralPath) -> None:
        objective = path.objective
        formulas = [*objective.geometry.region.extra.curved, *(group.formula for group in objective.history.groups)]
        atoms = [call.atom for formula in formulas for call in formula.calls]
        self.idle_steps = 0
        self._path = path
        self._has_spectral_kinks = any(isinstance(atom, MatrixAtom) and atom.is_kinked for atom in atoms)
        self._is_gentle = False
        self._last_decrement = math.inf

    def review(self, progress: Progress, has_improved: bool, certificate: Certificate, goal: float) -> None:
        path = self._path
        is_open_ended = path.objective.is_open_ended
        # Where the infimum is not attained, the slope falls steadily for many steps before there is any bound.
        if is_open_ended and 0 < progress.decrement < self._last_decrement / 2:
            has_improved = True
        self._last_decrement = progress.decrement
        if self._has_spectral_kinks and progress.length < 1:
            self._is_gentle = True

        # With no bound yet, a slope may still have to cancel to rounding, whatever rho is.
        aim = 0.0 if is_open_ended and not certificate.gap < _NEAR * goal else goal
        least_gap = _SHARE_OF_RHO * max(aim, certificate.allowance, LEAST_GAP)
        is_centred = self._is_centred(progress)
        is_at_the_end = is_centred and path.tau <= 1.01 * least_gap / path.count
        is_idle = (is_at_the_end or self._is_stuck(progress)) and not has_improved
        self.idle_steps = self.idle_steps + 1 if is_idle else 0
        if not is_centred:
            return

        if is_idle and aim:
            path.count_tied_kinks()
        lowest_tau = least_gap / path.count
        if path.tau > lowest_tau:
            path.lower_tau(max(self._cut(progress) * path.tau, lowest_tau))

    def _is_centred(self, progress: Progress) -> bool:
        share = _GENTLE_CENTRING if self._is_gentle else 1.0
        return progress.decrement <= share * self._path.count * self._path.tau or progress.length == 0

    def _is_stuck(self, progress: Progress) -> bool:
        at_an_edge = self._path.has_hidden_edges and not self._is_gentle
        return progress.length < (_SHORT_STEP if at_an_edge else _STANDSTILL)

    def _cut(self, progress: Progress) -> float:
        if self._is_gentle:
            return _GENTLE_CUT
        return _CUT_AFTER_FULL_STEP if progress.length == 1 else _CUT_AFTER_SHORT_STEP
