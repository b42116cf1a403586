"""The interface of a solver, and the loop that tries a list of them in order."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

from ftdrl.losses.loss import Loss
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution

_log = logging.getLogger(__name__)

# Each new loss, or its tangent at the previous point if the caller has that already.
NewLosses: TypeAlias = Sequence[Loss | Minorant]


class Task(NamedTuple):
    """Minimise the objective to within rho. `previous` was solved for the same history, less the `new_losses`."""

    objective: Objective
    rho: float
    previous: Solution
    new_losses: NewLosses
    solvers: "SolverList"


class Solver(ABC):
    """One way to find a point or a bound. To add one, subclass this and list it in `minimise.py`.

    What it keeps between solves goes in the solution's `memory`, so one instance serves every learner.
    """

    name: ClassVar[str]
    # These errors mean only that the method broke down, and the next solver then takes over.
    failures: ClassVar[tuple[type[Exception], ...]] = ()
    # A history gets a surrogate only if a solver in the list has a use for one.
    uses_surrogate: ClassVar[bool] = False
    # A leader certifies a standing decision by tangents alone only if a solver in its list would do the same.
    lets_decisions_stand: ClassVar[bool] = False

    @abstractmethod
    def applies(self, task: Task, best: Solution) -> bool:
        """Say whether it can improve on `best`, which the solvers before it have reached."""

    @abstractmethod
    def solve(self, task: Task, best: Solution) -> Solution:
        """Go on from `best`. Return an answer, or else the solution from which the next solver should start.

        Nothing checks the result. Put the point inside X with `region.restore`, take the history's minorant there, and
        let `objective.certify` make the certificate. Pass on `best.memory`, and add to `best.iterations`.
        """


class SolverList:
    """Solvers in the order in which they are tried, which is the cheapest first.

    `finish` has the last word on a point that they have searched for.
    """

    def __init__(
        self, *solvers: Solver, finish: Callable[[Objective, Solution, float], Solution] | None = None
    ) -> None:
        self._solvers = solvers
        self._finish = finish
        self.uses_surrogate = any(solver.uses_surrogate for solver in solvers)
        self.lets_decisions_stand = any(solver.lets_decisions_stand for solver in solvers)

    def minimise(
        self, objective: Objective, previous: Solution | None = None, rho: float = 0.0, new_losses: NewLosses = ()
    ) -> Solution:
        """Solve to within rho, or as nearly as the solvers can. See `Task` for the arguments."""
        previous = previous or Solution(objective.geometry.region.interior_point)
        best = self.improve(Task(objective, rho, previous, new_losses, self), previous.as_start())
        return self._finish(objective, best, rho) if self._finish is not None and best.iterations else best

    def improve(self, task: Task, best: Solution) -> Solution:
        """Try each solver that applies, until the solution settles rho."""
        for solver in self._solvers:
            if not solver.applies(task, best):
                continue
            try:
                best = solver.solve(task, best)
            except solver.failures as error:
                _log.info("%s broke down, and hands over: %r", solver.name, error)
                continue
            is_settled = best.settles(task.rho)
            if _log.isEnabledFor(logging.DEBUG):
                verb = "settles" if is_settled else "hands over"
                message = "%s %s at iteration %d, with a gap of %.3g for rho = %.3g"
                _log.debug(message, solver.name, verb, best.iterations, best.certificate.gap, task.rho)
            if is_settled:
                break
        return best
