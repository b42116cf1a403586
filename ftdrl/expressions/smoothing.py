"""A smoothed copy of a formula, and its Hessian. It steers Newton's method and chooses the multipliers.

No certificate trusts it: its planes lie below the exact atoms, and values come from an exact sweep.
"""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.base import Curvature
from ftdrl.atoms.tree import Call, Tree
from ftdrl.expressions.formula import Formula
from ftdrl.expressions.sweep import Sweep
from ftdrl.numerics.arrays import Array, Diagonal, Matrix, add_gram, to_dense
from ftdrl.numerics.batches import Stacked, entrywise, row_lengths, summed_transposed_times, times, transposed_times

# The multipliers that the last Newton step predicts for each kinked call.
Guesses: TypeAlias = dict[Call, Array]
Curvatures: TypeAlias = dict[Call, Curvature]
# A kink inside another atom is never smoothed more widely, since that atom may magnify it.
_WIDEST_INNER = 0.1


def smoothing_widths(formula: Formula, weights: Array, tau: float) -> dict[Call, Any]:
    """Those at which each kink costs about tau, if the atoms above it have slopes of about one."""
    loads: dict[Call, Array] = {}

    def load(tree: Tree, amounts: Array) -> None:
        for own, call in tree.branches:
            loads[call] = loads.get(call, 0.0) + transposed_times(entrywise(np.abs, own), amounts)

    load(formula.root, weights)
    widths: dict[Call, Any] = {}
    for call in reversed(formula.calls):
        for arg in (arg for arg in call.args if arg.branches):
            load(arg, np.repeat(loads[call], arg.size // call.count, axis=1))
        if call.atom.is_kinked:
            total = loads[call] if call in formula.batched_calls else loads[call].sum(axis=0, keepdims=True)
            widths[call] = tau / np.where(total > 0, total, 1.0)
            if call in formula.inner_calls:
                widths[call] = np.minimum(widths[call], _WIDEST_INNER)
    return widths


class SmoothSweep(Sweep):
    def __init__(self, formula: Formula, widths: dict[Call, Any], x: Array) -> None:
        self._widths = widths
        self._inner = formula.inner_calls
        super().__init__(formula.root, formula.calls, x[None, :])

    def _result(self, call: Call) -> Array:
        value, self.planes[call] = call.atom.smoothed(self._widths.get(call, 0.0), *self.arguments[call])
        return value

    def curvatures(self, guesses: Guesses) -> Curvatures:
        """Call this after `minorants`."""
        return {
            call: call.atom.hessian(self._widths.get(call, 0.0), self.planes[call], guesses.get(call), *args)
            for call, args in self.arguments.items()
        }

    def add_hessian(self, total: Array, curvatures: Curvatures, negligible: float) -> None:
        """Most kinks are far from their corner and add next to nothing; `negligible` is how much may be left out."""
        stretch = max(_mean_square(tree.matrix) for call in self.calls for tree in call.args)
        for call, curvature in curvatures.items():
            weights = self.weights[call]
            members: Any = slice(None)
            if len(weights) > 1 and negligible and stretch:
                traces = (weights * curvature.traces()).sum(axis=1)
                order = np.argsort(traces)
                members = order[np.searchsorted(np.cumsum(traces[order]), negligible / stretch / len(self.calls)) :]
            if len(weights := weights[members]):
                jacobians = [self._jacobian(arg, members) for arg in call.args]
                _add_curvature(total, jacobians, curvature.of(members), weights)

    def _jacobian(self, tree: Tree, members: Any) -> "_Jacobian | None":
        own = None if tree.matrix is None else _Jacobian.of(tree.matrix, tree.size, members)
        if not tree.branches:
            return own
        total = 0.0 if own is None else own.dense()
        for weights, call in tree.branches:
            multipliers = [_chosen(each, members) for each in self.planes[call].multipliers]
            parts = zip((self._jacobian(arg, members) for arg in call.args), multipliers)
            inner = sum(part.along(each.reshape(len(each), call.count, 1, -1))[:, :, 0] for part, each in parts if part)
            total = total + _mixed(weights, inner, members)
        return _Jacobian(np.reshape(total, (-1, self.points.shape[1])), tree.size)

    def gradients(self) -> Array:
        """Of each entry of a root that is no batch."""
        jacobian = self._jacobian(self.root, slice(None))
        return np.zeros((self.root.size, self.points.shape[1])) if jacobian is None else jacobian.dense()[0]

    def _steps(self, move: Array) -> dict[Call, list[Array]]:
        """How each call's arguments change with x, in shape (batch, count, width)."""
        changes: dict[Call, Array] = {}
        steps: dict[Call, list[Array]] = {}

        def change_of(tree: Tree) -> Array:
            start = np.zeros((1, tree.size)) if tree.matrix is None else times(tree.matrix, move[None, :])
            return sum((times(weights, changes[call]) for weights, call in tree.branches), start)

        for call in self.calls:
            steps[call] = [(step := change_of(arg)).reshape(len(step), call.count, -1) for arg in call.args]
            if call in self._inner:
                pairs = zip(self.planes[call].multipliers, steps[call])
                parts = [(u.reshape(len(u), call.count, -1) * step).sum(axis=2) for u, step in pairs]
                changes[call] = sum(parts[1:], parts[0])
        return steps

    def hessian_times(self, curvatures: Curvatures, vector: Array) -> Array:
        steps = self._steps(vector)
        total = np.zeros(vector.size)
        pulls: dict[Call, Array] = {}
        for call in reversed(self.calls):
            turns = curvatures[call].times(steps[call])
            pull = pulls.get(call, np.zeros((1, call.count)))
            for arg, turn, u in zip(call.args, turns, self.planes[call].multipliers):
                force = np.nan_to_num(self.weights[call][:, :, None] * turn) + pull[:, :, None] * u.reshape(
                    len(u), call.count, -1
                )
                force = force.reshape(len(force), -1)
                total += 0.0 if arg.matrix is None else summed_transposed_times(arg.matrix, force)
                for weights, inner in arg.branches:
                    new = transposed_times(weights, force)
                    pulls[inner] = pulls.get(inner, 0.0) + (
                        new if len(self.results[inner]) > 1 else new.sum(axis=0, keepdims=True)
                    )
        return total

    def predicted(self, curvatures: Curvatures, move: Array) -> Guesses:
        """The multipliers of each kink's first argument after the move, to first order."""
        guesses: Guesses = {}
        for call, steps in self._steps(move).items() if self._widths else ():
            if call in self._widths:
                multipliers = self.planes[call].multipliers[0]
                turn = curvatures[call].times(steps)[0]
                guesses[call] = multipliers + turn.reshape(len(turn), *multipliers.shape[1:])
        return guesses


def _chosen(array: Array, members: Any) -> Array:
    return array if len(array) == 1 else array[members]


def _mean_square(matrix: Matrix) -> float:
    return (
        0.0
        if matrix is None
        else float(np.mean((matrix.norms if type(matrix) is Stacked else row_lengths(matrix)) ** 2))
    )


def _mixed(weights: Matrix, rows: Any, members: Any) -> Array:
    """weights @ rows, for rows of shape (batch, count, dim)."""
    if isinstance(weights, float):
        return weights * rows
    if type(weights) is Diagonal:
        return _chosen(np.atleast_2d(weights.entries), members)[:, :, None] * rows
    if type(weights) is np.ndarray:
        return (weights if weights.ndim == 2 else weights[members]) @ rows
    batch, count, dim = rows.shape
    return (weights @ rows.swapaxes(0, 1).reshape(count, -1)).reshape(-1, batch, dim).swapaxes(0, 1)


class _Jacobian:
    """For each member of a batch, `size` rows, one below another. A batch of one stands for all."""

    def __init__(self, rows: Matrix, size: int) -> None:
        self.rows = rows
        self.size = size
        self.batch = rows.shape[0] // size

    @classmethod
    def of(cls, matrix: Matrix, size: int, members: Any) -> "_Jacobian":
        if type(matrix) is Stacked:
            rows = members if type(members) is slice else (size * members[:, None] + np.arange(size)).ravel()
            return cls(matrix.rows if type(members) is slice else matrix.rows[rows], size)
        if type(matrix) is Diagonal and matrix.entries.ndim == 2:
            entries = matrix.entries[members]
            columns = np.tile(np.arange(size), len(entries))
            starts = np.arange(entries.size + 1)
            return cls(sp.csr_array((entries.ravel(), columns, starts), shape=(entries.size, size)), size)
        return cls(matrix, size)

    def dense(self) -> Array:
        return to_dense(self.rows).reshape(self.batch, self.size, -1)

    def along(self, directions: Array) -> Array:
        """From (batch, count, directions, width) to (batch, count, directions, dim)."""
        _, count, each, width = directions.shape
        if type(self.rows) is Diagonal and count == 1:
            return directions * self.rows.entries
        if not sp.issparse(self.rows) or self.batch == 1:
            return directions @ self.dense().reshape(self.batch, count, width, -1)
        shape = (self.batch, count, each, width)
        columns = np.broadcast_to(np.arange(self.rows.shape[0]).reshape(self.batch, count, 1, width), shape).ravel()
        mixing = sp.csr_array(
            (np.broadcast_to(directions, shape).ravel(), columns, np.arange(0, columns.size + 1, width))
        )
        return (mixing @ self.rows).toarray().reshape(*shape[:3], -1)

    def add_gram(self, total: Array, weights: Array) -> None:
        """For weights of shape (batch, size)."""
        flat = weights.sum(axis=0) if self.batch == 1 else np.broadcast_to(weights, (self.batch, self.size)).ravel()
        add_gram(total, self.rows, flat)


def _add_curvature(total: Array, jacobians: list[_Jacobian | None], curvature: Curvature, weights: Array) -> None:
    for jacobian, diagonal in zip(jacobians, curvature.diagonals):
        if jacobian is not None:
            scaled = np.nan_to_num(weights[:, :, None] * diagonal, posinf=0.0)
            jacobian.add_gram(total, scaled.reshape(len(scaled), -1))
    if curvature.strengths is None:
        return
    rows: Any = sum(part.along(direction) for part, direction in zip(jacobians, curvature.directions) if part)
    strengths = np.nan_to_num(weights[:, :, None] * curvature.strengths, posinf=0.0, neginf=0.0)
    strengths = strengths.sum(axis=0) if len(rows) == 1 else np.broadcast_to(strengths, rows.shape[:3])
    rows = rows.reshape(-1, len(total))
    total += (rows.T * strengths.ravel()) @ rows
