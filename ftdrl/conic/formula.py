"""Any convex cvxpy expression in x, as a function that can be evaluated, compiled and linearised."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

from ftdrl.arrays import Array, norm, to_dense
from ftdrl.conic.cones import Zero
from ftdrl.conic.duality import DualBound, Duality
from ftdrl.conic.program import Block, Program, compile_block
from ftdrl.conic.solve import RESCUES, solve_program
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.naming import describe
from ftdrl.expressions.tape import Tape
from ftdrl.expressions.tree import Node, build
from ftdrl.storage.codec import storable


def signed(x: cp.Variable, sign: int) -> cp.Expression:
    """x, with the sign that the DCP rules may assume on X."""
    return x if sign == 0 else (nonneg_wrap if sign > 0 else nonpos_wrap)(x)


@storable
class Formula:
    """A frozen expression, rebuilt in a variable of its own. Only the plain tree is ever stored."""

    def __init__(self, tree: Node, dim: int, sign: int = 0) -> None:
        self.tree, self.dim, self.sign = tree, dim, sign

    def __getstate__(self) -> dict[str, Any]:
        return {"tree": self.tree, "dim": self.dim, "sign": self.sign}

    def written_in(self, x: cp.Variable) -> cp.Expression:
        return build(self.tree, signed(x, self.sign))

    @cached_property
    def variable(self) -> cp.Variable:
        return cp.Variable(self.dim)

    @cached_property
    def expression(self) -> cp.Expression:
        return self.written_in(self.variable)

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.expression)

    @cached_property
    def block(self) -> Block:
        try:
            block = compile_block(self.variable, cp.sum(self.expression))
        except Exception as error:  # cvxpy raises many kinds, bare Exception among them.
            raise InvalidLoss(f"cvxpy cannot put {describe(self.expression)} in conic form: {error}") from error
        if not all(np.isfinite(part).all() for part in (block.values, block.rhs, block.cost)):
            raise InvalidLoss(f"the conic form of {describe(self.expression)} holds NaN or infinity")
        return block

    def value(self, x: Array) -> float:
        """Infinite outside the domain."""
        return self.tape.scalar(x)

    def minorant(self, x: Array, accuracy: float = 1e-10) -> DualBound | None:
        """An affine minorant that all but touches at x, from the dual of the block with x held fixed."""
        each = np.arange(self.dim)
        pin = Block(np.zeros(self.dim), 0.0, each, each, np.ones(self.dim), x, (Zero(self.dim),))
        pinned, duality = Program(self.dim, [self.block, pin]), Duality(Program(self.dim, [self.block]))
        for overrides in (None, *RESCUES):
            answer = solve_program(pinned, accuracy, accuracy, overrides)
            found = duality.bound(answer.dual[: -self.dim], answer.primal) if answer.usable else None
            if found is not None:
                return found
        return None

    def subgradient(self, x: Array) -> Array:
        """The conic dual's slope, which always exists, sharpened by cvxpy's `.grad` where the two agree."""
        found = self.minorant(x)
        if found is None:
            raise InvalidLoss(f"no subgradient of {describe(self.expression)} was found at the decision")
        sharp = self._cvxpy_gradient(x)
        agrees = sharp is not None and norm(sharp - found.slope) <= 1e-3 * norm(found.slope) + 1e-8
        return sharp if sharp is not None and agrees else found.slope

    def _cvxpy_gradient(self, x: Array) -> Array | None:
        variable = cp.Variable(self.dim, value=x)
        try:
            with np.errstate(all="ignore"):
                gradient = cp.sum(self.written_in(variable)).grad[variable]
            return None if gradient is None else np.array(to_dense(gradient), dtype=float).reshape(self.dim)
        except Exception:  # Missing or broken for several atoms.
            return None
