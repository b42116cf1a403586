"""Terms that have one tree and differ only in their numbers, held as one formula with a batch axis."""

import hashlib
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.tree import Branch, Call, Tree
from ftdrl.expressions.formula import Formula
from ftdrl.history.stacks import RunningSum
from ftdrl.numerics.arrays import Array, Diagonal, Matrix, to_dense
from ftdrl.numerics.batches import Stacked, row_lengths
from ftdrl.numerics.growing import Growing, growing
from ftdrl.storage.fingerprint import fingerprint

# Only so many of a group's first members are looked for when a term comes again.
_MAX_RECURRING = 10_000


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
    return Term(formula, multiple, tuple(layout), numbers, hashlib.blake2b(content).digest()[:16])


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


class Group:
    """The sum of `multiples` times its members. A term that comes again, as a penalty does, only adds to its multiple.

    `first` gives the tree, and any numbers that all the members share.
    """

    def __init__(
        self, first: Term, columns: list[_Column], digests: Growing, sums: Growing, lookups: _Lookups | None = None
    ) -> None:
        self.first, self._columns, self._digests, self._sums = first, columns, digests, sums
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
    def multiples(self) -> RunningSum:
        return RunningSum(*self._sums.array.T)

    @property
    def stacks(self) -> list[Any]:
        """The numbers of all the members at each place in the tree, or None where they are those of `first`."""
        return [column.stack and column.stack.array for column in self._columns]

    def member(self, number: int) -> Formula:
        """It is kept, since a formula holds its conic form."""
        formulas, digest = self._lookups.formulas, self.digests[number].tobytes()
        if digest not in formulas:
            formulas[digest] = self._filled_with(column.member(number) for column in self._columns)
        return formulas[digest]

    def plus(self, term: Term, *, at_the_end: bool = False) -> "Group":
        """`at_the_end` leaves the old members as they are, even if the term is one of them."""
        count, places = len(self), self._lookups.places
        place = count if at_the_end else places.get(term.digest, count)
        if place < count and self.digests[place].tobytes() == term.digest:
            sums = self._sums.array.copy()
            sums[place] = RunningSum(*sums[place]).plus(term.multiple)
            return self._with_sums(sums)
        if count < _MAX_RECURRING:
            places[term.digest] = count
        columns = [
            column.plus(new, count, multiplies_x)
            for column, new, multiplies_x in zip(self._columns, term.numbers, _multiplies_x(term.formula))
        ]
        sums_after = self._sums.plus(np.array([[term.multiple, 0.0]]))
        return Group(self.first, columns, self._digests.plus(_digest_row(term)), sums_after, self._lookups)

    def taken(self, members: Array | slice) -> "Group":
        """A slice must give its start and its stop."""
        columns = [column.taken(members) for column in self._columns]
        lookups = _Lookups({}, {}) if isinstance(members, slice) else None
        return Group(self.first, columns, Growing(self.digests[members]), Growing(self._sums.array[members]), lookups)

    def _with_sums(self, sums: Array) -> "Group":
        group = Group(self.first, self._columns, self._digests, Growing(sums), self._lookups)
        if "formula" in vars(self):
            group.formula = self.formula
        return group

    def scaled(self, factor: float) -> "Group":
        return self._with_sums(self._sums.array * factor)

    @cached_property
    def formula(self) -> Formula:
        """All the members at once."""
        return self._filled_with(column.batch for column in self._columns)

    def _filled_with(self, numbers: Iterator[Any]) -> Formula:
        first, calls = self.first.formula, dict[Call, Call]()

        def filled(tree: Tree) -> Tree:
            matrix, offset = next(numbers), next(numbers)
            return Tree(
                tree.size, matrix, offset, tuple(Branch(next(numbers), calls[call]) for _, call in tree.branches)
            )

        for call in first.calls:
            calls[call] = Call(call.atom, call.count, tuple(map(filled, call.args)), call.shapes)
        return Formula(filled(first.root), first.dim)


def _digest_row(term: Term) -> Array:
    return np.frombuffer(term.digest, np.uint8)[None, :]


def _multiplies_x(formula: Formula) -> Iterator[bool]:
    for tree in formula.trees:
        yield from (True, False, *[False] * len(tree.branches))
