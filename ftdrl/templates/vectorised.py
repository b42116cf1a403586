"""Writes a template out for many rows at once, as one cvxpy vector."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ftdrl.templates.forms import Unusual, inner_product


def vectorised(expression: cp.Expression, parameters: Sequence[cp.Parameter], columns: Sequence[Any]) -> cp.Expression:
    """It raises `Unusual` unless each Parameter is a scalar, or in an inner product, under entrywise atoms only."""
    column_of = {id(parameter): column for parameter, column in zip(parameters, columns)}
    written: dict[int, cp.Expression] = {}

    def recalled(node: cp.Expression) -> cp.Expression:
        if id(node) not in written:
            written[id(node)] = for_all_rows(node)
        return written[id(node)]

    def for_all_rows(node: cp.Expression) -> cp.Expression:
        kind = type(node)
        if node.shape:
            raise Unusual
        if not node.parameters():
            return node
        if id(node) in column_of:
            return cp.Constant(column_of[id(node)])
        if (pair := inner_product(node, lambda arg: id(arg) in column_of)) is not None and not pair[1].parameters():
            return cp.Constant(column_of[id(pair[0])]) @ pair[1]
        if any(isinstance(setting, cp.Expression) and setting.parameters() for setting in vars(node).values()):
            raise Unusual
        if not all(isinstance(arg, cp.Expression) for arg in node.args):
            raise Unusual
        args = [recalled(arg) for arg in node.args]
        if kind is AddExpression:
            return sum(args[1:], args[0])
        if kind in (multiply, MulExpression):
            return cp.multiply(*args)
        if kind is DivExpression:
            return args[0] / args[1]
        if kind is Sum:
            return args[0]
        if kind is NegExpression or isinstance(node, Elementwise):
            return node.copy(args)
        raise Unusual

    vector = for_all_rows(expression)
    if vector.ndim != 1:
        raise Unusual
    return vector
