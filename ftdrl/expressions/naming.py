"""Names a subexpression in a message."""

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.transforms.partial_optimize import PartialProblem


def describe(expression: cp.Expression) -> str:
    """A one-line name for an expression, with arrays shown by shape."""

    def walk(node: cp.Expression, depth: int) -> str:
        if isinstance(node, cp.Variable):
            return "x" if node.name() == f"var{node.id}" else node.name()
        if isinstance(node, cp.Constant | cp.Parameter):
            scalar = node.shape == () and node.value is not None
            return f"{node.value:g}" if scalar else f"<{'x'.join(map(str, node.shape))} array>"
        if isinstance(node, PartialProblem):
            return "partial_optimize(...)"
        if type(node).__name__ in ("Binding", "Bindings"):
            return walk(node.args[0], depth)
        if depth == 0:
            return "..."
        name = type(node).__name__.removesuffix("Approx")
        parts = [walk(arg, depth - 1) for arg in node.args[:4]] + ["..."] * (len(node.args) > 4)
        infix = {"AddExpression": " + ", "MulExpression": " @ ", "multiply": " * ", "DivExpression": " / "}
        if name in infix:
            return infix[name].join(f"({part})" if " + " in part else part for part in parts)
        if name == "NegExpression":
            return f"-({parts[0]})" if " + " in parts[0] else f"-{parts[0]}"
        if isinstance(node, Power | Pnorm):
            parts.append(f"{float(getattr(node.p, 'value', node.p)):g}")
        return parts[0] if name in ("Promote", "nonneg_wrap") else f"{name.lower()}({', '.join(parts)})"

    return walk(expression, 6)
