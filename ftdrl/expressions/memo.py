"""Remembers the subexpressions that were read lately, since a penalty or a risk comes again with every loss."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from fractions import Fraction
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ftdrl.atoms.tree import Call, Tree
from ftdrl.numerics.arrays import Array

_CAPACITY = 64
_MAX_NODES = 40
_MAX_ENTRIES = 20_000
_PLAIN = {int, float, bool, str, type(None), Fraction, np.float64, np.int64}


class Facts(NamedTuple):
    """What holds of a call's results on X: how fast each can move, and whether none is negative."""

    rates: Array
    is_nonnegative: bool


class _Unkeyable(Exception):
    pass


class Memo:
    def __init__(self) -> None:
        self._trees: OrderedDict[Hashable, Tree] = OrderedDict()
        self._facts: dict[Call, Facts | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()

    def recall(self, key: Hashable) -> Tree | None:
        tree = self._trees.pop(key, None)
        if tree is not None:
            self._trees[key] = tree
        return tree

    def keep(self, key: Hashable, tree: Tree) -> None:
        self._trees[key] = tree
        self._facts.update((call, None) for _, call in tree.branches)
        if len(self._trees) > _CAPACITY:
            for _, call in self._trees.popitem(last=False)[1].branches:
                self._facts.pop(call, None)

    def facts(self, call: Call, derive: Callable[[Call], Facts]) -> Facts:
        facts = self._facts.get(call) or derive(call)
        if call in self._facts:
            self._facts[call] = facts
        return facts


def key_of(node: cp.Expression, number_of: Callable[[cp.Variable], int]) -> Hashable | None:
    """All that the node is made of, with the numbers as they stand now. None if it is large, or has unknown parts."""
    parts: list[Any] = []
    pending = [node]
    try:
        while pending:
            inner = pending.pop()
            if len(parts) > _MAX_NODES or type(inner) is cp.Parameter:
                return None
            if type(inner) is cp.Variable:
                parts.append(number_of(inner))
            elif type(inner) is cp.Constant:
                parts.append(_frozen(inner))
            else:
                settings = [_frozen(value) for name, value in vars(inner).items() if _is_setting(name)]
                parts.append((type(inner), len(inner.args), *settings))
                pending += inner.args
    except _Unkeyable:
        return None
    return tuple(parts)


def _is_setting(name: str) -> bool:
    return name not in ("id", "args") and not name.endswith("__cache__")


def _frozen(value: Any) -> Any:
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind is tuple or kind is list:
        return kind, *map(_frozen, value)
    if kind is slice:
        return kind, value.start, value.stop, value.step
    if kind is cp.Constant:
        return _frozen(value.value)
    if kind is np.ndarray and value.size <= _MAX_ENTRIES and value.dtype.kind in "biuf":
        return value.dtype.char, value.shape, value.tobytes()
    raise _Unkeyable
