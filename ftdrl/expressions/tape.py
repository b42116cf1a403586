"""Evaluates cvxpy expressions at a point without setting any variable, and minds their domains."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.constraints import PSD, Equality

from ftdrl.arrays import Array, to_dense
from ftdrl.expressions.tree import apply_atom


def smallest_eigenvalues(matrices: Array) -> Array:
    return np.linalg.eigvalsh((matrices + np.swapaxes(matrices, -1, -2)) / 2)[..., 0]


def domain_of(atom: cp.Expression) -> list[cp.Constraint]:
    """The atom's own domain. cvxpy lists one for x**2.0 and x**6, yet evaluates and compiles them on all reals."""
    if isinstance(atom, Power) and atom.p.value > 0 and atom.p.value % 2 == 0:
        return []
    return [rule for rule in atom._domain() if not (rule.expr.is_constant() and rule.value())]


def domains_within(expression: cp.Expression) -> list[cp.Constraint]:
    own = domain_of(expression) if expression.args else []
    return own + [rule for arg in expression.args for rule in domains_within(arg)]


class Tape:
    """The atoms of an expression in evaluation order.

    `expression.value` would not do: it needs shared state, and is finite outside the domain of many atoms.
    """

    def __init__(self, expression: cp.Expression) -> None:
        self._values: list[Any] = [None]
        self._steps: list[tuple[int, Any, list[int], bool]] = []
        self._slots: dict[int, int] = {}
        self._domain: list[tuple[type, int]] = []
        self._alive: list[Any] = []
        self._output = self._record(expression)

    def _record(self, node: cp.Expression, keep_sparse: bool = False) -> int:
        if isinstance(node, cp.Variable):
            return 0
        if isinstance(node, cp.Constant):
            self._values.append(node.value if keep_sparse else to_dense(node.value))
            return len(self._values) - 1
        if id(node) not in self._slots:
            inputs = [self._record(arg, type(node) is MulExpression) for arg in node.args]
            domain = domain_of(node)
            # Slots are keyed by id, which is unique only while the node lives.
            self._alive.append(domain)
            self._domain += [(type(constraint), self._record(constraint.expr)) for constraint in domain]
            self._slots[id(node)] = len(self._values)
            self._values.append(None)
            self._steps.append((self._slots[id(node)], node, inputs, bool(domain)))
        return self._slots[id(node)]

    @property
    def is_restricted(self) -> bool:
        return bool(self._domain)

    def evaluate(self, x: Array) -> Array | None:
        """The value at x, or None outside the domain."""
        values = self._values.copy()
        values[0] = x
        try:
            with np.errstate(all="ignore"):
                for slot, node, inputs, restricted in self._steps:
                    values[slot] = apply_atom(node, [values[i] for i in inputs])
                    if restricted and not np.isfinite(values[slot]).all():
                        return None
                if not all(_holds(kind, values[slot]) for kind, slot in self._domain):
                    return None
        except (np.linalg.LinAlgError, ValueError):
            return None
        output = values[self._output]
        return output if np.isfinite(output).all() else None

    def scalar(self, x: Array) -> float:
        value = self.evaluate(x)
        return math.inf if value is None else float(value.sum())


def _holds(kind: type, value: Array) -> bool:
    if kind is PSD:
        return bool((smallest_eigenvalues(value) >= 0).all())
    if kind is Equality:
        return bool((np.abs(value) <= 1e-9).all())
    return bool((value <= 0).all())
