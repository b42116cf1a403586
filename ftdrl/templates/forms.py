"""Reads the affine parts of a template: scale * score + shift, where the scale and the shift depend on its scalars."""

import operator
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.index import index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ftdrl.expressions.reader import Reader
from ftdrl.numerics.arrays import DENSE_WIDTH, Array, dot, nonzero_entries, to_dense
from ftdrl.numerics.wide import Point, SparseRow

Values: TypeAlias = Sequence[Any]
# A number, or a function that works it out from a template's values.
Coefficient: TypeAlias = float | Callable[[Values], float]
# These leave a single number as it is.
PASSING = (Sum, Promote, cp.reshape, cp.transpose, cp.conj)
# A row with entries in less than this share of many columns is held sparsely.
_SPARSE_SHARE = 1 / 4


class Unusual(Exception):
    """The template is not of the form that is looked for, so each binding must be read as it is written."""


def evaluated(coefficient: Coefficient, values: Values) -> float:
    return coefficient if isinstance(coefficient, float) else coefficient(values)


def _combined(operation: Callable[[float, float], float], first: Coefficient, second: Coefficient) -> Coefficient:
    if isinstance(first, float):
        if isinstance(second, float):
            return operation(first, second)
        return lambda values: operation(first, second(values))
    if isinstance(second, float):
        return lambda values: operation(first(values), second)
    return lambda values: operation(first(values), second(values))


def times(first: Coefficient, second: Coefficient) -> Coefficient:
    if first == 1 or second == 1:
        return second if first == 1 else first
    return _combined(operator.mul, first, second)


def plus(first: Coefficient, second: Coefficient) -> Coefficient:
    if first == 0 or second == 0:
        return second if first == 0 else first
    return _combined(operator.add, first, second)


class Block(NamedTuple):
    """The product of the template's value number `place` with x[start:stop], times `factor`."""

    place: int
    start: int
    stop: int
    factor: float


class Score:
    """row'x, where the row has some blocks of values and some `fixed` entries. Its first factor or entry is 1."""

    def __init__(self, blocks: tuple[Block, ...], fixed: dict[int, float], dim: int) -> None:
        self.blocks = blocks
        self.fixed = fixed
        self.dim = dim
        self._fixed_row = SparseRow(np.array(list(fixed), dtype=np.int64), np.array(list(fixed.values()), dtype=float))
        covered = len(fixed) + sum(block.stop - block.start for block in blocks)
        self._is_always_sparse = dim > DENSE_WIDTH and covered < _SPARSE_SHARE * dim
        self._is_one_value = len(blocks) == 1 and not fixed and covered == dim

    def is_same_as(self, other: "Score") -> bool:
        return self.blocks == other.blocks and self.fixed == other.fixed

    def at(self, x: Point, values: Values) -> float:
        if type(x) is not np.ndarray:
            entries, columns = self._sparse_row(values)
            return dot(entries, x.take(columns))
        total = 0.0
        for place, start, stop, factor in self.blocks:
            value = values[place]
            own = x[start:stop]
            total += factor * (
                dot(value.entries, own.take(value.columns)) if type(value) is SparseRow else dot(value, own)
            )
        for column, entry in self.fixed.items():
            total += entry * x.item(column)
        return total

    def row(self, values: Values) -> tuple[Array, Array | None]:
        """Return its entries and, if it is sparse, their columns."""
        if self._is_one_value:
            value = values[self.blocks[0].place]
            return (value.entries, value.columns) if type(value) is SparseRow else (value, None)
        is_sparse = self._is_always_sparse
        for block in self.blocks:
            is_sparse = is_sparse or type(values[block.place]) is SparseRow
        if is_sparse:
            return self._sparse_row(values)
        row = self._dense_fixed_row.copy()
        for place, start, stop, factor in self.blocks:
            row[start:stop] = values[place] if factor == 1 else factor * values[place]
        return row, None

    @cached_property
    def _dense_fixed_row(self) -> Array:
        return self._fixed_row.dense(self.dim)

    def _sparse_row(self, values: Values) -> tuple[Array, Array]:
        columns = []
        entries = []
        for place, start, stop, factor in self.blocks:
            value = values[place]
            own_columns, own = value if type(value) is SparseRow else (np.arange(stop - start), value)
            columns.append(own_columns + start if start else own_columns)
            entries.append(own if factor == 1 else factor * own)
        columns.append(self._fixed_row.columns)
        entries.append(self._fixed_row.entries)
        return np.concatenate(entries), np.concatenate(columns)


class Form(NamedTuple):
    """scale * score + shift. Without a score it does not depend on x."""

    score: Score | None
    scale: Coefficient
    shift: Coefficient

    def times(self, factor: Coefficient) -> "Form":
        return Form(self.score, *(0.0 if each == 0 else times(factor, each) for each in self[1:]))


