"""A stream of losses, with all that is known about it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl import delays as delay_patterns
from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.expressions.entries import entry_of
from ftdrl.expressions.snapshot import snapshot
from ftdrl.geometry import Geometry
from ftdrl.models.linear import LinearModel, notes_for
from ftdrl.numerics.arrays import Array
from ftdrl.runs.steering import OfRound, Steering
from ftdrl.runs.streams import as_stream, length_of
from ftdrl.support import arguments

# Set while a problem file runs, so that --rounds can cut a generator that never ends.
wanted_rounds: ContextVar[int | None] = ContextVar("wanted_rounds", default=None)


@dataclass(eq=False, repr=False)
class Problem:
    """What a problem file's `problem(**options)` returns.

    Args:
        geometry: X and psi.
        losses: one cvxpy expression a round, or one vector with an entry for each. A generator is drawn at once,
            keeping its Parameters' values as it goes. The attribute is always a list.
        delays: the problem's own delays, if it has any.
        lipschitz: G, where it cannot be derived from the expressions.
        gamma: the losses' strong convexity relative to psi, where it cannot be derived.
        notes: sentences for the summary, such as how the data was prepared.
        metrics: maps the played decisions and the comparator to further figures for the summary.
        hint, constraints: as for `run`.
        model: the linear model that x is, if it is one. The command then reports on it, and can `predict` with it.

    >>> x = cp.Variable()
    >>> problem = ftdrl.Problem(ftdrl.Euclidean(x, radius=5), cp.abs(x - np.array([1.0, 3.0, 2.0])), delays=2)
    >>> problem.rounds, problem.delays
    (3, array([2., 2., 2.]))
    """

    geometry: Geometry
    losses: Any
    delays: Any = None
    _: KW_ONLY
    lipschitz: float | None = None
    gamma: float | None = None
    notes: Sequence[str] = ()
    metrics: Callable[[Array, Array], Mapping[str, float]] | None = None
    hint: OfRound | None = None
    model: LinearModel | None = None
    constraints: OfRound | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.geometry, Geometry):
            raise FtdrlError("A Problem's first argument must be a geometry, such as ftdrl.Euclidean(x, radius=1).")
        stream = as_stream(self.losses)
        # With delays given, the stream has their length, and is drawn whole to check that.
        limit = None if np.iterable(self.delays) else wanted_rounds.get()
        if isinstance(stream, cp.Expression):
            self._vector = snapshot(stream) if stream.parameters() else stream
            del self.losses
        elif length_of(stream) is None:
            self.losses = _captured(islice(stream, limit and limit + 1))
        else:
            self.losses = list(stream)
        if not self.rounds:
            raise FtdrlError("A Problem needs at least one loss.")
        if self.delays is not None:
            delays = delay_patterns.checked(self.delays)
            self.delays = delays if delays.ndim else delays.repeat(self.rounds)
            delay_patterns.require_same_length(self.delays.size, self.rounds)
        if self.model is not None:
            self._check_model()
        self.lipschitz = arguments.optional_positive("lipschitz", self.lipschitz)
        self.gamma = arguments.optional_positive("gamma", self.gamma)
        self.notes = (self.notes,) if isinstance(self.notes, str) else tuple(map(str, self.notes))
        if self.model is not None:
            self.notes = notes_for(self.model, self.notes)

    def _check_model(self) -> None:
        if not isinstance(self.model, LinearModel):
            raise FtdrlError(f"A Problem's model must be an ftdrl.LinearModel, not {type(self.model).__name__}.")
        rows = self.model.data.features.shape[0]
        dim = math.prod(self.model.shape)
        if (rows, dim) != (self.rounds, self.geometry.dim):
            raise FtdrlError(
                f"The model has {rows} rows and {dim} weights, "
                f"but the problem has {self.rounds} losses and dimension {self.geometry.dim}."
            )

    def __getattr__(self, name: str) -> Any:
        """A vector becomes a list only if `losses` is asked for, since that is slow on a long run."""
        if name != "losses" or "_vector" not in vars(self):
            raise AttributeError(f"'Problem' object has no attribute {name!r}")
        self.losses = [entry_of(self._vector, t) for t in range(self._vector.size)]
        return self.losses

    @property
    def stream(self) -> Any:
        """The losses as they were given, as a list or as one vector. `run` takes either."""
        return vars(self)["losses" if "losses" in vars(self) else "_vector"]

    @property
    def rounds(self) -> int:
        """How many losses there are."""
        return length_of(self.stream) or 0

    @property
    def _steering(self) -> Steering:
        return Steering(self.hint, self.constraints)

    def __repr__(self) -> str:
        return f"Problem({self.geometry!r}, {self.rounds} losses)"


def _captured(losses: Iterable[Any]) -> list[Any]:
    kept = []
    for t, loss in enumerate(losses, start=1):
        try:
            kept.append(snapshot(loss) if isinstance(loss, cp.Expression) else loss)
        except InvalidLoss as error:
            raise InvalidLoss(f"Round {t}: the loss cannot be used: {error}.") from None
    return kept
