"""The general path: Clarabel at a tolerance mapped from rho, tightened only while the certificate exceeds rho."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ftdrl.conic.duality import Duality
from ftdrl.conic.program import Block, Program
from ftdrl.conic.solve import RESCUES, Answer, Outcome, solve_program
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.history.conic_form import domain_blocks, dual_tangent, rows_block
from ftdrl.numerics.arrays import Array, norm, stored_entries
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.base import Solver, Task
from ftdrl.solvers.certificate import Certificate, Witness
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution
from ftdrl.support.limits import MAX_CONIC_ENTRIES

METHOD = "clarabel"
# However long it runs, Clarabel gets no nearer than this many allowances for rounding.
_BEST_ACCURACY = 30
# These limit its tolerances, as shares of the objective.
_TIGHTEST_GAP = 1e-14
_TIGHTEST_FEASIBILITY = 1e-12
_LOOSEST_FEASIBILITY = 1e-2
# After a miss, the next try aims at this share of rho. Its tolerance is cut by a factor within these limits.
_AIMED_SHARE = 0.3
_SHALLOWEST_CUT = 0.2
_DEEPEST_CUT = 1e-3
# A gap this many times the tolerance means that the dual was too near the boundary to repair. The limit then eases.
_BEYOND_REPAIR = 1e6
_EASING = 100
# A first try that ends within this share of rho doubles the next round's tolerance.
_WASTEFUL_SHARE = 0.1
_LEAST_RATIO = 1e-4
# Below this share of the heaviest, as after long discounting, a formula's dual is noise. Its tangent serves instead.
_LIGHT = 1e-7
# A point just outside a loss's domain is moved these shares of the way to one well inside, until it is in.
_RETREATS = (*(1e-14 * 8.0**power for power in range(16)), 1.0)


class ClarabelMemory(NamedTuple):
    """Clarabel's tolerance on its own gap, as a share of rho."""

    tolerance_ratio: float = 0.5


class Clarabel(Solver):
    name = METHOD

    def applies(self, task: Task, best: Solution) -> bool:
        certificate = best.certificate
        reachable = max(task.rho or certificate.exact_tolerance, _BEST_ACCURACY * certificate.allowance)
        return not (best.iterations and certificate.gap <= reachable) and fits_clarabel(task.objective)

    def solve(self, task: Task, best: Solution) -> Solution:
        rho = task.rho
        bracket = _Bracket(ConicForm(task.objective), best.x)
        ratio = best.memory.recall(ClarabelMemory).tolerance_ratio
        tightest = _TIGHTEST_GAP
        rescues = list(RESCUES)
        settings = None
        iterations = []
        while True:
            scale = bracket.scale
            tolerance = max(ratio * rho, tightest * scale)
            feasibility = min(max(tolerance / scale, _TIGHTEST_FEASIBILITY), _LOOSEST_FEASIBILITY)
            answer = solve_program(bracket.form.program, tolerance, feasibility, settings)
            iterations.append(answer.iterations)
            if answer.usable:
                bracket.offer(answer, rho)
            certificate = bracket.certificate()
            if certificate.settles(rho or certificate.exact_tolerance):
                break
            if answer.outcome is Outcome.SOLVED and tolerance > tightest * scale:
                ratio *= max(min(_SHALLOWEST_CUT, _AIMED_SHARE * rho / certificate.gap), _DEEPEST_CUT)
            elif rescues:
                settings = rescues.pop(0)
                if certificate.gap > _BEYOND_REPAIR * tolerance:
                    tightest *= _EASING
            else:
                break

        if len(iterations) == 1 and certificate.gap < _WASTEFUL_SHARE * rho:
            ratio *= 2
        memory = best.memory.keeping(ClarabelMemory(min(max(ratio, _LEAST_RATIO), 1.0)))
        found = best.or_better(Solution(bracket.x, certificate, bracket.minorant()))
        return found._replace(memory=memory, iterations=best.iterations + sum(iterations))


def fits_clarabel(objective: Objective) -> bool:
    return sum(stored_entries(rows.matrix).size for rows in objective.history.row_sets) <= MAX_CONIC_ENTRIES


class ConicForm:
    """An objective as one conic program.

    Attributes:
        repaired: the blocks of the formulas and the extra constraints. They come first, since only their duals need
            repair where psi and the base set have closed forms.
        regulariser: the blocks of the base set and psi.
        of_rows: a block for each store of rows.
        light: the formulas that are left out but for their domains, each with its weight.
    """

    def __init__(self, objective: Objective) -> None:
        history = objective.history
        region = objective.geometry.region
        formulas = history.formulas
        least_weight = _LIGHT * max([objective.psi_weight, *(weight for _, weight in formulas)])
        self.objective = objective
        self.light = [(formula, weight) for formula, weight in formulas if weight < least_weight]

        self.repaired = [formula.block.scaled(weight) for formula, weight in formulas if weight >= least_weight]
        # A domain never fades.
        self.repaired += [formula.domain_block for formula, _ in self.light if formula.is_restricted]
        self.repaired += [*domain_blocks(history.dormant), region.extra_block]

        self.regulariser = [region.base_block]
        if objective.psi_weight:
            self.regulariser.append(objective.psi.block().scaled(objective.psi_weight))
        elif region.domain is not None:
            self.regulariser.append(region.domain.domain_block)

        self.of_rows = [rows_block(rows) for rows in history.row_sets]
        affine = Block(history.sums.linear.total, history.sums.constant.total)
        self.program = Program(region.dim, [*self.repaired, *self.regulariser, *self.of_rows, affine])

    def tangents(self, x: Array, dual: Array) -> Minorant:
        """Return a minorant of all of the history that is not `repaired`. Any dual will do for the rows."""
        history = self.objective.history
        minorant = history.affine_part(x)
        starts = self.program.row_starts[len(self.repaired) + len(self.regulariser) :]
        for rows, start in zip(history.row_sets, starts):
            minorant = minorant.plus(dual_tangent(rows, dual[start:]))
        for formula, weight in self.light:
            minorant = minorant.plus(formula.measure(x, np.array([weight]), tangent=True))
        return minorant


