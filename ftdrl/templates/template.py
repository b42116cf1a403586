"""`Template`, and the expressions that it gives."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.lin_ops.lin_utils import get_id

from ftdrl.atoms.rules import TreeReader, reads
from ftdrl.atoms.tree import Tree
from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.expressions.snapshot import Frozen, snapshot
from ftdrl.geometry import Geometry
from ftdrl.losses.loss import Loss
from ftdrl.losses.reader import read_loss
from ftdrl.numerics.wide import Point
from ftdrl.templates.compiled import NOT_COMPILED, CompiledLoss
from ftdrl.templates.forms import Form, FormReader, Unusual, evaluated
from ftdrl.templates.values import Place, as_constant, row_of
from ftdrl.templates.vectorised import vectorised

# A template keeps what it has compiled for so many geometries.
_KEPT_GEOMETRIES = 8

Compiled = TypeVar("Compiled")


class Template:
    """An expression in Parameters that is read once. Calling it gives the expression with those values in it.

    That goes wherever an expression goes, and holds its own copy of the values. The Parameters' own values are never
    used or changed.

    Args:
        expression: any cvxpy expression.
        parameters: all of its Parameters, in the order in which their values will be given. A vector's value may be an
            array, a sparse row, or a dict from index to value.

    >>> w, a, y = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    >>> score, loss = ftdrl.Template(a @ w, [a]), ftdrl.Template(cp.square(a @ w - y), [a, y])
    >>> learner = ftdrl.FTDRL(ftdrl.Euclidean(w), eta=100, rho=1e-9)
    >>> step = learner.update([loss([1, 0], 3), loss({1: 2.0}, -1)])
    >>> round(float(learner.value(score([1, 2]))), 1)
    2.0
    """

    def __init__(self, expression: cp.Expression, parameters: Sequence[cp.Parameter]) -> None:
        if not isinstance(expression, cp.Expression):
            raise FtdrlError(f"A Template takes a cvxpy expression, not {type(expression).__name__}.")
        self.parameters = _listed(parameters, expression)
        self.expression = snapshot(expression, value_of=None)
        self._places = [Place(parameter, number) for number, parameter in enumerate(self.parameters, start=1)]
        self._losses: dict[Geometry, CompiledLoss | None] = {}
        self._forms: dict[Geometry, Form | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Template, (self.expression, self.parameters)

    def __call__(self, *values: Any) -> "Binding":
        if len(values) != len(self._places):
            raise self._wrong_count(len(values))
        return Binding(self, list(map(Place.checked, self._places, values)))

    def over(self, *columns: Any) -> "Bindings":
        """One loss for each row, for `run`, a `Problem` or one `update`. Each column has a Parameter's values.

        A column is an array or a sparse matrix with a row for each loss, or a list of values.
        """
        if len(columns) != len(self._places) or not columns:
            raise self._wrong_count(len(columns))
        if self.expression.size != 1:
            raise InvalidLoss(f"over gives one loss for each row, but the template has shape {self.expression.shape}.")
        tables = [place.column(column) for place, column in zip(self._places, columns)]
        lengths = [table.shape[0] for table in tables]
        if len(set(lengths)) > 1:
            raise InvalidLoss(f"The columns must have one row for each loss, but their lengths are {lengths}.")
        return Bindings(self, tables)

    def _wrong_count(self, count: int) -> InvalidLoss:
        names = ", ".join(parameter.name() for parameter in self.parameters)
        return InvalidLoss(f"The template has {len(self.parameters)} Parameters ({names}), and was given {count}.")

    def _compiled_loss(self, geometry: Geometry) -> CompiledLoss | None:
        return _kept(self._losses, geometry, lambda: CompiledLoss(self.expression, self.parameters, geometry))

    def _compiled_form(self, geometry: Geometry) -> Form | None:
        def read() -> Form:
            if self.expression.shape:
                raise Unusual
            return FormReader(self.parameters, geometry.reader()).form(self.expression)

        return _kept(self._forms, geometry, read)

    def __repr__(self) -> str:
        return f"Template({self.expression}, [{', '.join(parameter.name() for parameter in self.parameters)}])"


class _Deferred(Frozen, Wrap):
    """A cvxpy expression that is written out only if something looks inside it."""

    _label = None
    template: Template

    @cached_property
    def id(self) -> int:
        return get_id()

    def variables(self) -> list[cp.Variable]:
        return self.template.expression.variables()

    def parameters(self) -> list[cp.Parameter]:
        return []

    def copy(self, args: Any = None, id_objects: Any = None) -> cp.Expression:
        return (id_objects or {}).get(id(self), self if args is None else args[0])

    def name(self) -> str:
        return self.args[0].name()


class Binding(_Deferred):
    """A template with a value for each Parameter."""

    def __init__(self, template: Template, values: list[Any]) -> None:
        self.template = template
        self.values = values

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.template.expression.shape

    @cached_property
    def args(self) -> list[cp.Expression]:
        return [self.written_out()]

    def written_out(self) -> cp.Expression:
        template = self.template
        values = {id(parameter): value for parameter, value in zip(template.parameters, self.values)}
        return snapshot(template.expression, value_of=lambda each: as_constant(values[id(each)], each.shape))

    def loss_on(self, geometry: Geometry) -> Loss:
        template = self.template
        compiled = template._losses.get(geometry) or template._compiled_loss(geometry)
        if compiled is not None:
            try:
                return compiled.bound_to(self.values)
            except NOT_COMPILED:
                pass  # Reading it as it is written gives the loss, or says what is wrong.
        return read_loss(self.written_out(), geometry)

    def affine_value(self, geometry: Geometry, x: Point) -> float | None:
        """Return its value if it is an affine function of one score, and otherwise None."""
        template = self.template
        form = template._forms.get(geometry) or template._compiled_form(geometry)
        if form is None or form.score is None:
            return None
        values = self.values
        score = form.score.at(x, values)
        if form.scale == 1 and form.shift == 0:
            return np.float64(score)
        try:
            return np.float64(evaluated(form.scale, values) * score + evaluated(form.shift, values))
        except ArithmeticError:
            return None


class Bindings(_Deferred):
    """A template with many rows of values. It is a sequence of losses, and also the vector of them."""

    def __init__(self, template: Template, tables: list[Any]) -> None:
        self.template = template
        self.tables = tables
        self._shape = (tables[0].shape[0],)

    @cached_property
    def as_vector(self) -> cp.Expression | None:
        """The vector with whole columns in it, which is quick to read. It is None if the atoms do not allow one."""
        try:
            return vectorised(self.template.expression, self.template.parameters, self.tables) if len(self) else None
        except (Unusual, RecursionError):
            return None

    @cached_property
    def args(self) -> list[cp.Expression]:
        vector = self.as_vector
        return [cp.hstack([cp.vec(loss, order="C") for loss in self]) if vector is None else vector]

    def __len__(self) -> int:
        return self._shape[0]

    def __iter__(self) -> Iterator[Binding]:
        return map(self.row, range(len(self)))

    def __getitem__(self, key: Any) -> cp.Expression:
        if isinstance(key, int | np.integer):
            return self.row(range(len(self))[key])
        if isinstance(key, slice):
            return Bindings(self.template, [table[key] for table in self.tables])
        return super().__getitem__(key)

    def row(self, t: int) -> Binding:
        return Binding(self.template, [row_of(table, t) for table in self.tables])


@reads(Binding, Bindings, linear=True)
def _written_out(node: cp.Expression, reader: TreeReader) -> Tree:
    return reader.read(node.args[0])


def _listed(parameters: Any, expression: cp.Expression) -> tuple[cp.Parameter, ...]:
    listed = tuple(parameters) if isinstance(parameters, list | tuple) else (parameters,)
    for each in listed:
        if not isinstance(each, cp.Parameter):
            raise FtdrlError(f"parameters must be a list of cvxpy Parameters, not of {type(each).__name__}.")
        if each.is_complex():
            raise FtdrlError(f"The Parameter {each.name()} is complex; only real losses are supported.")
    known = set(map(id, listed))
    if len(known) < len(listed):
        raise FtdrlError("parameters lists the same Parameter twice.")
    for each in expression.parameters():
        if id(each) not in known:
            raise FtdrlError(
                f"The expression has the Parameter {each.name()}, which is not in parameters; "
                "list it, or write a number in its place."
            )
    return listed


def _kept(cache: dict[Geometry, Compiled | None], geometry: Geometry, make: Callable[[], Compiled]) -> Compiled | None:
    if geometry in cache:
        return cache[geometry]
    try:
        with np.errstate(all="ignore"):
            compiled = make()
    except NOT_COMPILED:
        compiled = None
    if len(cache) >= _KEPT_GEOMETRIES:
        cache.clear()
    cache[geometry] = compiled
    return compiled
