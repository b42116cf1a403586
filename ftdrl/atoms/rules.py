"""The table from cvxpy's classes to the rules that read them, and the atoms that are refused by name."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ftdrl.atoms.base import Atom, Shape
from ftdrl.atoms.tree import Tree, applied
from ftdrl.numerics.arrays import Array


class TreeReader(Protocol):
    """What a rule may ask of the reader."""

    dim: int

    def start_of(self, node: cp.Expression) -> int | None: ...

    def read(self, node: cp.Expression) -> Tree: ...

    def broadcast(self, node: cp.Expression, shape: Shape) -> Tree: ...

    def is_nonnegative(self, tree: Tree) -> bool: ...

    def constant(self, node: cp.Expression) -> Any:
        """Its value, dense or sparse, or None if it depends on x. It may alias the user's array."""


class Rule(NamedTuple):
    """`remedy` is the advice for an atom whose arguments break the DCP rules."""

    read: Callable[[Any, TreeReader], Tree]
    remedy: str
    is_linear: bool


class NotConvex(Exception):
    """Raised by a rule whose atom breaks the DCP rules. The reader names the subexpression."""


# By exact class: a subclass may compute something else.
RULES: dict[type, Rule] = {}

_NOT_CONVEX = "is neither convex nor concave"
REFUSED = {
    **dict.fromkeys(["von_neumann_entr", "quantum_rel_entr"], "has only an approximate conic form"),
    **dict.fromkeys(["perspective", "SuppFuncAtom"], "hides variables of its own"),
    **dict.fromkeys(["And", "Or", "Xor", "Not"], "is for boolean variables"),
    **dict.fromkeys(["sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "normcdf"], _NOT_CONVEX),
    **dict.fromkeys(["ceil", "floor", "sign", "length", "dist_ratio"], _NOT_CONVEX),
    **dict.fromkeys(["condition_number", "gen_lambda_max", "pf_eigenvalue", "eye_minus_inv"], _NOT_CONVEX),
    **dict.fromkeys(["Prod", "cumprod", "gmatmul", "one_minus_pos"], "is for geometric programs"),
    "indicator": "is a set of constraints, which belong in the geometry",
    "SymbolicQuadForm": "is internal to cvxpy",
}


def reads(
    *classes: type, remedy: str = "rewrite it with atoms whose curvature cvxpy can prove", linear: bool = False
) -> Callable[[Callable[[Any, TreeReader], Tree]], Callable[[Any, TreeReader], Tree]]:
    def register(read: Callable[[Any, TreeReader], Tree]) -> Callable[[Any, TreeReader], Tree]:
        RULES.update(dict.fromkeys(classes, Rule(read, remedy, linear)))
        return read

    return register


def positions(shape: Shape) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def groups(shape: Shape, axis: Any, order: str = "C") -> Array:
    """For a reduction over `axis`, the positions that each entry of the result is made from, one a row."""
    axes = tuple(range(len(shape))) if axis is None or not shape else normalize_axis_tuple(axis, len(shape))
    kept = [number for number in range(len(shape)) if number not in axes]
    width = math.prod(shape[number] for number in axes)
    moved = positions(shape).transpose(*kept, *(axes if order == "C" else axes[::-1]))
    return moved.reshape(math.prod(shape[number] for number in kept), width)


def grouped(node: cp.Expression, reader: TreeReader) -> tuple[Tree, int]:
    """The argument of an atom with an axis, arranged in runs of the width that is returned."""
    if node.axis is None:
        whole = reader.read(node.args[0])
        return whole, whole.size
    members = groups(node.args[0].shape, node.axis)
    return reader.read(node.args[0]).take(members), members.shape[1]


def reduced(atom: Atom, arg: Tree, width: int) -> Tree:
    return applied(atom, arg, shapes=((width,),))
