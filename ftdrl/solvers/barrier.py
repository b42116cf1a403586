"""The robust fast solver: a primal-dual barrier method on dense n x n systems.

It takes constraints, objectives without psi, and whatever the mirror Newton method gave up on.
One parameter, tau, sets the barrier's weight and the smoothing of kinks, and falls until the gap is within rho.
"""

import math
from typing import NamedTuple

import numpy as np

from ftdrl.atoms.spectral import MatrixAtom
from ftdrl.geometry.bases import Ball
from ftdrl.geometry.potentials import HalfSquaredNorm
from ftdrl.numerics.arrays import EPS, TINY, Array, norm, rounding_depth
from ftdrl.numerics.minorant import Minorant, Proposal
from ftdrl.solvers import unregularised
from ftdrl.solvers.barrier_constraints import Wall, WallPoint, WallStep
from ftdrl.solvers.barrier_terms import Inequalities, NewtonSystem, SmoothNorm
from ftdrl.solvers.certificate import Certificate
from ftdrl.solvers.objective import RUNAWAY, Objective, Solution
from ftdrl.solvers.smoothed import Curvature, Local, count_kinks

METHOD = "barrier newton"
_MAX_STEPS = 150
_PATIENCE = 6
# Steps this short are pressed against the edge of a domain.
_CRAWL = 0.01
_STANDSTILL = 1e-8


class _Point(NamedTuple):
    local: Local
    slacks: Array
    ball: SmoothNorm | None
    ball_slack: float
    psi: SmoothNorm | None
    walls: list[WallPoint]
    merit: float


def exact_enough(certificate: Certificate) -> float:
    """Where rho = 0 stops with formulas. Their steps are dear, and the last digits take the most."""
    return 0.1 * certificate.exact_tolerance


def barrier_newton(objective: Objective, start: Solution, rho: float) -> Solution:
    path, best, idle, steps, asked, gentle = _Path(objective), start, 0, 0, rho, False
    if not path.begin(start):
        return start
    decrement = math.inf
    while steps < _MAX_STEPS and idle < _PATIENCE:
        steps += 1
        progress = path.step()
        found = path.solution()
        if path.has_formulas and not asked:
            rho = exact_enough(found.certificate)
        # With no bound yet, a slope may still have to cancel to rounding, whatever rho is.
        aim = rho if found.certificate.gap < 10 * rho or not path.open_ended else 0.0
        least_gap = 0.1 * max(aim, found.certificate.allowance, 1e-100)
        improved = found.certificate.gap < 0.9 * best.certificate.gap
        # Where the infimum is not attained, the slope falls steadily for many steps before there is any bound.
        improved = improved or (path.open_ended and 0 < progress.decrement < decrement / 2)
        decrement = progress.decrement
        best = best.or_better(found)
        if best.certificate.settles(rho) or norm(found.x) > RUNAWAY:
            break
        if (steps > 2 or progress.length < _CRAWL) and objective.has_outgrown_its_model(path.point.local.x, rho):
            break
        # A kink in eigenvalues is a curved valley, which can be followed only in short stages.
        gentle = gentle or (path.has_spectral_kinks and progress.length < 1)
        centred = progress.decrement <= (0.1 if gentle else 1.0) * path.count * path.tau or progress.length == 0
        crawling = (
            (path.has_formulas or objective.history.model is not None) and not gentle and progress.length < _CRAWL
        )
        stuck = progress.length < _STANDSTILL or crawling or (centred and path.tau <= 1.01 * least_gap / path.count)
        idle = idle + 1 if stuck and not improved else 0
        if idle and centred and aim:
            path.admit_tied_kinks()
        if centred and path.tau > (lowest := least_gap / path.count):
            path.retune(max(path.tau * (0.3 if gentle else 0.02 if progress.length == 1 else 0.15), lowest))
    return best._replace(memory=start.memory, iterations=start.iterations + steps)


class _Progress(NamedTuple):
    decrement: float
    length: float


