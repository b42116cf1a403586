"""Terms that have one tree and differ only in their numbers, held as one formula with a batch axis."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.tree import Branch, Call, Tree
from ftdrl.expressions.formula import Formula
from ftdrl.history.expansions import Chunk, SoftmaxChunk
from ftdrl.history.parts import Added, Faded, GrowingPart
from ftdrl.history.sums import RunningSum
from ftdrl.losses.loss import Loss
from ftdrl.numerics.arrays import Array, Diagonal, Matrix, to_dense
from ftdrl.numerics.batches import Stacked, row_lengths
from ftdrl.numerics.growing import Growing, growing
from ftdrl.numerics.minorant import Minorant
from ftdrl.storage.fingerprint import fingerprint
from ftdrl.support.limits import LEAST_WEIGHT

# Only so many of a group's first members are looked for when a term comes again.
_MAX_RECURRING = 10_000
_DIGEST_BYTES = 16


class Term(NamedTuple):
    """One call under a loss's root, with its largest weight taken out as `multiple`.

    `numbers` are its matrices, offsets and weights in a fixed order. Terms of one `layout` differ only in those.
    """

    formula: Formula
    multiple: float
    layout: Hashable
    numbers: list[Any]
    digest: bytes


def terms_of(formula: Formula) -> Iterator[Term]:
    for branch in formula.root.branches:
        weights = to_dense(branch.matrix)
        multiple = float(weights.max()) or 1.0
        yield _term(Formula(Tree(1, None, 0.0, (Branch(weights / multiple, branch.call),)), formula.dim), multiple)


def _term(formula: Formula, multiple: float) -> Term:
    places = {call: number for number, call in enumerate(formula.calls)}
    layout: list[Any] = [(call.atom.identity, call.shapes) for call in formula.calls]
    numbers: list[Any] = []
    for tree in formula.trees:
        layout += [tree.size, type(tree.matrix)]
        numbers += [tree.matrix, tree.offsets]
        for weights, call in tree.branches:
            # Sparse weights have no batch axis. They come from the shapes, so they seldom differ.
            layout += [places[call], fingerprint(weights) if sp.issparse(weights) else type(weights)]
            numbers.append(weights)
    # With their lengths, or 0.5 then 12.0 would read as 0.51 then 2.0.
    content = b"".join(len(piece).to_bytes(8) + piece for piece in map(_content, numbers))
    return Term(formula, multiple, tuple(layout), numbers, hashlib.blake2b(content).digest()[:_DIGEST_BYTES])


def _content(numbers: Any) -> bytes:
    if type(numbers) is np.ndarray:
        return numbers.tobytes()
    if numbers is None or isinstance(numbers, float):
        return repr(numbers).encode()
    if type(numbers) is Diagonal:
        return numbers.entries.tobytes()
    return numbers.data.tobytes() + np.concatenate([numbers.indptr, numbers.indices]).astype(np.int64).tobytes()


class _Column(NamedTuple):
    """One place in the trees. It stays `shared` until a term differs there, and is then stacked, with its row norms."""

    shared: Any
    stack: Any = None
    norms: Growing | None = None

    def plus(self, new: Any, count: int, multiplies_x: bool) -> "_Column":
        if self.stack is not None:
            norms = self.norms and self.norms.plus(row_lengths(new)[None, :])
            return _Column(self.shared, self.stack.plus(_as_member(new, norms is not None)), norms)
        if new is self.shared or _content(new) == _content(self.shared):
            return self
        flat = multiplies_x and type(new) is not Diagonal
        member = _as_member(self.shared, flat)
        stack = sp.vstack([member] * count, format="csr") if sp.issparse(member) else np.concatenate([member] * count)
        norms = Growing(np.tile(row_lengths(self.shared), (count, 1))) if flat else None
        return _Column(self.shared, growing(stack), norms).plus(new, count, multiplies_x)

    @classmethod
    def stacked(cls, shared: Any, stack: Any, count: int, multiplies_x: bool) -> "_Column":
        if stack is None:
            return cls(shared)
        flat = multiplies_x and type(shared) is not Diagonal
        return cls(shared, growing(stack), Growing(row_lengths(stack).reshape(count, -1)) if flat else None)

    def taken(self, members: Array | slice) -> "_Column":
        if self.stack is None:
            return self
        if self.norms is None:
            return _Column(self.shared, Growing(self.stack.array[members]))
        height = self.norms.array.shape[1]
        if isinstance(members, slice):
            rows: Any = slice(members.start * height, members.stop * height)
        else:
            rows = (members[:, None] * height + np.arange(height)).ravel()
        return _Column(self.shared, growing(self.stack.array[rows]), Growing(self.norms.array[members]))

    def member(self, number: int) -> Any:
        if self.stack is None:
            return self.shared
        own = self.taken(slice(number, number + 1)).stack.array
        if self.norms is not None:
            return own
        if isinstance(self.shared, float):
            return own.item()
        return Diagonal(own[0]) if type(self.shared) is Diagonal else own[0]

    @property
    def batch(self) -> Any:
        if self.stack is None:
            return self.shared
        if self.norms is not None:
            return Stacked(self.stack.array, self.norms.array)
        return self.stack.array if type(self.shared) is np.ndarray else Diagonal(self.stack.array)


def _as_member(numbers: Matrix, flat: bool) -> Matrix:
    if flat:
        return numbers
    return (
        np.array([[numbers]]) if isinstance(numbers, float) else np.asarray(getattr(numbers, "entries", numbers))[None]
    )


class _Lookups(NamedTuple):
    """By digest, and shared with other versions of a group: where a member may be, and those that were written out."""

    places: dict[bytes, int]
    formulas: dict[bytes, Formula]


class Group(GrowingPart):
    """The sum of `multiples` times its members. A term that comes again, as a penalty does, only adds to its multiple.

    `first` gives the tree, and any numbers that all the members share.
    """

    def __init__(
        self, first: Term, columns: list[_Column], digests: Growing, sums: Growing, lookups: _Lookups | None = None
    ) -> None:
        self.first = first
        self._columns = columns
        self._digests = digests
        self._sums = sums
        known = digests.array[:_MAX_RECURRING] if lookups is None else ()
        self._lookups = lookups or _Lookups({digest.tobytes(): place for place, digest in enumerate(known)}, {})

    @classmethod
    def of(cls, term: Term) -> "Group":
        sums = Growing(np.array([[term.multiple, 0.0]]))
        return cls(term, list(map(_Column, term.numbers)), Growing(_digest_row(term)), sums)

    @classmethod
    def restored(cls, first: Term, stacks: list[Any], digests: Array, multiples: RunningSum) -> "Group":
        places = zip(first.numbers, stacks, _multiplies_x(first.formula), strict=True)
        columns = [_Column.stacked(shared, stack, len(digests), flat) for shared, stack, flat in places]
        return cls(first, columns, Growing(digests), Growing(np.column_stack(multiples)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Group, (self.first, self._columns, self._digests, self._sums)

    def __len__(self) -> int:
        return len(self._digests.array)

    @property
    def digests(self) -> Array:
        """A row of bytes for each member, equal where the members are."""
        return self._digests.array

    @property
    def weights(self) -> Array:
        return self._sums.array[:, 0]

    @property
    def multiples(self) -> RunningSum:
        return RunningSum(*self._sums.array.T)

    @property
    def stacks(self) -> list[Any]:
        """The numbers of all the members at each place in the tree, or None where they are those of `first`."""
        return [column.stack and column.stack.array for column in self._columns]

    def member(self, number: int) -> Formula:
        """Return one member, at a weight of one. It is kept, since a formula holds its conic form."""
        formulas = self._lookups.formulas
        digest = self.digests[number].tobytes()
        if digest not in formulas:
            formulas[digest] = self._filled_with(column.member(number) for column in self._columns)
        return formulas[digest]

    def plus(self, new: Term) -> Added:
        place = self._lookups.places.get(new.digest, len(self))
        if place >= len(self) or self.digests[place].tobytes() != new.digest:
            return Added(self.appended(new))
        sums = self._sums.array.copy()
        sums[place] = RunningSum(*sums[place]).plus(new.multiple)
        return Added(self._with_sums(sums))

    def appended(self, term: Term) -> "Group":
        """Add the term as a new member, even if it is the same as an old one."""
        count = len(self)
        if count < _MAX_RECURRING:
            self._lookups.places[term.digest] = count
        columns = [
            column.plus(new, count, multiplies_x)
            for column, new, multiplies_x in zip(self._columns, term.numbers, _multiplies_x(term.formula))
        ]
        sums_after = self._sums.plus(np.array([[term.multiple, 0.0]]))
        return Group(self.first, columns, self._digests.plus(_digest_row(term)), sums_after, self._lookups)

    def taken(self, chosen: Array | slice) -> "Group":
        columns = [column.taken(chosen) for column in self._columns]
        lookups = _Lookups({}, {}) if isinstance(chosen, slice) else None
        return Group(self.first, columns, Growing(self.digests[chosen]), Growing(self._sums.array[chosen]), lookups)

    def _with_sums(self, sums: Array) -> "Group":
        group = Group(self.first, self._columns, self._digests, Growing(sums), self._lookups)
        if "formula" in vars(self):
            group.formula = self.formula
        return group

    def scaled(self, factor: float) -> "Group":
        return self._with_sums(self._sums.array * factor)

    def with_matrices(self, changed: Callable[[Matrix], Matrix], dim: int) -> "Group":
        """A digest that stood for other columns could be taken for a new term's, so each is hashed again."""
        first = _term(self.first.formula.with_matrices(changed, dim), self.first.multiple)
        places = zip(self.stacks, _multiplies_x(self.first.formula))
        stacks = [changed(stack) if multiplies_x and stack is not None else stack for stack, multiplies_x in places]
        salted = [hashlib.blake2b(digest.tobytes(), digest_size=_DIGEST_BYTES).digest() for digest in self.digests]
        digests = np.frombuffer(b"".join(salted), np.uint8).reshape(self.digests.shape)
        return Group.restored(first, stacks, digests, self.multiples)

    def faded(self, factor: float) -> Faded:
        is_light = self.weights * factor < LEAST_WEIGHT
        if not is_light.any():
            return Faded(self.scaled(factor), None, [])
        light = self.taken(np.flatnonzero(is_light))
        dormant = [Loss([], formula=light.member(number).scaled(LEAST_WEIGHT)) for number in range(len(light))]
        live = None if is_light.all() else self.taken(np.flatnonzero(~is_light)).scaled(factor)
        return Faded(live, None, dormant)

    def at(self, x: Array, tangent: bool) -> Minorant:
        return self.formula.measure(x, self.weights, tangent=tangent)

    def droppable(self, chosen: Array) -> list[Loss]:
        # A loss's domain never fades.
        if self.formula.is_restricted or not self.formula.is_smoothable:
            return []
        taken = self.taken(chosen)
        weights = enumerate(taken.weights.tolist())
        return [Loss([], formula=taken.member(number).scaled(weight)) for number, weight in weights]

    @property
    def can_expand(self) -> bool:
        """Only `log_sum_exp` of affine terms can, and only if its members differ in their matrices."""
        call, *inner = self.first.formula.calls
        return not inner and call.atom.adds_log_mean_exp and type(self.formula.calls[0].args[0].matrix) is Stacked

    @property
    def matrix(self) -> Matrix:
        return self.formula.calls[0].args[0].matrix.rows

    def expand(self, chosen: Array | slice, point: Array) -> Chunk:
        taken = self.taken(chosen)
        return SoftmaxChunk.of(taken.formula, taken.weights, point)

    @cached_property
    def formula(self) -> Formula:
        """All the members at once."""
        return self._filled_with(column.batch for column in self._columns)

    def _filled_with(self, numbers: Iterator[Any]) -> Formula:
        first = self.first.formula
        calls: dict[Call, Call] = {}

        def filled(tree: Tree) -> Tree:
            matrix = next(numbers)
            offset = next(numbers)
            branches = tuple(Branch(next(numbers), calls[call]) for _, call in tree.branches)
            return Tree(tree.size, matrix, offset, branches)

        for call in first.calls:
            calls[call] = Call(call.atom, call.count, tuple(map(filled, call.args)), call.shapes)
        return Formula(filled(first.root), first.dim)


def _digest_row(term: Term) -> Array:
    return np.frombuffer(term.digest, np.uint8)[None, :]


def _multiplies_x(formula: Formula) -> Iterator[bool]:
    for tree in formula.trees:
        yield from (True, False, *[False] * len(tree.branches))
