"""Compiles a template that is a sum of functions of one score, and of terms without its Parameters.

Each nonlinear term is read once by the usual reader, with a variable in place of each affine argument. A binding then
only works out those arguments' scales and shifts. Where its numbers are out of the ordinary, as a negative weight is,
it is read as written, so that it gets the same answer or the same error as any other expression.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom

from ftdrl.atoms.base import ScalarFunction
from ftdrl.atoms.kinks import ABSOLUTE
from ftdrl.exceptions import FtdrlError
from ftdrl.expressions.snapshot import snapshot
from ftdrl.geometry import Geometry
from ftdrl.losses.loss import Loss
from ftdrl.losses.reader import read_loss
from ftdrl.losses.scalar import LINEAR
from ftdrl.losses.score import Link, ScoreLoss
from ftdrl.numerics.arrays import norm, to_dense
from ftdrl.templates.forms import PASSING, Coefficient, Form, FormReader, Score, Unusual, Values, evaluated, plus, times

# Products of a few numbers below this cannot overflow.
_ORDINARY = 1e50
# Links are kept for so many different scalars, which covers the labels of a classifier.
_KEPT_LINKS = 16
# These mean that the template, or one binding of it, must be read as it is written.
NOT_COMPILED = (Unusual, FtdrlError, ArithmeticError, RecursionError)


class _Piece(NamedTuple):
    """weight * kind(scale * score + shift)."""

    kind: ScalarFunction
    scale: Coefficient
    shift: Coefficient
    weight: Coefficient


class CompiledLoss:
    """A template's loss on one geometry. Making it raises one of `NOT_COMPILED` if the loss has another form."""

    def __init__(self, expression: cp.Expression, parameters: Sequence[cp.Parameter], geometry: Geometry) -> None:
        self._geometry = geometry
        self._forms = FormReader(parameters, geometry.reader())
        self._scalar_places = [place for place, parameter in enumerate(parameters) if not parameter.shape]
        self._links: dict[tuple[float, ...], tuple[Link, float]] = {}
        self._score: Score | None = None
        self._pieces: list[_Piece] = []
        self._slopes: list[Coefficient] = []
        self._constants: list[Coefficient] = []
        self._leasts: list[Coefficient] = []
        self._psi_weights: list[Coefficient] = []
        # These are the weights of terms that are convex, and of those that must not lose their domain.
        self._not_negative: list[Coefficient] = []
        self._positive: list[Coefficient] = []
        self._fixed: list[tuple[Loss, Coefficient]] = []
        self._add(expression, 1.0)
        if self._score is None:
            raise Unusual
        self._kinds: tuple[ScalarFunction, ...] = tuple(piece.kind for piece in self._pieces)
        self._has_domain: bool = any(kind.restricted for kind in self._kinds)

    def bound_to(self, values: Values) -> Loss:
        """It raises one of `NOT_COMPILED` if these values are out of the ordinary."""
        scalars = tuple([values[place] for place in self._scalar_places])
        known = self._links.get(scalars)
        if known is None:
            known = self._link(values)
            if len(self._links) < _KEPT_LINKS:
                self._links[scalars] = known
        row, columns = self._score.row(values)  # type: ignore[union-attr]
        length = norm(row)
        if not length < _ORDINARY:
            raise Unusual
        loss: Loss = ScoreLoss(row, columns, length, *known, self._geometry)
        if self._has_domain or self._fixed:
            # Deriving the constants checks that some point of X is in the domain.
            written_out = loss.written_out(with_constants=True)  # type: ignore[attr-defined]
            for fixed, weight in self._fixed:
                loss = written_out = written_out.plus(fixed, evaluated(weight, values))
        return loss

    def _link(self, values: Values) -> tuple[Link, float]:
        """Return the link, and the multiple of psi."""

        def each_of(coefficients: Sequence[Coefficient]) -> list[float]:
            return [each if isinstance(each, float) else each(values) for each in coefficients]

        pieces = [each_of(piece[1:]) for piece in self._pieces]
        slopes = each_of(self._slopes)
        constants = each_of(self._constants)
        weights = each_of(self._not_negative)
        positive = each_of(self._positive)
        size = sum(map(abs, sum(pieces, slopes + constants + weights + positive)))
        if not size < _ORDINARY or min(weights, default=0.0) < 0 or min(positive, default=1.0) < 1 / _ORDINARY:
            raise Unusual
        if len(pieces) > 1:
            self._merge_kinks(pieces)
        least = sum(each_of(self._leasts))
        link = Link(
            self._kinds,
            tuple(map(tuple, pieces)),  # type: ignore[arg-type]
            math.fsum(slopes),
            sum(map(abs, slopes)),
            math.fsum(constants),
            least if least > -math.inf else -math.inf,
        )
        return link, sum(each_of(self._psi_weights))

    def _merge_kinks(self, pieces: list[list[float]]) -> None:
        """pos(r) and pos(-r), the two halves of a quantile loss, share one kink."""
        kinks = [piece for kind, piece in zip(self._kinds, pieces) if kind is ABSOLUTE]
        for earlier, later in zip(kinks, kinks[1:]):  # noqa: RUF007
            if later[:2] in (earlier[:2], [-earlier[0], -earlier[1]]):
                later[2] += earlier[2]
                earlier[2] = 0.0

    def _add(self, node: cp.Expression, weight: Coefficient) -> None:
        kind = type(node)
        if node.size != 1:
            raise Unusual
        if (form := self._form_of(node)) is not None:
            self._add_affine(form.times(weight))
        elif not node.parameters():
            self._add_fixed(node, weight)
        elif kind is AddExpression:
            forms = [self._form_of(arg) for arg in node.args]
            self._add_affine(self._forms.summed([form for form in forms if form is not None]).times(weight))
            for arg in (arg for arg, form in zip(node.args, forms) if form is None):
                self._add(arg, weight)
        elif kind is NegExpression:
            self._add(node.args[0], times(-1.0, weight))
        elif kind in (multiply, MulExpression, DivExpression):
            factor, other = self._forms.factors(node)
            self._add(other, times(weight, factor))
        elif kind in PASSING:
            self._add(node.args[0], weight)
        else:
            self._add_nonlinear(node, weight)

    def _form_of(self, node: cp.Expression) -> Form | None:
        try:
            return self._forms.form(node)
        except Unusual:
            return None

    def _use_score_of(self, form: Form) -> None:
        if form.score is not None and self._score is not None and not form.score.is_same_as(self._score):
            raise Unusual
        self._score = self._score or form.score

    def _add_affine(self, form: Form) -> None:
        self._add_linear_part(form)
        self._leasts.append(form.shift if form.score is None else -math.inf)

    def _add_linear_part(self, form: Form) -> None:
        self._use_score_of(form)
        if form.score is not None:
            self._slopes.append(form.scale)
        if form.shift != 0:
            self._constants.append(form.shift)

    def _add_fixed(self, node: cp.Expression, weight: Coefficient) -> None:
        loss, weight = _read_convex(node, weight, self._geometry)
        self._positive.append(weight)
        if loss.terms or loss.formula is not None or any(loss.distortion):
            self._fixed.append((loss, weight))
        else:
            self._psi_weights.append(times(weight, loss.psi_weight))
            self._constants.append(times(weight, loss.constant))
            self._leasts.append(times(weight, loss.least))

    def _add_nonlinear(self, node: cp.Expression, weight: Coefficient) -> None:
        arguments = {id(argument): (argument, form) for argument, form in self._arguments(node)}
        stand_ins = {key: cp.Variable(argument.shape) for key, (argument, _) in arguments.items()}
        skeleton = snapshot(node, stand_ins, value_of=None)
        if skeleton.parameters():
            raise Unusual
        # With a spare variable, no square of an argument is taken for psi.
        loss, weight = _read_convex(skeleton, weight, Geometry.unconstrained([*stand_ins.values(), cp.Variable()]))
        if loss.formula is not None or any(loss.distortion):
            raise Unusual
        forms = [form for _, form in arguments.values()]
        for form in forms:
            self._use_score_of(form)

        self._not_negative.append(weight)
        self._constants.append(times(weight, loss.constant))
        self._leasts.append(times(weight, loss.least))
        for rows in loss.terms:
            for row, offset, own in zip(to_dense(rows.matrix).tolist(), rows.offset.tolist(), rows.weights.tolist()):
                self._add_row(
                    rows.kind, [form.times(each) for form, each in zip(forms, row) if each], offset, own, weight
                )

    def _add_row(self, kind: ScalarFunction, parts: list[Form], offset: float, own: float, weight: Coefficient) -> None:
        """Add own * weight * kind(the sum of the parts + offset)."""
        weight = times(own, weight)
        if kind is LINEAR:
            for part in parts:
                self._add_linear_part(part.times(weight))
            return
        scale: Coefficient = 0.0
        shift: Coefficient = offset
        for part in parts:
            scale = plus(scale, part.scale)
            shift = plus(shift, part.shift)
        self._pieces.append(_Piece(kind, scale, shift, weight))
        if kind.restricted:
            self._positive.append(weight)

    def _arguments(self, node: cp.Expression) -> Iterator[tuple[cp.Expression, Form]]:
        """Yield the largest affine subexpressions that are not constants."""
        if not isinstance(node, Atom):
            raise Unusual
        for arg in node.args:
            if not (arg.variables() or arg.parameters()):
                continue
            form = self._form_of(arg)
            yield from self._arguments(arg) if form is None else [(arg, form)]


def _read_convex(node: cp.Expression, weight: Coefficient, geometry: Geometry) -> tuple[Loss, Coefficient]:
    """Read whichever of the node and its negative is convex. Return it with the weight that it then has."""
    if weight < 0 if isinstance(weight, float) else not node.is_convex():
        return read_loss(-node, geometry), times(-1.0, weight)
    return read_loss(node, geometry), weight
