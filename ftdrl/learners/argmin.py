"""The solves of one round of a leader, and the discounting of its history."""

from typing import NamedTuple

from ftdrl.geometry import Geometry
from ftdrl.history.forgetting import without_faded
from ftdrl.history.history import History
from ftdrl.learners.feedback import Round
from ftdrl.learners.solving import StepSolver
from ftdrl.learners.step import Step
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.minimise import UNSOLVED, Added, minimise
from ftdrl.solvers.objective import Objective, Solution
from ftdrl.solvers.surrogate import with_summary_renewed

# Old losses are scaled down only once new ones have grown by this many half-lives.
_HALVINGS = 4


class Discounted(NamedTuple):
    """A history, and its last accurate solution, held in the units of the time `halvings` half-lives from the start.

    With a half-life, new losses are scaled up instead of the old ones down, so that most rounds leave those alone.
    """

    history: History
    solution: Solution
    halvings: int = 0
    # The same time, in rounds.
    base: float = 0.0

    def at_round(self, t: int, half_life: float, geometry: Geometry) -> tuple["Discounted", float]:
        """The same, and the weight in it of a loss that arrives now."""
        whole, fraction = _half_lives(t, half_life)
        due = whole - self.halvings
        if due < _HALVINGS:
            return self, 2.0**due * 2.0**fraction
        solution = self.solution._replace(minorant=None, coast=None, memory=self.solution.memory._replace(inverse=None))
        history = without_faded(self.history.scaled(2.0**-due), geometry, solution.x)
        return Discounted(history, solution, whole, whole * half_life), 2.0**fraction

    def weighted_as_in(self, t: int, half_life: float | None) -> History:
        """The history in its true units, in which a loss that arrived in round t counts once."""
        if half_life is None:
            return self.history
        whole, fraction = _half_lives(t, half_life)
        return self.history.scaled(2.0 ** (self.halvings - whole) * 2.0**-fraction)


def _half_lives(t: int, half_life: float) -> tuple[int, float]:
    """The whole half-lives in t rounds, and the fraction left. The remainder is exact, so no error grows with t."""
    whole, remainder = divmod(t, half_life)
    return int(whole), remainder / half_life


class LeaderStep:
    """Minimises history + psi / eta, for as many rates as a tuning rule asks, each time from where it last ended."""

    def __init__(
        self, solver: StepSolver, kept: Discounted, losses: list[Loss], now: Round, half_life: float | None
    ) -> None:
        self._unit = 1.0
        if half_life is not None:
            kept, self._unit = kept.at_round(now.t, half_life, solver.geometry)
        scaled = losses if self._unit == 1 else [loss.scaled(self._unit) for loss in losses]
        self._history = kept.history.plus(scaled)
        self._added: Added = scaled
        self.losses = losses
        self._solver, self._now, self._solution, self._start = solver, now, kept.solution, kept
        self._objective: Objective | None = None
        self.iterations = 0

    @property
    def is_linear(self) -> bool:
        history = self._history
        return not (history.stores or history.groups or history.psi_weight.total)

    @property
    def kept(self) -> Discounted:
        return Discounted(self._history, self._solution, self._start.halvings, self._start.base)

    def tangents(self, x: Array) -> list[Minorant | None]:
        """Of the new losses. At the last solution, the first solve starts from these too."""
        found = [loss.tangent(x) for loss in self.losses]
        if x is self._solution.x and all(found):
            self._added = [each if self._unit == 1 else each.scaled(self._unit) for each in found if each]
        return found

    def solve(self, weight: float, rho: float) -> Solution:
        """With psi at this weight."""
        self._objective = Objective(self._solver.geometry, self._history, weight * self._unit)
        self._solution = self._solver.solve(self._objective, self._solution, rho * self._unit, self._now, self._added)
        self._added, self.iterations = [], self.iterations + self._solution.iterations
        return self._in_true_units(self._solution)

    def certifies_history_above(self, level: float) -> bool:
        """Whether the history alone is nowhere on X below this. The last solve's minorant nearly always shows it."""
        objective = Objective(self._solver.geometry, self._history, 0.0)
        x, minorant = self._solution.x, self._solution.minorant
        if minorant is not None and objective.lower(x, minorant)[0] >= level * self._unit:
            return True
        slack = self._history.at(x).value - level * self._unit
        found = minimise(objective, Solution(x, UNSOLVED), max(slack / 4, 0.0))
        self.iterations += found.iterations
        return found.certificate.lower >= level * self._unit

    def finished(self, eta: float, rho: float, raisable: bool = False) -> Step:
        """A `raisable` rho is not the user's, and is read as 0 where it is below rounding."""
        played = self._played(1 / eta, rho)
        if self.iterations and not self._solver.force_general:
            objective = Objective(self._solver.geometry, self._history, self._unit / eta)
            self._history, self._solution = with_summary_renewed(
                objective, self._solution, rho * self._unit, self.iterations
            )
        certificate = played.certificate
        if not rho or (raisable and certificate.gap > rho):
            rho = max(rho, certificate.exact_tolerance)
        return Step(played.x, rho, certificate, eta, self.iterations, hinted=self._now.hint is not None)

    def _played(self, weight: float, rho: float) -> Solution:
        """The point to play, with any hint and errors. The last solve, if there was one, had this weight and rho."""
        hint, rho = self._now.hint, rho * self._unit
        if hint is None:
            if self._objective is None:
                self.solve(weight, rho / self._unit)
            assert self._objective is not None
            objective, solved = self._objective, self._solution
        else:
            hint = hint.scaled(self._unit)
            if self._history.summary is not None:  # Or each hinted copy would catch up from further back.
                self._history.condensed()
            objective = Objective(self._solver.geometry, self._history.plus([hint]), weight * self._unit)
            solved = self._solver.solve(objective, self._solution, rho, self._now, [*self._added, hint])
            self.iterations += solved.iterations
            if self._objective is None:  # Its minorant has the hint in it, so only the point can be kept.
                self._solution = solved._replace(minorant=None, coast=None)
        played = self._solver.to_play(objective, solved, rho, self._now)
        if played is not solved:
            self.iterations += played.iterations - solved.iterations
            self._solution = self._solution._replace(memory=played.memory)
        return self._in_true_units(played)

    def _in_true_units(self, solution: Solution) -> Solution:
        if self._unit == 1:
            return solution
        return solution._replace(certificate=solution.certificate.scaled(1 / self._unit))
