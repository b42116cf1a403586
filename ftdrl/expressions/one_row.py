"""Reads y - c * (a @ x) and the like in one loop. Nearly every sample's loss is some atom of such a number.

It gives what the rules for these atoms would, in a third of the time, and leaves all else to them.
"""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression, multiply
from cvxpy.atoms.affine.unary_operators import NegExpression

from ftdrl.atoms.tree import Tree

ROW_ATOMS = frozenset({AddExpression, MulExpression, multiply, NegExpression})


def one_row(node: cp.Expression, x: cp.Variable | None) -> Tree | None:
    """None unless the node is a product of x with a dense vector, scaled and shifted by plain numbers."""
    scale = 1.0
    offset = 0.0
    while (kind := type(node)) in ROW_ATOMS:
        if kind is NegExpression:
            scale = -scale
            node = node.args[0]
            continue
        if len(node.args) != 2:
            return None
        data, node = node.args
        if type(node) is cp.Constant or (type(node) is NegExpression and type(node.args[0]) is cp.Constant):
            data, node = node, data
        sign = 1.0
        if type(data) is NegExpression:
            data = data.args[0]
            sign = -1.0
        if type(data) is not cp.Constant or type(value := data.value) is not np.ndarray or value.dtype.kind != "f":
            return None
        if kind is MulExpression:
            if node is not x or value.ndim != 1 or x.ndim != 1:
                return None
            return Tree(1, np.multiply(value, sign * scale, dtype=float)[None, :], offset)
        if value.ndim:
            return None
        if kind is multiply:
            scale *= sign * float(value)
        elif offset:  # Two shifts could cancel, and the rules add them in the order written.
            return None
        else:
            offset = scale * sign * float(value)
    return None
