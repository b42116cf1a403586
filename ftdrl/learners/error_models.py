"""Error models, which say which of the points that rho permits a learner plays, and the solver that they wrap."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.geometry import Geometry
from ftdrl.learners.feedback import Round, gradient_at, read_function
from ftdrl.numerics.arrays import Array, norm
from ftdrl.solvers import inexact
from ftdrl.solvers.base import NewLosses, SolverList
from ftdrl.solvers.diagnosis import NoFiniteValue, NoMinimum, require_minimum
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution
from ftdrl.support import arguments

MODES = ("lazy", "random", "adversarial", "shift")
# A gradient shorter than this has no direction that floats can hold.
_SHORTEST_GRADIENT = 1e-150


@dataclass(frozen=True)
class Errors:
    """How a learner errs. Where the defaults do, pass the mode alone, as in `errors="random"`.

    Args:
        mode: `lazy` stops as soon as rho is certified. `random` and `adversarial` play a point whose true gap is
            between 0.9 rho and rho, in a random direction or in the one that most raises the coming loss. `shift`
            solves exactly, adds scale / t**power to each coordinate, and projects back onto X.
        seed: seeds the random directions.
        scale: the paper's C, for `shift`.
        power: the exponent of t, for `shift`.

    >>> x = cp.Variable(2)
    >>> learner = ftdrl.FTDRL(ftdrl.Euclidean(x), eta=1, rho=0.1, errors=ftdrl.Errors("random", seed=1))
    >>> 0.09 <= learner.update([cp.square(x[0] - 1)]).certificate.gap <= 0.1
    True
    """

    mode: str = "lazy"
    seed: int = 0
    scale: float = 1.0
    power: float = 1.5

    def __post_init__(self) -> None:
        arguments.one_of("errors", self.mode, MODES)
        arguments.whole("seed", self.seed, 0)
        arguments.positive("The scale of the shift", self.scale, or_zero=True)
        arguments.positive("The power of the shift", self.power, or_zero=True)

    def random_direction(self, dim: int, t: int, inner: int) -> Array:
        # Seeded by position, so a saved learner needs no generator state.
        return np.random.default_rng([self.seed, t, inner]).normal(size=dim)

    def leaves_exact(self, steps_to_come: int) -> bool:
        """Say whether an exact step stays so, with this many more in its round. A shift comes once, after the last."""
        return self.mode == "lazy" or (self.mode == "shift" and bool(steps_to_come or not self.scale))

    def shift(self, t: int) -> float:
        return self.scale * float(t) ** -self.power

    def __str__(self) -> str:
        return f"shift:{self.scale:.12g}/t^{self.power:.12g}" if self.mode == "shift" else self.mode


def as_errors(errors: Errors | str, seed: int = 0) -> Errors:
    """Read a setting. Text is a mode, or shift:C/t^a."""
    if isinstance(errors, Errors):
        return errors
    if not (isinstance(errors, str) and errors.startswith("shift:")):
        return Errors(errors, seed)
    scale, decays, power = errors.removeprefix("shift:").replace(" ", "").replace("**", "^").partition("/t")
    try:
        return Errors("shift", seed, float(scale), float(power.removeprefix("^") or 1) if decays else Errors.power)
    except ValueError:
        raise FtdrlError(f"A shift must look like shift:0.5/t^1.5, not {errors!r}.") from None


class ErringSolver(NamedTuple):
    """A list of solvers, wrapped in an error model. `solve` finds a solution, and `with_errors` the point to play."""

    geometry: Geometry
    solvers: SolverList
    errors: Errors

    @property
    def lets_decisions_stand(self) -> bool:
        """Whether a decision is kept for as long as its tangents prove it within rho."""
        return self.errors.mode == "lazy" and self.solvers.lets_decisions_stand

    def solve(self, objective: Objective, previous: Solution, rho: float, now: Round, new: NewLosses) -> Solution:
        """Solve to within rho, or more accurately if errors are to be added. Raise if there is no minimum."""
        if self.errors.mode == "shift":
            rho = 0.0
        elif self.errors.mode != "lazy":
            rho *= inexact.ACCURATE_SHARE
        solved = self.solvers.minimise(objective, previous, rho, new)
        try:
            require_minimum(objective, solved)
        except NoFiniteValue:
            raise InvalidLoss("no point of X lies in the domains of all the losses so far") from None
        except NoMinimum as error:
            raise FtdrlError(
                f"Round {now.t}: the objective {error}. "
                "Give the geometry a radius, add a ridge term to the losses, or use FTDRL."
            ) from None
        return solved

    def with_errors(self, objective: Objective, solved: Solution, rho: float, now: Round, inner: int = 0) -> Solution:
        """Return the point to play. `inner` numbers the steps of a round of mirror descent, counting down to 0."""
        if self.errors.leaves_exact(inner):
            return solved
        if self.errors.mode == "shift":
            geometry = self.geometry if now.restriction is None else now.restriction.applied_to(self.geometry)
            x = inexact.shifted(geometry, solved.x, self.errors.shift(now.t))
            return inexact.played_at(objective, solved, x)
        return inexact.spend_budget(objective, solved, rho, self._direction(solved.x, now, inner), self.solvers)

    def _direction(self, x: Array, now: Round, inner: int) -> Array:
        if self.errors.mode == "adversarial" and (now.upcoming is not None or now.batch):
            target = now.batch[-1] if now.upcoming is None else read_function(now.upcoming, self.geometry)
            try:
                gradient = gradient_at(target, x, self.geometry)
            except InvalidLoss:  # The loss is already infinite here.
                gradient = np.zeros(0)
            if norm(gradient) > _SHORTEST_GRADIENT:
                return gradient
        return self.errors.random_direction(x.size, now.t, inner)
