"""Finds a multiple of a user-made psi among a loss's calls. It goes by content, since psi may be written anew."""

import numpy as np

from ftdrl.atoms.tree import Call, Tree
from ftdrl.losses.terms import Terms, WeightedCalls, weighted_calls
from ftdrl.numerics.arrays import EPS, Matrix, filled, to_sparse


def without_psi(calls: WeightedCalls, psi: Tree, terms: Terms) -> WeightedCalls:
    """Move every multiple of psi into `terms`, and return the other calls."""
    wanted = weighted_calls(psi, 1.0)
    for call, weight in calls if wanted else ():
        if not _same_call(call, wanted[0][0]):
            continue
        multiple = float(filled(weight, call.count).sum() / filled(wanted[0][1], call.count).sum())
        if multiple > 0 and (rest := _less(calls, wanted, multiple)) is not None:
            terms.psi_weight += multiple
            terms.add_linear(psi, -multiple)
            return without_psi(rest, psi, terms)
    return calls


def _less(calls: WeightedCalls, wanted: WeightedCalls, multiple: float) -> WeightedCalls | None:
    rest = list(calls)
    for part, share in wanted:
        matches = (
            number
            for number, (call, weight) in enumerate(rest)
            if _same_call(call, part) and np.allclose(weight, multiple * share, rtol=4 * EPS, atol=0.0)
        )
        if (found := next(matches, None)) is None:
            return None
        del rest[found]
    return rest


def _same_call(first: Call, second: Call) -> bool:
    return (
        (type(first.atom), first.count, first.shapes) == (type(second.atom), second.count, second.shapes)
        and first.atom.identity == second.atom.identity
        and all(map(_same_tree, first.args, second.args))
    )


def _same_tree(first: Tree, second: Tree) -> bool:
    return (
        np.array_equal(first.offsets, second.offsets)
        and _same_matrix(first.matrix, second.matrix)
        and len(first.branches) == len(second.branches)
        and all(
            _same_call(a.call, b.call) and _same_matrix(a.matrix, b.matrix)
            for a, b in zip(first.branches, second.branches)
        )
    )


def _same_matrix(first: Matrix, second: Matrix) -> bool:
    return first is second if first is None or second is None else not (to_sparse(first) != to_sparse(second)).nnz