class FormReader:
    """Its methods raise `Unusual` for any node that is not a single number of the kind asked for."""

    def __init__(self, parameters: Sequence[cp.Parameter], reader: Reader) -> None:
        self.reader = reader
        self._places = {id(parameter): place for place, parameter in enumerate(parameters)}

    def number(self, node: cp.Expression) -> Coefficient:
        """Read a node without x."""
        form = self.form(node)
        if form.score is not None:
            raise Unusual
        return form.shift

    def reciprocal(self, node: cp.Expression) -> Coefficient:
        return _combined(operator.truediv, 1.0, self.number(node))

    def factors(self, product: cp.Expression) -> tuple[Coefficient, cp.Expression]:
        """Return the factor of a product or quotient that does not depend on x, and the other."""
        first, second = product.args
        if type(product) is DivExpression:
            return self.reciprocal(second), first
        return (self.number(second), first) if first.variables() else (self.number(first), second)

    def form(self, node: cp.Expression) -> Form:
        kind = type(node)
        if node.size != 1:
            raise Unusual
        if not node.parameters():
            return self._fixed_form(node)
        if id(node) in self._places and not node.shape:
            return Form(None, 0.0, operator.itemgetter(self._places[id(node)]))
        if (block := self._block(node)) is not None:
            return self._normalised([block], {}, 0.0)
        if kind is AddExpression:
            return self.summed([self.form(arg) for arg in node.args])
        if kind is NegExpression:
            return self.form(node.args[0]).times(-1.0)
        if kind in (multiply, MulExpression, DivExpression):
            factor, other = self.factors(node)
            return self.form(other).times(factor)
        if kind in PASSING:
            return self.form(node.args[0])
        if isinstance(node, Elementwise) and not node.variables():
            return Form(None, 0.0, self._function_of_numbers(node))
        raise Unusual

    def summed(self, forms: list[Form]) -> Form:
        shift: Coefficient = 0.0
        for form in forms:
            shift = plus(shift, form.shift)
        scored = [(form.score, form.scale) for form in forms if form.score is not None]
        if not scored:
            return Form(None, 0.0, shift)
        if len(scored) == 1:
            return Form(*scored[0], shift)
        blocks = []
        fixed: dict[int, float] = {}
        for score, scale in scored:
            # Terms that share a column could cancel.
            if not isinstance(scale, float) or fixed.keys() & score.fixed.keys():
                raise Unusual
            blocks += [block._replace(factor=scale * block.factor) for block in score.blocks]
            fixed |= {column: scale * entry for column, entry in score.fixed.items()}
        return self._normalised(blocks, fixed, shift)

    def _fixed_form(self, node: cp.Expression) -> Form:
        if (value := self.reader.constant(node)) is not None:
            return Form(None, 0.0, float(np.asarray(to_dense(value)).item()))
        if not node.is_affine() or (tree := self.reader.read(node)).branches or tree.matrix is None:
            raise Unusual
        _, columns, entries = nonzero_entries(tree.matrix)
        return self._normalised([], dict(zip(columns.tolist(), entries.tolist())), tree.offsets.item())

    def _normalised(self, blocks: list[Block], fixed: dict[int, float], shift: Coefficient) -> Form:
        blocks = sorted(blocks)
        fixed = dict(sorted(fixed.items()))
        spans = sorted([*((block.start, block.stop) for block in blocks), *((column, column + 1) for column in fixed)])
        overlaps = any(later[0] < earlier[1] for earlier, later in zip(spans, spans[1:]))  # noqa: RUF007
        factors = [*(block.factor for block in blocks), *fixed.values()]
        if overlaps or not factors or not all(1e-50 < abs(factor) < 1e50 for factor in factors):
            raise Unusual
        first = factors[0]
        blocks = [block._replace(factor=block.factor / first) for block in blocks]
        fixed = {column: entry / first for column, entry in fixed.items()}
        return Form(Score(tuple(blocks), fixed, self.reader.dim), first, shift)

    def _block(self, node: cp.Expression) -> Block | None:
        """Read the product of a vector Parameter with a variable, or with a run of its entries."""
        if (pair := inner_product(node, lambda arg: id(arg) in self._places)) is None:
            return None
        parameter, other = pair
        offset = 0
        variable = other
        if type(other) is index and other.args[0].ndim == 1 and len(other.key) == 1 and other.key[0].step == 1:
            offset = int(other.key[0].start)
            variable = other.args[0]
        start = self.reader.start_of(variable)
        if start is None:
            raise Unusual
        return Block(self._places[id(parameter)], start + offset, start + offset + other.size, 1.0)

    def _function_of_numbers(self, node: cp.Expression) -> Coefficient:
        if any(isinstance(setting, cp.Expression) and setting.parameters() for setting in vars(node).values()):
            raise Unusual
        arguments = [self.number(arg) for arg in node.args]

        def function(values: Values) -> float:
            with np.errstate(all="ignore"):
                return float(np.asarray(node.numeric([np.array(evaluated(each, values)) for each in arguments])).item())

        return function


def inner_product(node: cp.Expression, is_data: Callable[[Any], bool]) -> tuple[cp.Expression, cp.Expression] | None:
    """If the node is the inner product of a vector of data with another vector, return those two."""
    if type(node) is Sum and type(node.args[0]) is multiply:
        node = node.args[0]
    elif type(node) is not MulExpression:
        return None
    for data, other in (node.args, node.args[::-1]):
        data = data.args[0] if type(data) is cp.conj else data
        if is_data(data) and data.ndim == 1 and data.shape == other.shape:
            return data, other
    return None
