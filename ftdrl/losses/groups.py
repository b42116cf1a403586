"""Terms that have one tree and differ only in their numbers, held as one formula with a batch axis."""

import hashlib
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ftdrl.arrays import Array, Diagonal, Matrix, to_dense
from ftdrl.atoms.tree import Branch, Call, Tree
from ftdrl.batches import Stacked, row_lengths
from ftdrl.expressions.formula import Formula
from ftdrl.growing import Growing, growing
from ftdrl.limits import LEAST_WEIGHT
from ftdrl.losses.stacks import RunningSum
from ftdrl.storage.fingerprint import fingerprint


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
    return Term(
        formula, multiple, tuple(layout), numbers, hashlib.blake2b(b"".join(map(_content, numbers))).digest()[:16]
    )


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


class Group:
    """The sum of `multiples` times `members`. A term that comes again, as a penalty does, only adds to its multiple."""

    def __init__(
        self, members: Growing, columns: list[_Column], multiples: RunningSum, places: dict[bytes, int] | None = None
    ) -> None:
        # Rows of (formula, digest). `places` is shared with other versions of the group, so it is only a hint.
        self._members, self._columns, self.multiples = members, columns, multiples
        self._places = {digest: n for n, (_, digest) in enumerate(members.array)} if places is None else places

    @classmethod
    def of(cls, term: Term) -> "Group":
        multiples = RunningSum(np.array([term.multiple]), np.zeros(1))
        return cls(Growing(_member_row(term)), list(map(_Column, term.numbers)), multiples)

    def __reduce__(self) -> tuple[Any, ...]:
        return Group, (self._members, self._columns, self.multiples)

    @property
    def members(self) -> list[Formula]:
        return self._members.array[:, 0].tolist()

    def plus(self, term: Term) -> "Group":
        count = len(self._members.array)
        place = self._places.get(term.digest, count)
        if place < count and self._members.array[place, 1] == term.digest:
            total, lost = self.multiples.total.copy(), self.multiples.lost.copy()
            total[place], lost[place] = RunningSum(total[place], lost[place]).plus(term.multiple)
            return self.with_multiples(RunningSum(total, lost))
        self._places[term.digest] = count
        columns = [
            column.plus(new, count, multiplies_x)
            for column, new, multiplies_x in zip(self._columns, term.numbers, _multiplies_x(term.formula))
        ]
        multiples = RunningSum(np.append(self.multiples.total, term.multiple), np.append(self.multiples.lost, 0.0))
        return Group(self._members.plus(_member_row(term)), columns, multiples, self._places)

    def with_multiples(self, multiples: RunningSum) -> "Group":
        group = Group(self._members, self._columns, multiples, self._places)
        if "formula" in vars(self):
            group.formula = self.formula
        return group

    def scaled(self, factor: float) -> "Group":
        total, lost = self.multiples.scaled(factor)
        return self.with_multiples(RunningSum(np.maximum(total, LEAST_WEIGHT), lost))

    @cached_property
    def formula(self) -> Formula:
        """All the members at once."""
        first: Formula = self._members.array[0, 0]
        numbers, calls = iter(column.batch for column in self._columns), dict[Call, Call]()

        def batched(tree: Tree) -> Tree:
            matrix, offset = next(numbers), next(numbers)
            return Tree(
                tree.size, matrix, offset, tuple(Branch(next(numbers), calls[call]) for _, call in tree.branches)
            )

        for call in first.calls:
            calls[call] = Call(call.atom, call.count, tuple(map(batched, call.args)), call.shapes)
        return Formula(batched(first.root), first.dim)


def _member_row(term: Term) -> Array:
    row = np.empty((1, 2), dtype=object)
    row[0] = term.formula, term.digest
    return row


def _multiplies_x(formula: Formula) -> Iterator[bool]:
    for tree in formula.trees:
        yield from (True, False, *[False] * len(tree.branches))