class _Path:
    def __init__(self, objective: Objective) -> None:
        self.objective, self.history, self.region = objective, objective.history, objective.geometry.region
        self.inequalities = Inequalities(self.region)
        self.equalities, self.levels = self.region.equalities
        self.normals = self.region.normals
        base, dim = self.region.base, self.region.dim
        self.ball = base if isinstance(base, Ball) and base.radius < math.inf else None
        kinks = min(dim, count_kinks(self.history))
        # The ball jams the steps unless it keeps as much distance as all the inequalities together.
        self.ball_weight = max(1, self.inequalities.limits.size + kinks) if self.ball else 0
        curved = self.region.extra.curved
        self.walls = [Wall(each, max(1.0, dim / 2 / each.root.size), self.region.interior_point) for each in curved]
        wall_weight = sum(wall.weight * wall.formula.root.size for wall in self.walls)
        self.count = max(1, self.inequalities.limits.size + kinks + self.ball_weight + wall_weight)
        self.uncounted_kinks: float = count_kinks(self.history) - kinks
        formulas = [*curved, *(group.formula for group in self.history.groups.values())]
        atoms = [call.atom for formula in formulas for call in formula.calls]
        self.has_formulas = bool(formulas)
        self.has_spectral_kinks = any(isinstance(atom, MatrixAtom) and atom.is_kinked for atom in atoms)
        self.has_barrier = bool(self.ball or self.inequalities.limits.size or curved)
        self.open_ended = objective.is_open_ended
        # In a flat, open direction the barrier alone would push x out for ever. This pull stops it near the anchor.
        self.pull = 0.3 / (1 + norm(self.region.interior_point, math.inf)) if self.open_ended else 0.0
        self.curvature = 0.0 if objective.psi_weight else unregularised.least_curvature(self.history)
        self.floor = None if objective.psi_weight else unregularised.floor_minorant(self.history)
        self.lean: Array | None = None
        self.equality_multipliers = np.zeros(len(self.normals))

    def begin(self, start: Solution) -> bool:
        """Step back from the inequalities towards the anchor, by about as much as the start is suboptimal."""
        anchor, gap = self.region.interior_point, start.certificate.gap
        at_anchor = self.objective.upper(anchor, self.history.at(anchor))[0]
        if not gap < math.inf:
            gap = max(1e-6, abs(min(start.certificate.upper, at_anchor)))
        rise = max(at_anchor - start.certificate.upper, 0.0)
        share = 1.0 if start.certificate.upper > at_anchor else max(0.3 * gap / (rise + gap + TINY), 1e-6)
        if not self.has_barrier and share < 1:
            share = 0.0
        scale = self.ball.radius if self.ball else norm(start.x) + norm(anchor) or 1.0
        room = (scale - norm(anchor, self.ball.order)) / scale if self.ball else 1.0
        self.tau = max(0.3 * gap / self.count, 1e-100)
        self.width = 0.2 * scale * room * max(share, 0.01 * (self.ball is None)) / self.region.dim
        for part in (share, share / 30, 0.5):
            x = start.x + part * (anchor - start.x)
            for wall in self.walls:
                wall.smooth(-wall.formula.values(x), afresh=True)
            point = self._visit(x)
            if point is not None:
                self.point, self.kinks = point, point.local.multipliers
                self.duals = self.inequality_multipliers = self.tau / point.slacks
                self.ball_dual = self.ball_weight * self.tau / point.ball_slack
                for wall, at in zip(self.walls, point.walls):
                    wall.multipliers = wall.weight * self.tau / at.slacks
                return True
        return False

    def admit_tied_kinks(self) -> None:
        """Each kink at its corner adds about tau to the gap. Usually at most dim are, but whole numbers tie."""
        more = min(self.uncounted_kinks, 5 * self.count)
        self.count, self.uncounted_kinks = self.count + more, self.uncounted_kinks - more

    def retune(self, tau: float) -> None:
        self.width *= (tau / self.tau) ** (1 / min(self.region.base.order, 2.0))
        self.tau = tau
        for wall in self.walls:
            wall.smooth(wall.weight * tau / wall.multipliers)
        self.point = self._visit(self.point.local.x, self.point.local.residuals) or self.point

    def _visit(self, x: Array, residuals: list[Array] | None = None) -> _Point | None:
        slacks, ball, ball_slack = self.inequalities.limits - self.inequalities.times(x), None, 1.0
        if self.ball:
            ball = SmoothNorm.at(x, self.ball.order, self.width)
            ball_slack = (self.ball.radius - ball.length) * (self.ball.radius + ball.length) / 2
        if not (ball_slack > 0 and (slacks > 0).all()):
            return None
        walls = [wall.at(x) for wall in self.walls]
        if not all((at.slacks > 0).all() for at in walls):
            return None
        local, psi, potential = Local(self.history, x, self.tau, residuals), None, self.objective.psi
        merit = local.smoothed - self.tau * (
            (np.log(slacks) - self.pull * slacks).sum() + self.ball_weight * math.log(ball_slack)
        )
        for wall, at in zip(self.walls, walls):
            merit -= self.tau * wall.weight * float(np.log(at.slacks).sum())
        if self.objective.psi_weight:
            if isinstance(potential, HalfSquaredNorm):
                psi = SmoothNorm.at(x, potential.order, self.width)
            merit += self.objective.psi_weight * (potential.value(x) if psi is None else psi.value)
        return _Point(local, slacks, ball, ball_slack, psi, walls, merit) if math.isfinite(merit) else None

    def _newton_system(self, curvatures: Curvature) -> tuple[Array, Array]:
        local, slacks, ball, ball_slack, psi, *_ = self.point
        weight = self.objective.psi_weight
        gradient = local.minorant.slope + self.inequalities.combine(self.tau / slacks - self.tau * self.pull)
        hessian = local.hessian(curvatures, 0.01 * weight * self.objective.geometry.sigma * bool(local.groups))
        self.inequalities.add_gram(hessian, self.duals / slacks)
        if psi is not None:
            gradient += weight * psi.gradient
            psi.add_hessian(hessian, weight, self.lean)
        elif weight:
            gradient += weight * self.objective.psi.gradient(local.x)
            hessian.flat[:: len(hessian) + 1] += weight / local.x
        if ball is not None:
            normal = ball.gradient
            gradient += (self.ball_weight * self.tau / ball_slack) * normal
            ball.add_hessian(hessian, self.ball_dual, self.lean)
            hessian += np.outer(normal * (self.ball_dual / ball_slack), normal)
        return gradient, hessian

    def step(self) -> _Progress:
        local, slacks, ball, ball_slack, psi, *_ = self.point
        curvatures = local.curvature(self.kinks)
        gradient, hessian = self._newton_system(curvatures)
        walls = [WallStep(wall, at, self.tau) for wall, at in zip(self.walls, self.point.walls)]
        for wall in walls:
            wall.add_to(gradient, hessian)
        system = NewtonSystem(hessian, self.normals, 1e-15 if self.has_barrier or self.objective.psi_weight else 1e-13)
        move, self.equality_multipliers = system.solve(-gradient)
        decrement, approach = (
            -float((gradient + self.equality_multipliers @ self.normals).dot(move)),
            self.inequalities.times(move),
        )
        bow = np.zeros(move.size)
        if ball is not None:
            # A second-order correction, so that the step follows the ball instead of leaving it.
            outward = float(ball.gradient.dot(move))
            bulge = SmoothNorm.at(local.x + move, ball.order, self.width).value - ball.value - outward
            bow = system.solve(ball.gradient * (-bulge * self.ball_dual / ball_slack))[0]
            if norm(bow) > norm(move):
                bow *= 0.0
            aimed = (self.ball_weight * self.tau + self.ball_dual * outward) / ball_slack
            self.ball_dual = max(aimed, 0.01 * self.ball_dual)
        if walls:
            bend = system.solve(sum((wall.pushback(local.x, move) for wall in walls), np.zeros(move.size)))[0]
            bow += bend * (norm(bend) <= norm(move))
        for wall in walls:
            wall.update(move)
        self.inequality_multipliers = (self.tau + self.duals * approach) / slacks
        self.duals = np.maximum(self.inequality_multipliers, 0.01 * self.duals)
        self.kinks = local.predicted(curvatures, move)
        curved = psi if psi is not None and psi.order != 2 else ball
        self.lean = None if curved is None else curved.predicted_lean(self.lean, move)
        longest = min(1.0, 0.99 / max(float((approach / slacks).max(initial=0.0)), TINY))
        return _Progress(decrement, self._search_line(move, bow, longest, decrement))

    def _search_line(self, move: Array, bow: Array, length: float, decrement: float) -> float:
        here = self.point
        noise = self.objective.allowance(here.local.minorant, norm(here.local.x)) + 8 * EPS * abs(here.merit)
        for _ in range(20 if self.has_formulas or self.history.model else 60):
            point = self._visit(here.local.x + length * move + length * length * bow)
            roomy = point is not None and point.ball_slack >= 0.005 * here.ball_slack
            roomy = roomy and all((new.slacks >= 0.005 * old.slacks).all() for new, old in zip(point.walls, here.walls))  # type: ignore[union-attr]
            if point is not None and roomy and point.merit <= here.merit - 0.01 * length * decrement + noise:
                self.point = point
                # Multipliers far from the central path would stall the next steps.
                central = self.ball_weight * self.tau / point.ball_slack
                self.ball_dual = min(max(self.ball_dual, central / 1e3), central * 1e3)
                self.duals = np.clip(self.duals, 1e-4 * self.tau / point.slacks, 1e4 * self.tau / point.slacks)
                for wall, at in zip(self.walls, point.walls):
                    usual = wall.weight * self.tau / at.slacks
                    wall.multipliers = np.clip(wall.multipliers, usual / 1e3, usual * 1e3)
                return length
            length *= 0.5
        return 0.0

    def solution(self) -> Solution:
        local, inequalities, signs = self.point.local, self.inequalities, self.kinks.signs
        minorant = local.with_signs(signs) if any(own is not None for own in signs) else local.minorant
        noise, on_curved = np.zeros(local.x.size), [(wall.multipliers, wall.widths) for wall in self.walls]
        proposal = Proposal(local.x, self.tau, signs, on_curved=on_curved)
        if not self.region.is_simple:
            multipliers = (
                np.maximum(self.inequality_multipliers - self.tau * self.pull, 0.0) * inequalities.has_multiplier
            )
            on_equalities = (
                self.equality_multipliers @ self.normals @ self.region.equality_inverse
                if self.levels.size
                else self.levels
            )
            on_bounds, on_rows = inequalities.split(multipliers)
            proposal = proposal._replace(on_bounds=on_bounds, on_rows=on_rows, on_equalities=on_equalities)
            slope = on_bounds + on_rows @ inequalities.rows + on_equalities @ self.equalities
            noise = inequalities.magnitudes(multipliers) + np.abs(on_equalities) @ np.abs(self.equalities)
            intercept = -float(multipliers @ inequalities.limits + on_equalities @ self.levels)
            size = float(multipliers @ np.abs(inequalities.limits) + np.abs(on_equalities) @ np.abs(self.levels))
            depth = rounding_depth(multipliers.size + on_equalities.size)
            minorant = minorant.plus(Minorant(0.0, intercept, slope, size, norm(noise), depth))
        for wall, at in zip(self.walls, self.point.walls):
            minorant = minorant.plus(wall.minorant(at))
        if self.curvature:
            minorant = minorant._replace(curvature=self.curvature)
        x = self.region.restore(local.x)
        if not np.array_equal(x, local.x):
            minorant = _moved(minorant, local.x, x, self.history.at(x))
        solution = Solution(x, self.objective.certify(x, minorant, METHOD), minorant)
        if self.open_ended:
            stationary = (
                None if local.groups or self.walls else unregularised.stationary_minorant(local, minorant, noise)
            )
            for flat in (self.floor, stationary):
                if flat is not None:
                    other = minorant.with_plane_of(flat)
                    solution = solution.or_better(Solution(x, self.objective.certify(x, other, METHOD), other))
        return solution._replace(proposal=proposal)


def _moved(minorant: Minorant, old: Array, new: Array, at_new: Minorant) -> Minorant:
    """The same minorant, with its quadratic part centred on `new`."""
    shift = minorant.curvature * (new - old)
    intercept = minorant.intercept + float(shift.dot(new - old)) / 2 - float(shift.dot(new))
    centred = minorant._replace(intercept=intercept, slope=minorant.slope + shift)
    return at_new.with_plane_of(centred)._replace(curvature=minorant.curvature)