class _Bracket:
    """The best point and the best bound that Clarabel's answers have given so far."""

    def __init__(self, form: ConicForm, x: Array) -> None:
        objective = form.objective
        self.form = form
        self.x = x
        self._objective = objective
        self._region = objective.geometry.region
        self._at_x = objective.history.at(x)
        self._upper = objective.upper(x, self._at_x)[0]
        self._plane: Minorant | None = None
        self._bound = Certificate(math.inf, -math.inf, METHOD)
        if not objective.psi_weight and (floor := objective.history.sums.floor()) is not None:
            allowance = objective.allowance(floor, 0.0)
            witness = Witness(floor.intercept, np.zeros(x.size), 0.0)
            self._bound = Certificate(math.inf, floor.intercept - allowance, METHOD, witness, allowance)

    @property
    def scale(self) -> float:
        return max(1.0, abs(self._upper)) if self._upper < math.inf else 1.0

    def minorant(self) -> Minorant | None:
        return None if self._plane is None else self._at_x.with_plane_of(self._plane)

    def certificate(self) -> Certificate:
        upper, allowance = self._objective.upper(self.x, self._at_x)
        if self._bound.lower > upper:  # Crossed bounds would mean that one is wrong.
            return Certificate(upper, -math.inf, METHOD, None, allowance)
        return self._bound._replace(upper=upper, allowance=allowance + self._bound.allowance)

    def offer(self, answer: Answer, rho: float) -> None:
        """Keep the answer's point and its bound, each if it is the best so far."""
        form = self.form
        self._offer_point(self._region.restore(answer.primal[: self._region.dim]))
        tangents = form.tangents(self.x, answer.dual)
        if self._can_finish_a_minorant():
            self._offer_minorant(tangents, answer)
            return
        if math.isfinite(tangents.size + tangents.slope_size + tangents.intercept):
            blocks = [*form.repaired, *form.regulariser, Block(tangents.slope, tangents.intercept)]
            self._offer_bound(Program(self._region.dim, blocks), tangents, answer)
        if form.of_rows and not form.light and not self.certificate().settles(rho):
            self._offer_bound(form.program, tangents, answer)

    def _can_finish_a_minorant(self) -> bool:
        objective = self._objective
        return isinstance(objective.psi, ClosedForm) if objective.psi_weight else not objective.is_open_ended

    def _offer_point(self, x: Array) -> None:
        history = self._objective.history
        at_x = history.at(x)
        for share in _RETREATS:
            if math.isfinite(at_x.size) or self._point_in_domains is None:
                break
            x = self._region.restore(x + share * (self._point_in_domains - x))
            at_x = history.at(x)
        upper = self._objective.upper(x, at_x)[0]
        if upper < self._upper:
            self.x = x
            self._at_x = at_x
            self._upper = upper

    @cached_property
    def _point_in_domains(self) -> Array | None:
        return self._region.point_in_domains(domain_blocks(self._objective.history))

    @cached_property
    def _duality(self) -> Duality:
        return Duality(Program(self._region.dim, self.form.repaired), open_ended=self._objective.history.has_recourse)

    def _offer_minorant(self, tangents: Minorant, answer: Answer) -> None:
        program = self._duality.program
        found = self._duality.bound(answer.dual[: program.rhs.size], answer.primal[: program.cost.size])
        if found is None:
            return
        plane = tangents.plus(Minorant(0.0, found.intercept, found.slope, found.size, found.slope_size, found.depth))
        lower, allowance = self._objective.lower(self.x, plane)
        if lower > self._bound.lower:
            plane.slope.flags.writeable = False
            witness = Witness(plane.intercept, plane.slope, self._objective.psi_weight, found.dual)
            self._plane = plane
            self._bound = Certificate(math.inf, lower, METHOD, witness, allowance)

    def _offer_bound(self, program: Program, tangents: Minorant, answer: Answer) -> None:
        """With no closed form to finish on, the dual must eliminate x as well."""
        is_open_ended = not self._objective.psi_weight or self._objective.history.has_recourse
        duality = Duality(program, eliminate_x=True, open_ended=is_open_ended)
        found = duality.bound(answer.dual[: program.rhs.size], answer.primal[: program.cost.size])
        if found is None:
            return
        allowance = found.intercept - found.proven + self._objective.allowance(tangents, 2 * norm(self.x))
        lower = found.intercept - allowance
        if lower > self._bound.lower:
            witness = Witness(lower, np.zeros(self._region.dim), 0.0, found.dual)
            self._bound = Certificate(math.inf, lower, METHOD, witness, allowance)
