"""The three kinds of feedback, and the checks on each."""

import math
from collections.abc import Callable, Iterable, Sequence, Sized
from enum import Enum
from numbers import Real
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.rules import RULES
from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.expressions.parameters import Use
from ftdrl.expressions.reader import Reader
from ftdrl.geometry import Geometry
from ftdrl.geometry.restriction import Restriction
from ftdrl.learners.tolerance import TheoremRho, tolerance
from ftdrl.losses.loss import Loss
from ftdrl.losses.reader import read_loss
from ftdrl.numerics.arrays import Array
from ftdrl.numerics.wide import Point
from ftdrl.templates.template import Binding, Bindings


class Feedback(Enum):
    LOSS = "losses"
    FUNCTION = "losses or gradient functions"
    GRADIENT = "gradient vectors"


class Stamp(NamedTuple):
    """The point at which a piece of feedback was played, and its loss there."""

    x: Point
    paid: float


class Amending(NamedTuple):
    """Says that a round's feedback is provisional, or corrects what was.

    Attributes:
        ages: for each piece, the rounds since the loss that it corrects arrived. It must fade with that loss.
        finals: the rounds that are now closed, each with its true loss. A pool scores its members on these alone.
    """

    ages: Sequence[int]
    finals: Sequence[tuple[int, Loss]]


class Round(NamedTuple):
    """The round that is ending.

    Attributes:
        batch: the feedback that arrived in it.
        received: how many pieces of feedback have arrived so far, the batch included.
        waiting: the sum over all rounds, this one included, of the feedback outstanding at the end of each.
        upcoming: the next round's loss, for adversarial errors.
        played: the round in which each piece of the batch was played, if the user said.
        stamps: where each was played and what it cost, if that is known for all feedback so far.
        is_backfill: whether the batch fills in an earlier run's labels. The adaptive rate ignores their delay.
        patience: for how many losses the adaptive rate may let a decision stand, however short its memory is.
        asked: what each rho that is a function has answered in this round, by its id.
        restriction: the constraints on the next decision alone.
        amending: set if the batch is not final.
    """

    t: int
    batch: list[Any]
    received: int
    waiting: int
    upcoming: Any = None
    played: Sequence[int] | None = None
    stamps: list[Stamp] | None = None
    hint: Loss | None = None
    is_backfill: bool = False
    patience: float = 0.0
    asked: dict[int, float] | None = None
    restriction: Restriction | None = None
    amending: Amending | None = None

    @property
    def is_steered(self) -> bool:
        """Whether the next decision has a hint or constraints of its own."""
        return self.hint is not None or self.restriction is not None

    @property
    def outstanding(self) -> int:
        """How many rounds' feedback has yet to arrive."""
        return max(self.t - self.received, 0)

    def tolerance(self, rho: Any, theorem: float) -> float:
        """Return rho's value in this round. A function of the user's is called only once."""
        if self.asked is None or isinstance(rho, float | TheoremRho):
            return tolerance(rho, self.t, theorem)
        if id(rho) not in self.asked:
            self.asked[id(rho)] = tolerance(rho, self.t, theorem)
        return self.asked[id(rho)]


def as_batch(feedback: Any, kind: Feedback) -> Iterable[Any]:
    """One piece of feedback may come without a list around it."""
    if feedback is None:
        return ()
    if type(feedback) in RULES:  # Far quicker than isinstance, on cvxpy's abstract classes.
        return feedback if type(feedback) is Bindings else [feedback]
    if isinstance(feedback, np.ndarray):
        return [feedback] if feedback.size and feedback.ndim < 1 + (kind is Feedback.GRADIENT) else feedback
    single = isinstance(feedback, cp.Expression | Loss | Real | str) or sp.issparse(feedback)
    return [feedback] if single or not isinstance(feedback, Iterable) else feedback


def read_gradient(item: Any, geometry: Geometry) -> Array:
    if type(item) is not np.ndarray or item.dtype != float or item.shape != (geometry.dim,):
        if isinstance(item, cp.Expression | Loss) or callable(item):
            raise InvalidLoss(
                "it is a loss, but this learner takes the gradient at the point that was played; "
                "ftdrl.subgradient(loss, x, point) gives it"
            )
        item = np.asarray(item.toarray() if sp.issparse(item) else item)
        if item.dtype.kind not in "biuf":
            raise InvalidLoss("it is not a vector of real numbers")
        if item.size != geometry.dim or (item.shape and item.size not in item.shape):
            raise InvalidLoss(
                f"it has shape {item.shape}, and a gradient must have shape ({geometry.dim},); see geometry.pack"
            )
        item = item.astype(float).ravel()
    if not math.isfinite(item.dot(item)):
        raise InvalidLoss("it holds NaN or infinity, or numbers whose squares overflow")
    return item


def read_function(item: Any, geometry: Geometry, reader: Reader | None = None) -> Loss | Callable[[Array], Any]:
    return item if callable(item) and not isinstance(item, cp.Expression) else read_loss(item, geometry, reader)


def read_batch(feedback: Any, kind: Feedback, geometry: Geometry, t: int) -> list[Any]:
    items = feedback if type(feedback) is list else as_batch(feedback, kind)
    read = read_loss if kind is Feedback.LOSS else read_function
    batch: list[Any] = []
    uses: list[Use] = []
    try:
        for item in items:
            if kind is Feedback.GRADIENT:
                batch.append(read_gradient(item, geometry))
            elif type(item) is Binding:
                batch.append(item.loss_on(geometry))
            elif isinstance(item, Loss):
                batch.append(item)
            else:
                reader = geometry.reader()
                batch.append(read(item, geometry, reader))
                if reader.parameters:
                    uses.append((item, reader.parameters))
    except InvalidLoss as error:
        raise InvalidLoss(f"Round {t}: feedback {len(batch) + 1} cannot be used: {error}.") from None
    # A generator may assign each value just before its loss is read.
    if len(uses) > 1 and isinstance(items, Sized):
        geometry.parameters.warn_of_sharing(uses, stacklevel=5)
    return batch


def gradient_at(item: Any, x: Array, geometry: Geometry) -> Array:
    """The gradient that any kind of feedback gives at x."""
    if type(item) is np.ndarray:
        return item
    if isinstance(item, Loss):
        return item.subgradient(x, geometry.potential)
    return read_gradient(item(x.copy()), geometry).copy()


def read_point(name: str, point: Any, dim: int) -> Array:
    try:
        x = np.array(point, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        x = np.zeros(0)
    if x.shape != (dim,) or not np.isfinite(x).all():
        raise FtdrlError(f"{name} must be a vector of {dim} finite numbers; geometry.pack makes one from arrays.")
    return x


def subgradient(loss: cp.Expression, x: Any, point: Any) -> Array:
    """A subgradient of any DCP loss at `point`, even where cvxpy's `.grad` has none. `x.value` is untouched.

    `x` is a variable or a list of them, as for a geometry. The point and the result are flat.

    >>> x = cp.Variable(2)
    >>> ftdrl.subgradient(cp.norm(x), x, np.array([3.0, 4.0]))
    array([0.6, 0.8])
    """
    geometry = Geometry.unconstrained(x)
    try:
        with np.errstate(all="ignore"):
            return read_loss(loss, geometry).subgradient(read_point("point", point, geometry.dim), geometry.potential)
    except InvalidLoss as error:
        raise InvalidLoss(f"The loss cannot be used: {error}.") from None
