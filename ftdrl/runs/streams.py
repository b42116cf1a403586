"""The ways in which a run's losses can be given: a list, a generator, or one vector with an entry for each round."""

from collections import deque
from collections.abc import Iterable, Iterator, Sized
from time import perf_counter
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.hstack import Hstack

from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.expressions.entries import entry_of
from ftdrl.expressions.parameters import Use
from ftdrl.expressions.snapshot import snapshot
from ftdrl.geometry import Geometry
from ftdrl.losses.loss import Loss
from ftdrl.losses.reader import read_loss
from ftdrl.losses.sequences import ListedLosses, Losses, VectorLosses
from ftdrl.templates.sequences import TemplateLosses
from ftdrl.templates.template import Binding, Bindings


class Drawn(NamedTuple):
    """A round's loss, the seconds that reading it took, and the user's expression if that was asked for."""

    loss: Loss
    seconds: float
    expression: Any = None


def as_stream(losses: Any) -> Any:
    """A vector expression, or an iterable of losses."""
    if type(losses) is Bindings and losses.as_vector is None:
        return list(losses)
    if isinstance(losses, cp.Expression) and losses.ndim == 1:
        is_listed = type(losses) is Hstack and all(arg.size == 1 for arg in losses.args)
        return list(losses.args) if is_listed else losses
    if isinstance(losses, cp.Expression | str) or not isinstance(losses, Iterable):
        shape = f", not one of shape {losses.shape}" if isinstance(losses, cp.Expression) else ""
        raise FtdrlError(
            "losses must be a list or an iterable of cvxpy expressions, one for each round, "
            f"or one vector expression with an entry for each round{shape}."
        )
    return losses


def length_of(stream: Any) -> int | None:
    return stream.size if isinstance(stream, cp.Expression) else len(stream) if isinstance(stream, Sized) else None


@np.errstate(all="ignore")
def read_whole(stream: Any, geometry: Geometry, *, own_losses: bool = True) -> Losses:
    """Read a list or a vector. Without `own_losses`, no `ScalarLoss` or compiled template is used."""
    if type(stream) is Bindings and own_losses:
        return TemplateLosses(stream, geometry)
    if isinstance(stream, cp.Expression):
        return VectorLosses(stream, geometry, own_losses)
    listed = ListedLosses([], geometry)
    deque(_read(stream, listed, False, own_losses), maxlen=0)
    return listed


@np.errstate(all="ignore")
def drawn_from(stream: Any, geometry: Geometry, *, keep_expressions: bool) -> tuple[Losses, Iterator[Drawn]]:
    """The losses, and each round in turn. Those of a generator fill up as the rounds are drawn."""
    if isinstance(stream, Losses):
        return stream, _cut(stream, None)
    if isinstance(stream, cp.Expression):
        whole = read_whole(stream, geometry)
        return whole, _cut(whole, (snapshot(stream) if stream.parameters() else stream) if keep_expressions else None)
    listed = ListedLosses([], geometry)
    rounds = _read(stream, listed, keep_expressions)
    return listed, iter(list(rounds)) if isinstance(stream, Sized) else rounds


def _cut(losses: Losses, vector: cp.Expression | None) -> Iterator[Drawn]:
    for t in range(len(losses)):
        started = perf_counter()
        loss = losses[t]
        yield Drawn(loss, perf_counter() - started, None if vector is None else entry_of(vector, t))


def _read(
    expressions: Iterable[Any], into: ListedLosses, keep_expressions: bool, own_losses: bool = True
) -> Iterator[Drawn]:
    uses: list[Use] = []
    for t, expression in enumerate(expressions, start=1):
        started = perf_counter()
        reader = into.geometry.reader(own_losses)
        try:
            if type(expression) is Binding and own_losses:
                loss = expression.loss_on(into.geometry)
            else:
                loss = read_loss(expression, into.geometry, reader)
        except InvalidLoss as error:
            raise InvalidLoss(f"Round {t}: the loss cannot be used: {error}.") from None
        into.losses.append(loss)
        if reader.parameters and isinstance(expressions, Sized):
            uses.append((expression, reader.parameters))
        seconds = perf_counter() - started
        yield Drawn(
            loss, seconds, (snapshot(expression) if reader.parameters else expression) if keep_expressions else None
        )
    into.geometry.parameters.warn_of_sharing(uses, stacklevel=2, is_whole_run=True)
