"""What a leader keeps from round to round."""

from typing import NamedTuple

from ftdrl.history.buffered import MAX_BACKLOG, BufferedHistory
from ftdrl.history.history import History
from ftdrl.history.spaces import Space
from ftdrl.learners.error_models import Errors
from ftdrl.learners.feedback import Round
from ftdrl.learners.rates import Observed, Rate
from ftdrl.learners.step import Step
from ftdrl.losses.loss import Loss
from ftdrl.numerics.growing import GrowingList
from ftdrl.solvers.solution import Solution
from ftdrl.solvers.standing import Standing


class LeaderState(NamedTuple):
    """The history, the solution and the rate's measurements are in the coordinates of the `space`.

    Attributes:
        history: the losses so far, but for the backlog.
        solution: the last one for that history.
        stood: how many losses have arrived since the last solve.
        backlog: the last of those, with their weights, which have yet to be added to the history.
        standing: the decision's minorant with the backlog in it. It is None if the decision has not stood since.
    """

    space: Space
    history: History
    solution: Solution
    observed: Observed = Observed()
    stood: int = 0
    backlog: GrowingList = GrowingList()
    standing: Standing | None = None

    @property
    def buffered(self) -> BufferedHistory:
        return BufferedHistory(self.space, self.history, self.backlog)

    def standing_for(self, rate: Rate, step: Step, regularisation: float) -> Standing | None:
        """Return the decision of the last step, ready to be certified with the psi that the rate has."""
        geometry = rate.geometry_in(self.space, self.observed)
        if self.standing is not None:
            return self.standing if self.standing.objective.geometry is geometry else None
        # Where the dual update is at work, tangents alone have proved too loose for the user's rho.
        if self.solution.dual_state is not None and not rate.loosens_rho:
            return None
        is_solution = not self.space.is_whole or step.point is self.solution.x
        return (
            Standing.of(step.point, self.space, geometry, self.history, self.solution, regularisation)
            if is_solution
            else None
        )

    def with_backlog(self, losses: list[Loss], weight: float, observed: Observed, standing: Standing) -> "LeaderState":
        backlog = self.backlog.plus([(loss, weight) for loss in losses])
        stood = self.stood + len(losses)
        state = LeaderState(self.space, self.history, self.solution, observed, stood, backlog, standing)
        return state if len(backlog) < MAX_BACKLOG else state.settled()

    def settled(self) -> "LeaderState":
        """Add the backlog to the history. That changes no later decision, but for rounding."""
        if not self.backlog or self.standing is None:
            return self
        (space, history, _), losses = self.buffered.with_losses_added()
        state = self.carried_to(space, history)
        minorant = self.standing.minorant_in(space)
        solution = state.solution._replace(minorant=minorant, dual_state=None, proposal=None)
        observed = state.observed
        if observed.tuning is not None and observed.tuning.scales is not None:
            tuning = observed.tuning.copy()
            tuning.scales = tuning.scales.plus(losses)
            observed = observed._replace(tuning=tuning)
        return LeaderState(space, history, solution, observed, self.stood)

    def ready_for(self, losses: list[Loss], now: Round, errors: Errors) -> tuple["LeaderState", list[Loss], Round]:
        """Settle, and make room for the round's losses and hint. Return those too, in the new coordinates."""
        state = self.settled()
        if state.space.is_whole:
            return state, losses, now
        hints = [] if now.hint is None else [now.hint]
        # Errors may be in any direction, and constraints may move any coordinate.
        stays_sparse = errors.mode == "lazy" and now.restriction is None
        space = state.space.admitting([*losses, *hints]) if stays_sparse else Space(state.space.outer)
        state = state.carried_to(space, state.space.carried_history(state.history, space))
        hint = None if now.hint is None else space.inner_loss(now.hint)
        return state, [space.inner_loss(loss) for loss in losses], now._replace(hint=hint)

    def carried_to(self, later: Space, history: History) -> "LeaderState":
        """The history is in the later space already."""
        space = self.space
        if later is space:
            return self._replace(history=history)
        old = self.solution
        minorant = old.minorant and old.minorant._replace(slope=space.carried(old.minorant.slope, later))
        solution = old._replace(
            x=space.carried(old.x, later), theta=space.carried(old.theta, later), minorant=minorant, proposal=None
        )
        tuning = self.observed.tuning and self.observed.tuning.carried(space, later)
        return LeaderState(later, history, solution, self.observed._replace(tuning=tuning), self.stood)
