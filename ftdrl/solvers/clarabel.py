"""The general path: Clarabel at a tolerance mapped from rho, tightened only while the certificate exceeds rho."""

import math
from functools import cached_property

import numpy as np

from ftdrl.conic.duality import Duality
from ftdrl.conic.program import Block, Program
from ftdrl.conic.solve import RESCUES, Answer, Outcome, solve_program
from ftdrl.geometry.potentials import ClosedForm
from ftdrl.history.conic_form import domain_blocks, dual_tangent, rows_block
from ftdrl.numerics.arrays import Array, norm, stored_entries
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.certificate import Certificate, Witness
from ftdrl.solvers.objective import Objective, Solution
from ftdrl.solvers.unregularised import floor_minorant
from ftdrl.support.limits import MAX_CONIC_ENTRIES

METHOD = "clarabel"
_TIGHTEST = 1e-12
_LOOSEST_FEASIBILITY = 1e-2
# Below this share of the heaviest, as after long discounting, a formula's dual is noise. Its tangent serves instead.
_LIGHT = 1e-7


def fits_clarabel(objective: Objective) -> bool:
    return sum(stored_entries(rows.matrix).size for rows in objective.history.blocks) <= MAX_CONIC_ENTRIES


def conic_program(objective: Objective) -> Program:
    return _ConicProblem(
        objective, Solution(objective.geometry.region.interior_point, Certificate(math.inf, 0.0, ""))
    ).program


def solve_general(objective: Objective, start: Solution, rho: float) -> Solution:
    problem = _ConicProblem(objective, start)
    ratio, iterations, outcomes = start.memory.tolerance_ratio, 0, []
    rescues, overrides, least_gap = list(RESCUES), None, _TIGHTEST / 100
    while True:
        scale = problem.scale()
        gap = max(ratio * rho, least_gap * scale)
        feasibility = min(max(gap / scale, _TIGHTEST), _LOOSEST_FEASIBILITY)
        answer = solve_program(problem.program, gap, feasibility, overrides)
        iterations += answer.iterations
        outcomes.append(answer.outcome)
        if answer.usable:
            problem.offer(answer, rho)
        certificate = problem.certificate()
        if certificate.settles(rho or certificate.exact_tolerance):
            break
        if answer.outcome is Outcome.SOLVED and gap > least_gap * scale:
            ratio *= max(min(0.2, 0.3 * rho / certificate.gap), 1e-3)
        elif rescues:
            overrides = rescues.pop(0)
            if certificate.gap > 1e6 * gap:  # Stopping earlier gives a dual further from the boundary.
                least_gap *= 100
        else:
            break
    if len(outcomes) == 1 and certificate.gap < rho / 10:
        ratio *= 2
    memory = start.memory._replace(tolerance_ratio=min(max(ratio, 1e-4), 1.0))
    return Solution(problem.x, certificate, problem.minorant(), None, memory, start.iterations + iterations)


