"""The variables of a decision, and the flat vector that holds them in order, each in C order."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ftdrl.atoms.base import Shape
from ftdrl.atoms.rules import positions
from ftdrl.atoms.tree import Tree
from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.numerics.arrays import Array, Diagonal, from_entries, to_dense
from ftdrl.numerics.wide import Point
from ftdrl.support import arguments
from ftdrl.support.limits import MAX_DIMENSION

# The attributes that a stand-in for a variable needs, so that cvxpy judges expressions in it alike.
_DECLARED = ("nonneg", "nonpos", "symmetric", "PSD", "NSD", "diag")
_SUPPORTED = {*_DECLARED, "pos", "neg", "bounds", "sparsity"}


class Declaration(NamedTuple):
    """What is kept of a variable. `name` is None unless the user gave one."""

    shape: Shape
    attributes: tuple[str, ...] = ()
    name: str | None = None

    @classmethod
    def of(cls, variable: cp.Variable) -> "Declaration":
        for name, value in variable.attributes.items():
            if name not in _SUPPORTED and value is not None and value is not False:
                raise FtdrlError(f"The variable {variable.name()} is declared {name}; it must be real and continuous.")
        declared = variable.attributes | {"nonneg": variable.is_nonneg(), "nonpos": variable.is_nonpos()}
        name = None if variable.name() == f"var{variable.id}" else variable.name()
        return cls(variable.shape, tuple(attribute for attribute in _DECLARED if declared[attribute]), name)

    @property
    def is_symmetric(self) -> bool:
        return bool({"symmetric", "PSD", "NSD"} & set(self.attributes))


class Variables:
    """`given` are the user's variables. A copy has none, since their ids mean nothing in another process."""

    def __init__(
        self, declarations: Sequence[Declaration], is_list: bool, given: list[cp.Variable] | None = None
    ) -> None:
        self.declarations = tuple(declarations)
        self.is_list = is_list
        self.given = given
        self.starts = np.cumsum([0, *(math.prod(each.shape) for each in declarations)]).tolist()
        self.dim = arguments.whole("The dimension of x", self.starts[-1], 1, MAX_DIMENSION)

    @classmethod
    def of(cls, x: Any) -> "Variables":
        listed = list(x) if isinstance(x, list | tuple) else [x]
        for each in listed:
            if not isinstance(each, cp.Variable):
                raise FtdrlError(
                    f"x must be a cvxpy Variable, such as cp.Variable(10), or a list; not {type(each).__name__}."
                )
        if len(set(map(id, listed))) < len(listed):
            raise FtdrlError("x lists the same variable twice.")
        return cls(list(map(Declaration.of, listed)), isinstance(x, list | tuple), listed)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("declarations", "is_list", "starts", "dim")} | {"given": None}

    def bound_to(self, x: Any) -> "Variables":
        """The same declarations, in new variables. X stays as it is, whatever their attributes."""
        new = Variables.of(x)
        shapes = [each.shape for each in self.declarations]
        if [each.shape for each in new.declarations] != shapes:
            raise FtdrlError(f"The variables must have the shapes {shapes}, in that order.")
        return Variables(self.declarations, new.is_list, new.given)

    @cached_property
    def listed(self) -> list[cp.Variable]:
        """The user's variables, or else stand-ins for them."""
        return self.given or [
            cp.Variable(each.shape, each.name, **dict.fromkeys(each.attributes, True)) for each in self.declarations
        ]

    @cached_property
    def flat(self) -> cp.Expression:
        parts = [each if each.ndim == 1 else cp.reshape(each, (each.size,), order="C") for each in self.listed]
        return parts[0] if len(parts) == 1 else cp.hstack(parts)

    def entries(self, number: int) -> Array:
        """Where each entry of a variable is in the flat vector."""
        return self.starts[number] + positions(self.declarations[number].shape)

    def tree(self, number: int) -> Tree:
        """A symmetric variable is read as the mean of itself and its transpose, so that it is so at every point."""
        if number not in self._trees:
            entries = np.asarray(self.entries(number))
            tree = self._selection(entries.ravel())
            if self.declarations[number].is_symmetric:
                tree = tree.plus(self._selection(entries.swapaxes(-1, -2).ravel())).scaled(0.5)
            self._trees[number] = tree
        return self._trees[number]

    @cached_property
    def _trees(self) -> dict[int, Tree]:
        return {}

    def _selection(self, entries: Array) -> Tree:
        count = entries.size
        if count == self.dim and (np.diff(entries) == 1).all():
            return Tree(count, Diagonal(np.ones(count)), 0.0)
        return Tree(count, from_entries(np.arange(count), entries, np.ones(count), (count, self.dim)), 0.0)

    def number_of(self, variable: cp.Variable, adopted: dict[int, cp.Variable]) -> int:
        """Without given variables, any that fits stands for one of them, and is noted in `adopted`."""
        for number, known in [*enumerate(self.given or vars(self).get("listed", ())), *adopted.items()]:
            if known is variable and adopted.setdefault(number, variable) is variable:
                return number
        fitting = [] if self.given else [n for n, each in enumerate(self.declarations) if each.shape == variable.shape]
        if len(fitting) > 1:
            fitting = [number for number in fitting if self.declarations[number].name == variable.name()]
            if len(fitting) != 1:
                raise InvalidLoss(
                    f"several of the decision's variables have the shape of {variable.name()}; "
                    "say which is which with load_learner(path, variables=[...])"
                )
        if fitting and adopted.setdefault(fitting[0], variable) is variable:
            return fitting[0]
        names = ", ".join([*(each.name() for each in self.given or ()), variable.name()])
        raise InvalidLoss(
            f"it uses the variable {variable.name()} of shape {variable.shape}, which is not part of the decision; "
            f"to make it so, list it in the geometry, as in Euclidean([{names}]), "
            "and to minimise over it within one loss, use cvxpy's partial_optimize"
        )

    def checked(self, point: Any) -> Array:
        flat = _finite_array("The point", point)
        if flat.shape != (self.dim,):
            raise FtdrlError(f"The point must be a vector of {self.dim} numbers, not of shape {flat.shape}.")
        return flat

    def part_of(self, point: Point, number: int) -> Array:
        """Return one variable's value."""
        start, stop = self.starts[number : number + 2]
        entries = point[start:stop] if type(point) is np.ndarray else point.take(np.arange(start, stop))
        return entries.reshape(self.declarations[number].shape)

    def unpack(self, point: Any) -> list[Array]:
        flat = self.checked(point)
        return [self.part_of(flat, number) for number in range(len(self.declarations))]

    def pack(self, *values: Any) -> Array:
        arrays = [_finite_array("Each value", value) for value in values]
        shapes = [each.shape for each in self.declarations]
        if [array.shape for array in arrays] != shapes:
            raise FtdrlError(
                f"There must be one value for each variable, of shapes {shapes}; not {[a.shape for a in arrays]}."
            )
        return np.concatenate([array.ravel() for array in arrays])


def _finite_array(name: str, value: Any) -> Array:
    try:
        array = np.array(to_dense(value), dtype=float)
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if not np.isfinite(array).all():
        raise FtdrlError(f"{name} must hold only finite numbers.")
    return array
