"""Warnings for Parameters whose changes ftdrl will not see, since it copies each value when it reads it."""

import warnings
from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.transforms.partial_optimize import PartialProblem

from ftdrl.exceptions import FtdrlWarning
from ftdrl.numerics.arrays import Array, to_dense

# A loss as the user wrote it, and the Parameters that were read in it.
Use = tuple[cp.Expression, Sequence[cp.Parameter]]
_MAX_REMEMBERED = 64


class ParameterWatch:
    """Remembers the values of the Parameters that define one geometry, and of those that its losses have shared."""

    def __init__(self, written: Iterable[Any] = ()) -> None:
        """`written` are the variables, constraints and expressions that define the geometry."""
        parameters = {parameter.id: parameter for item in written for parameter in item.parameters()}
        self._frozen = [(parameter, _value(parameter)) for parameter in parameters.values()]
        self._shared: OrderedDict[int, Array] = OrderedDict()

    def warn_of_changes(self, stacklevel: int) -> None:
        for parameter, value in self._frozen:
            if not np.array_equal(_value(parameter), value):
                warnings.warn(
                    f"The Parameter {parameter.name()} has changed since the geometry was made, but X and psi keep "
                    "the value that it had then. Pass a limit that changes as update(constraints=...), "
                    "or make a new geometry and a new learner.",
                    FtdrlWarning,
                    stacklevel=stacklevel + 1,
                )

    def warn_of_sharing(self, uses: Sequence[Use], stacklevel: int, *, is_whole_run: bool = False) -> None:
        """Check losses that were written before any of them was read. A weight may well differ from run to run."""
        counts = Counter(key for _, parameters in uses for key in {parameter.id for parameter in parameters})
        shared = {each.id: each for _, parameters in uses for each in parameters if counts[each.id] > 1}
        suspects = [each for each in shared.values() if self._may_have_changed(each, uses, is_whole_run)]
        if suspects:
            warnings.warn(
                f"Several of these losses share the Parameter {suspects[0].name()}, so all of them use its present "
                "value. If it was reassigned for each, pass a generator, or use NumPy arrays in its place.",
                FtdrlWarning,
                stacklevel=stacklevel + 1,
            )
        for parameter in shared.values():
            self._shared[parameter.id] = _value(parameter)
        while len(self._shared) > _MAX_REMEMBERED:
            self._shared.popitem(last=False)

    def _may_have_changed(self, parameter: cp.Parameter, uses: Sequence[Use], is_whole_run: bool) -> bool:
        """cvxpy keeps no record of assignments, so at first sight the only clue is the part that a Parameter plays."""
        if (earlier := self._shared.get(parameter.id)) is not None:
            if np.array_equal(_value(parameter), earlier):
                return False
            if not is_whole_run:
                return True
        first, *_, last = (loss for loss, parameters in uses if any(each is parameter for each in parameters))
        in_last = {_signature(term) for term in _terms(last)}
        differing = [term for term in _terms(first) if _signature(term) not in in_last]
        # A term that every loss repeats is a penalty. But where nothing differs, a Parameter must hold the data.
        return any(_holds_data(parameter, term) for term in differing or _terms(first))


def _value(parameter: cp.Parameter) -> Array:
    return np.array(None if parameter.value is None else to_dense(parameter.value))


def _terms(loss: cp.Expression) -> Iterator[cp.Expression]:
    """Yield the terms of a sum, through any scalar multiples of it."""
    pending = [loss]
    while pending:
        node = pending.pop()
        if isinstance(node, AddExpression):
            pending += node.args
        elif (weighted := _weighted_part(node)) is not None and isinstance(weighted, AddExpression):
            pending.append(weighted)
        else:
            yield node


def _weighted_part(node: Any) -> cp.Expression | None:
    """Return f where the node is a scalar multiple of a nonlinear f."""
    if isinstance(node, MulExpression | DivExpression):
        for factor, other in (node.args, node.args[::-1]):
            if factor.size == 1 and not factor.variables() and not other.is_affine():
                return other
    return None


def _children(node: Any) -> list[Any]:
    if isinstance(node, PartialProblem):
        return [node.args[0].objective, *node.args[0].constraints]
    return node.args


def _holds_data(parameter: cp.Parameter, term: cp.Expression) -> bool:
    """Say whether it is more than a weight, or an atom's setting such as Huber's M."""
    pending = [term]
    while pending:
        node = pending.pop()
        if node is parameter:
            return True
        if isinstance(node, cp.Variable) and any(each is parameter for each in node.parameters()):
            return True
        weighted = _weighted_part(node)
        pending += _children(node) if weighted is None else [weighted]
    return False


def _signature(term: cp.Expression) -> Hashable:
    """Return a key that is equal for terms that were written alike, with the same numbers."""
    parts: list[Any] = []
    pending: list[Any] = [term]
    while pending:
        node = pending.pop()
        if isinstance(node, cp.Constant):
            parts.append(np.asarray(to_dense(node.value)).tobytes())
        elif isinstance(node, cp.Parameter):
            parts.append(node.id)
        else:
            parts.append((type(node), repr(getattr(node, "key", None))))
            pending += _children(node)
    return tuple(parts)