class _ConicProblem:
    """The objective as one program, with the best point and the best bound that its solves have given."""

    def __init__(self, objective: Objective, start: Solution) -> None:
        self.objective, self.history, self.region = objective, objective.history, objective.geometry.region
        history, region = self.history, self.region
        # Only these need a repaired dual when psi and the base set have closed forms, so they come first.
        heaviest = max((multiple for _, multiple in history.formulas), default=0.0)
        least = _LIGHT * max(heaviest, objective.psi_weight)
        self.light = [(formula, multiple) for formula, multiple in history.formulas if multiple < least]
        self.symbolic = [formula.block.scaled(multiple) for formula, multiple in history.formulas if multiple >= least]
        # A domain never fades.
        self.symbolic += [formula.domain_block for formula, _ in self.light if formula.is_restricted]
        self.symbolic += [*domain_blocks(history.dormant), region.extra_block]
        self.regulariser = [region.base_block]
        if objective.psi_weight:
            self.regulariser.append(objective.psi.block().scaled(objective.psi_weight))
        elif region.domain is not None:
            self.regulariser.append(region.domain.domain_block)
        self.terms = [rows_block(rows) for rows in history.blocks]
        affine = Block(history.linear.total, history.constant.total)
        self.program = Program(region.dim, [*self.symbolic, *self.regulariser, *self.terms, affine])
        self.has_closed_form = (
            isinstance(objective.psi, ClosedForm)
            if objective.psi_weight
            else objective.geometry.extent.reach < math.inf
        )
        self.x, self.at_x = start.x, history.at(start.x)
        self.upper = objective.upper(self.x, self.at_x)[0]
        self.plane: Minorant | None = None
        self.bound = Certificate(math.inf, -math.inf, METHOD)
        if not objective.psi_weight and (floor := floor_minorant(history)) is not None:
            allowance = objective.allowance(floor, 0.0)
            witness = Witness(floor.intercept, np.zeros(region.dim), 0.0)
            self.bound = Certificate(math.inf, floor.intercept - allowance, METHOD, witness, allowance)

    def scale(self) -> float:
        return max(1.0, abs(self.upper)) if self.upper < math.inf else 1.0

    def minorant(self) -> Minorant | None:
        return None if self.plane is None else self.at_x.with_plane_of(self.plane)

    def certificate(self) -> Certificate:
        upper, above = self.objective.upper(self.x, self.at_x)
        if self.bound.lower > upper:
            return Certificate(upper, -math.inf, METHOD, None, above)
        return self.bound._replace(upper=upper, allowance=above + self.bound.allowance)

    def offer(self, answer: Answer, rho: float) -> None:
        self._offer_point(self.region.restore(answer.primal[: self.region.dim]))
        tangents = self.history.affine_part(self.x)
        for rows, start in zip(self.history.blocks, self.program.row_starts[len(self.symbolic + self.regulariser) :]):
            tangents = tangents.plus(dual_tangent(rows, answer.dual[start:]))
        for formula, multiple in self.light:
            tangents = tangents.plus(formula.measure(self.x, np.array([multiple]), tangent=True))
        if self.has_closed_form:
            self._offer_minorant(tangents, answer)
            return
        if math.isfinite(tangents.size + tangents.slope_size + tangents.intercept):
            blocks = [*self.symbolic, *self.regulariser, Block(tangents.slope, tangents.intercept)]
            self._offer_bound(Program(self.region.dim, blocks), tangents, answer)
        if self.terms and not self.light and not self.certificate().settles(rho):
            self._offer_bound(self.program, tangents, answer)

    def _offer_point(self, x: Array) -> None:
        minorant = self.history.at(x)
        share = 1e-14
        while not math.isfinite(minorant.size) and share < 10 and self._inner_point is not None:
            # Just outside a loss's domain.
            x = self.region.restore(x + min(share, 1.0) * (self._inner_point - x))
            minorant, share = self.history.at(x), share * 8
        upper = self.objective.upper(x, minorant)[0]
        if upper < self.upper:
            self.x, self.at_x, self.upper = x, minorant, upper

    @cached_property
    def _inner_point(self) -> Array | None:
        return self.region.point_in_domains(domain_blocks(self.history))

    @cached_property
    def _symbolic_duality(self) -> Duality:
        return Duality(Program(self.region.dim, self.symbolic))

    def _offer_minorant(self, tangents: Minorant, answer: Answer) -> None:
        duality = self._symbolic_duality
        found = duality.bound(answer.dual[: duality.program.rhs.size], answer.primal[: duality.program.cost.size])
        if found is None:
            return
        plane = tangents.plus(Minorant(0.0, found.intercept, found.slope, found.size, found.slope_size, found.depth))
        lower, allowance = self.objective.lower(self.x, plane)
        if lower > self.bound.lower:
            plane.slope.flags.writeable = False
            witness = Witness(plane.intercept, plane.slope, self.objective.psi_weight, found.dual)
            self.plane, self.bound = plane, Certificate(math.inf, lower, METHOD, witness, allowance)

    def _offer_bound(self, program: Program, tangents: Minorant, answer: Answer) -> None:
        """With no closed form to finish on, the dual must eliminate x as well."""
        found = Duality(program, True, not self.objective.psi_weight).bound(
            answer.dual[: program.rhs.size], answer.primal[: program.cost.size]
        )
        if found is None:
            return
        allowance = found.intercept - found.proven + self.objective.allowance(tangents, 2 * norm(self.x))
        lower = found.intercept - allowance
        if lower > self.bound.lower:
            witness = Witness(lower, np.zeros(self.region.dim), 0.0, found.dual)
            self.bound = Certificate(math.inf, lower, METHOD, witness, allowance)
