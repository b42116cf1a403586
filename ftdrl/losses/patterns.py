"""Identities that turn a call into rows or a multiple of psi. Each adds its terms and says so, or adds nothing."""

from collections.abc import Callable

import numpy as np

from ftdrl.atoms.base import ScalarFunction
from ftdrl.atoms.exponentials import LOGISTIC, LogSumExp
from ftdrl.atoms.kinks import ABSOLUTE, Maximum
from ftdrl.atoms.logarithms import NegativeEntropy, RelativeEntropy
from ftdrl.atoms.norms import Norm
from ftdrl.atoms.quadratics import SQUARE, QuadraticForm, Square, SumOfSquares, squared
from ftdrl.atoms.tree import Call, Tree
from ftdrl.geometry.potentials import Entropy, HalfSquaredNorm
from ftdrl.losses.terms import Terms, Weight, uniform, weighted_calls
from ftdrl.numerics.arrays import Diagonal, norm, stored_entries


def add_call(call: Call, weight: Weight, terms: Terms) -> bool:
    pattern = _PATTERNS.get(type(call.atom))
    if pattern is not None:
        return pattern(call, weight, terms)
    return isinstance(call.atom, ScalarFunction) and terms.add_rows(call.atom, call.args[0], weight)


def _multiple_of_x(tree: Tree) -> float | None:
    matrix = tree.matrix
    if matrix is None or tree.size != matrix.shape[1] or tree.branches or tree.has_offset:
        return None
    if type(matrix) is Diagonal:
        return uniform(matrix.entries)
    diagonal = matrix.diagonal()
    return uniform(diagonal) if np.count_nonzero(diagonal) == np.count_nonzero(stored_entries(matrix)) else None


def _add_norm_psi(tree: Tree, order: float, weight: Weight, terms: Terms) -> bool:
    """weight * |c x|^2 is a multiple of psi when the norm is the geometry's."""
    psi = terms.geometry.potential
    if tree.size != terms.geometry.dim or not isinstance(psi, HalfSquaredNorm) or psi.order != order:
        return False
    multiple = _multiple_of_x(tree)
    each = None if multiple is None else uniform(weight)
    if multiple is None or each is None or each < 0:
        return False
    terms.psi_weight += 2 * each * multiple * multiple
    return True


def _square(call: Call, weight: Weight, terms: Terms) -> bool:
    base = call.args[0]
    if not base.branches:
        return _add_norm_psi(base, 2.0, weight, terms) or terms.add_rows(SQUARE, base, weight)
    if base.size != 1 or (only := base.only_call) is None or type(only[1].atom) is not Norm:
        return False
    return _add_norm_psi(only[1].args[0], only[1].atom.order, weight * only[0] ** 2, terms)


def _sum_of_squares(call: Call, weight: Weight, terms: Terms) -> bool:
    each = weight if isinstance(weight, float) else np.repeat(weight, call.shapes[0][0])
    (inner,) = weighted_calls(squared(call.args[0]), each)
    return add_call(*inner, terms)


def _quadratic_form(call: Call, weight: Weight, terms: Terms) -> bool:
    assert isinstance(call.atom, QuadraticForm)
    base = call.args[0]
    weight = float(np.sum(weight))
    if base.branches or not terms.add_rows(SQUARE, base.after(call.atom.factor), weight):
        return False
    entries = stored_entries(base.matrix)
    error = 2 * weight * call.atom.factor_error
    stretch = np.abs(entries).max() ** 2 if type(base.matrix) is Diagonal else entries.dot(entries)
    terms.distortion = terms.distortion.plus(error * float(stretch), error * float(base.offsets @ base.offsets))
    return True


def _far_apart(first: Tree, second: Tree) -> bool:
    """Whether one would be lost in rounding when they are added. Zero loses nothing."""
    if first.is_zero or second.is_zero:
        return False
    small, large = sorted(
        norm(side.offsets) + (0.0 if side.is_constant else norm(stored_entries(side.matrix)))
        for side in (first, second)
    )
    return 0 < 1e10 * small < large


def _maximum(call: Call, weight: Weight, terms: Terms) -> bool:
    """max(a, b) = (a + b)/2 + |a - b|/2."""
    if len(call.args) != 2 or not call.is_of_affine or _far_apart(*call.args):
        return False
    (first, second) = call.args
    least = terms.least + terms.constant
    if not terms.add_rows(ABSOLUTE, first.plus(-second), weight / 2):
        return False
    terms.add_linear(first.plus(second), weight / 2)
    for side in call.args:
        if side.matrix is None:  # The two halves are never below a constant side, though one of them is linear.
            terms.least = least + float((weight * side.offsets).sum()) - terms.constant
    return True


def _log_sum_exp(call: Call, weight: Weight, terms: Terms) -> bool:
    """log_sum_exp([a, b]) = a + logistic(b - a)."""
    pairs = call.args[0]
    if call.shapes != ((2,),) or pairs.branches:
        return False
    first, second = (_without_zero_matrix(pairs.take(np.arange(side, pairs.size, 2))) for side in (0, 1))
    base, other = (second, first) if second.is_constant else (first, second)
    if not terms.add_rows(LOGISTIC, other.plus(-base), weight):
        return False
    terms.add_linear(base, weight)
    return True


def _without_zero_matrix(tree: Tree) -> Tree:
    return tree if stored_entries(tree.matrix).any() else tree._replace(matrix=None)


def _entropy(call: Call, weight: Weight, terms: Terms) -> bool:
    """weight * sum x ln x."""
    psi = terms.geometry.potential
    each = uniform(weight)
    if not isinstance(psi, Entropy) or each is None or each < 0 or _multiple_of_x(call.args[0]) != 1:
        return False
    terms.psi_weight += each
    terms.constant -= each * psi.log_dim
    return True


def _relative_entropy(call: Call, weight: Weight, terms: Terms) -> bool:
    assert isinstance(call.atom, RelativeEntropy)
    prior = call.args[1]
    centred = float(call.atom.centred)
    if not (prior.is_constant and np.all(prior.offsets > 0) and _entropy(call, weight, terms)):
        return False
    terms.add_linear(Tree(prior.size, Diagonal(-np.log(prior.offsets) - centred), centred * prior.offsets), weight)
    return True


_PATTERNS: dict[type, Callable[[Call, Weight, Terms], bool]] = {
    Square: _square,
    SumOfSquares: _sum_of_squares,
    QuadraticForm: _quadratic_form,
    Maximum: _maximum,
    LogSumExp: _log_sum_exp,
    NegativeEntropy: _entropy,
    RelativeEntropy: _relative_entropy,
}
