"""Explains why an expression is not convex by cvxpy's rules."""

import cvxpy as cp

from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.naming import describe

_REMEDIES = {
    "log": "write log(1 + exp(z)) as cp.logistic(z), and log(sum(exp(z))) as cp.log_sum_exp(z)",
    "log1p": "write log1p(exp(z)) as cp.logistic(z)",
    "Power": "write sqrt(sum of squares) as cp.norm(z), and square only what is affine or has a known sign",
    "multiply": "write z * z as cp.square(z), and z * log(z) as -cp.entr(z)",
    "MulExpression": "write z @ z as cp.sum_squares(z), and z @ P @ z as cp.quad_form(z, P)",
    "DivExpression": "write 1 / z as cp.inv_pos(z), and z**2 / y as cp.quad_over_lin(z, y)",
}


def require_convex(expression: cp.Expression) -> None:
    if expression.is_convex():
        return
    culprit = expression
    while (inner := next((arg for arg in culprit.args if not arg.is_dcp()), None)) is not None:
        culprit = inner
    if culprit.is_dcp():
        raise InvalidLoss(f"{describe(culprit)} is concave, not convex; a gain becomes a loss with a minus sign")
    name = type(culprit).__name__.removesuffix("Approx")
    remedy = _REMEDIES.get(name, "rewrite it with atoms whose curvature cvxpy can prove")
    raise InvalidLoss(f"{describe(culprit)} is not convex by the DCP rules; {remedy}")
