"""The doubling trick, for a horizon and a total delay that are not known in advance."""

import math
from dataclasses import replace
from typing import NamedTuple

from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.guarantees.setting import AlgorithmGuarantee
from ftdrl.guarantees.trace import Method
from ftdrl.history.history import History
from ftdrl.learners.base import Learner, State
from ftdrl.learners.error_models import Errors
from ftdrl.learners.feedback import Feedback, Round
from ftdrl.learners.leader import FTDRL
from ftdrl.learners.mirror import ConvexDescent
from ftdrl.learners.settings import CHECKS
from ftdrl.learners.step import Step
from ftdrl.learners.tolerance import Rho
from ftdrl.support import arguments


class Epoch(NamedTuple):
    """One learner's reign, from round `first`. `load` sums 1 + 2 m_t over its rounds, the coming one included."""

    number: int
    first: int
    learner: Learner
    state: State
    load: int = 1


class Doubling(Learner):
    """Restarts `algorithm` with eta = sqrt(2 sigma P / 2^j) / G whenever the sum of 1 + 2 m_t would pass 2^j.

    Feedback from before a restart is discarded, so this is the one learner whose `update` needs time stamps.

    Args:
        algorithm: the class FTDRL, LinearisedFTDRL, DMD, SDMD or DOGD.
        lipschitz: G, which sets the rates. The other arguments are described in `Learner`.

    >>> learner = ftdrl.Doubling(ftdrl.SDMD, ftdrl.Euclidean(cp.Variable(2), radius=1), lipschitz=5)
    >>> [learner.update([np.array([1.0, -2.0])], rounds=[t]).epoch_start for t in range(1, 8)]
    [2, 2, 4, 4, 4, 4, 8]
    """

    name = "Doubling"
    _checks = CHECKS | {"lipschitz": lambda lipschitz: arguments.positive("lipschitz", lipschitz)}

    def __init__(
        self,
        algorithm: type[FTDRL] | type[ConvexDescent],
        geometry: Geometry,
        lipschitz: float,
        rho: Rho | str | None = None,
        *,
        solver: str = "auto",
        strict: bool = False,
        errors: Errors | str = "lazy",
    ) -> None:
        if not (isinstance(algorithm, type) and issubclass(algorithm, FTDRL | ConvexDescent)):
            raise FtdrlError("Doubling takes one of the classes FTDRL, LinearisedFTDRL, DMD, SDMD and DOGD.")
        self.algorithm = algorithm
        self.rho = rho
        super().__init__(geometry, lipschitz=lipschitz, solver=solver, strict=strict, errors=errors)

    @property
    def feedback(self) -> Feedback:  # type: ignore[override]
        return self.algorithm.feedback

    @property
    def guarantee(self) -> AlgorithmGuarantee:  # type: ignore[override]
        return self.algorithm.guarantee

    @property
    def method(self) -> Method:
        return replace(super().method, algorithm=self.algorithm.name, doubling=True)

    def _answered_again(self, played: int, t: int) -> tuple[None, None]:
        """A round's feedback may come in parts. Only `regret` is lost."""
        return None, None

    def restarted(self, number: int) -> Learner:
        """The learner of one epoch."""
        geometry = self.guarantee.stepping_geometry(self.geometry)
        eta = math.sqrt(2 * geometry.sigma * geometry.psi_range / 2**number) / (self.lipschitz or 1.0)
        return self.algorithm(
            self.geometry, eta, self.rho, lipschitz=self.lipschitz, solver=self.solver, errors=self.errors
        )

    def _open(self, number: int, first: int) -> tuple[Step, Epoch]:
        learner = self.restarted(number)
        return replace(learner.last_step, epoch_start=first), Epoch(number, first, learner, learner._state)

    def _start(self) -> tuple[Step, Epoch]:
        return self._open(0, 1)

    def _advance(self, state: State, now: Round) -> tuple[Step, Epoch]:
        if now.batch and now.played is None:
            raise FtdrlError(f"Doubling needs rounds=, one round for each of the {len(now.batch)} pieces of feedback.")
        epoch: Epoch = state.algorithm
        batch = [item for item, played in zip(now.batch, now.played or ()) if played >= epoch.first]
        received = epoch.state.received + len(batch)
        load = epoch.load + 1 + 2 * max(now.t - epoch.first + 1 - received, 0)
        if load > 2**epoch.number:
            step, epoch = self._open(epoch.number + 1, now.t + 1)
            if not now.is_steered:
                return step, epoch
            batch = []
            received = 0
            load = epoch.load
        for name in ("rho", "solver", "errors"):
            if getattr(epoch.learner, name) is not getattr(self, name):
                setattr(epoch.learner, name, getattr(self, name))
        in_epoch = now._replace(batch=batch, received=received, waiting=0, played=None, stamps=None)
        step, algorithm = epoch.learner._advance(epoch.state, in_epoch._replace(is_backfill=False, patience=0.0))
        step.epoch_start = epoch.first
        return step, epoch._replace(state=State(step.carried(), algorithm, now.t, received), load=load)

    def _solved_problem(self, algorithm: Epoch) -> tuple[Geometry, History]:
        return algorithm.learner._solved_problem(algorithm.state.algorithm)
