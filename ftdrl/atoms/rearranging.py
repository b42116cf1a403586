"""Linear atoms whose every entry is one entry of an argument, or zero."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.vstack import Vstack

from ftdrl.atoms.rules import TreeReader, positions, reads
from ftdrl.atoms.tree import Tree


@reads(index, cp.reshape, cp.transpose, broadcast_to, linear=True)
@reads(Hstack, Vstack, Concatenate, diag_vec, diag_mat, cp.upper_tri, linear=True)
def _rearranged(node: cp.Expression, reader: TreeReader) -> Tree:
    """cvxpy's own evaluation, on numbered entries, says where each comes from. Zero is a new entry."""
    parts = [reader.read(arg) for arg in node.args]
    labels = []
    start = 1
    for arg in node.args:
        labels.append(np.asarray(positions(arg.shape) + float(start)))
        start += arg.size
    sources = np.asarray(node.numeric(labels)).ravel().astype(int)
    if sources.all():
        return Tree.joined(parts).take(sources - 1)
    return Tree.joined([Tree(1, None, 0.0), *parts]).take(sources)


@reads(special_index, linear=True)
def _selected(node: cp.Expression, reader: TreeReader) -> Tree:
    """By the positions that cvxpy noted when it was written. Its key is the user's list, which may have changed."""
    return reader.read(node.args[0]).take(positions(node.args[0].shape).ravel(order="F")[np.ravel(node._select_mat)])


@reads(Promote, linear=True)
def _promoted(node: cp.Expression, reader: TreeReader) -> Tree:
    return reader.read(node.args[0]).take(np.zeros(node.size, dtype=int))


# A wrap is the user's word for a property. Certificates take no one's word, so it is proved again where it matters.
@reads(wraps.nonpos_wrap, wraps.psd_wrap, wraps.nsd_wrap, linear=True)
@reads(wraps.symmetric_wrap, wraps.hermitian_wrap, wraps.skew_symmetric_wrap, cp.conj, cp.real, linear=True)
def _unchanged(node: cp.Expression, reader: TreeReader) -> Tree:
    return reader.read(node.args[0])


@reads(cp.imag, linear=True)
def _imaginary_part(node: cp.Expression, reader: TreeReader) -> Tree:
    return reader.read(node.args[0]).scaled(0.0)
