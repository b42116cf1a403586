"""The part of the schema that holds functions of x: a history, its rows, and formulas."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.base import ATOMS, ScalarFunction
from ftdrl.atoms.tree import Branch, Call, Tree
from ftdrl.exceptions import FtdrlError
from ftdrl.expressions.formula import Formula
from ftdrl.history.groups import Group, terms_of
from ftdrl.history.history import History
from ftdrl.history.parts import Parts
from ftdrl.history.stores import Centred, CoordinateSquares, Repeated, Reweighted, Stack, Store
from ftdrl.history.sums import RunningSum, Sums
from ftdrl.losses.loss import Distortion
from ftdrl.losses.rows import Rows
from ftdrl.losses.scalar import BUILT_IN, USERS_OWN, ScalarLoss
from ftdrl.numerics.arrays import Array, Diagonal, Matrix

Document: TypeAlias = dict[str, Any]


def vector(stored: Array, size: int) -> Array:
    if stored.shape != (size,):
        raise ValueError(f"a vector has shape {stored.shape}, not ({size},)")
    return stored


def write_history(history: History) -> Document:
    sums = history.sums
    return {
        "constant": write_sum(sums.constant),
        "linear": write_sum(sums.linear),
        "psi_weight": write_sum(sums.psi_weight),
        "least": write_sum(sums.least),
        "constant_size": sums.constant_size,
        "linear_size": sums.linear_size,
        "distortion": {"quadratic": sums.distortion.quadratic, "constant": sums.distortion.constant},
        "terms": [write_store(part) for part in history.parts.values() if isinstance(part, Store)],
        "groups": [write_group(group) for group in history.groups],
        "formula_name": history.newton_obstacle,
        "dormant": history.dormant and write_history(history.dormant),
    }


def read_history(document: Document, dim: int) -> History:
    sums = Sums(
        linear=read_sum(document["linear"]),
        constant=read_sum(document["constant"]),
        psi_weight=read_sum(document["psi_weight"]),
        least=read_sum(document["least"]),
        constant_size=document["constant_size"],
        linear_size=document["linear_size"],
        distortion=Distortion(document["distortion"]["quadratic"], document["distortion"]["constant"]),
    )
    vector(sums.linear.total, dim)
    dormant = read_history(document["dormant"], dim) if document.get("dormant") else None
    history = History(
        sums=sums, parts=_read_parts(document, dim), newton_obstacle=document["formula_name"], dormant=dormant
    )
    history.at(np.zeros(dim))  # This fails now if the shapes disagree.
    return history


def _read_parts(document: Document, dim: int) -> Parts:
    parts: Parts = {}
    for number, store in enumerate(map(read_store, document["terms"])):
        # Two stores may have one key. The later then takes no new rows, but it must not be lost.
        parts[number if store.key in parts else store.key] = store
    for stored in document["groups"]:
        group = _read_group(stored, dim)
        if group.first.layout in parts:
            raise ValueError("two groups have one tree")
        parts[group.first.layout] = group
    return parts


def write_group(group: Group) -> Document:
    return {
        "first": write_formula(group.first.formula),
        "stacks": list(map(write_matrix, group.stacks)),
        "digests": group.digests,
        "multiples": write_sum(group.multiples),
    }


def _read_group(group: Document, dim: int) -> Group:
    (first,) = terms_of(read_formula(group["first"], dim))
    stacks = list(map(read_matrix, group["stacks"]))
    return Group.restored(first, stacks, group["digests"], read_sum(group["multiples"]))


def write_sum(running: RunningSum) -> Document:
    return {"total": running.total, "lost": running.lost}


def read_sum(running: Document) -> RunningSum:
    return RunningSum(running["total"], running["lost"])


def write_store(store: Store) -> Document:
    rows = store.rows
    if isinstance(rows.kind, ScalarLoss) and USERS_OWN[rows.kind.name] is not rows.kind:
        raise FtdrlError(f"The scalar loss {rows.kind.name} has been defined again, so its name would load another.")
    document = {
        "function": rows.kind.name,
        "users_own": isinstance(rows.kind, ScalarLoss),
        "matrix": write_matrix(rows.matrix),
        "offset": rows.offset,
        "weights": rows.weights,
        "matrix_mass": rows.matrix_mass,
        "offset_mass": rows.offset_mass,
        "rows_summed": rows.terms,
    }
    if not isinstance(store, Reweighted):
        return document | {"grows_by": "coordinates" if type(store) is CoordinateSquares else "rows"}
    return document | {"grows_by": "weights" if type(store) is Repeated else "centres", "lost": store.weight_sums.lost}


def read_store(store: Document) -> Store:
    matrix = read_matrix(store["matrix"])
    offset = vector(store["offset"], matrix.shape[0])
    weights = vector(store["weights"], matrix.shape[0])
    masses = (store["matrix_mass"], store["offset_mass"], store["rows_summed"])
    rows = Rows(_function(store["function"], store["users_own"]), matrix, offset, weights, *masses)
    if store["grows_by"] == "rows":
        return Stack(rows)
    if store["grows_by"] == "coordinates":
        return CoordinateSquares(rows)
    return (Repeated if store["grows_by"] == "weights" else Centred)(rows, RunningSum(weights, store["lost"]))


def _function(name: str, users_own: bool) -> ScalarFunction:
    if users_own and name not in USERS_OWN:
        raise FtdrlError(f"The file uses the scalar loss {name}; import the module that defines it first.")
    return USERS_OWN[name] if users_own else BUILT_IN[name]


def write_matrix(matrix: Matrix) -> Any:
    if type(matrix) is Diagonal:
        return {"diagonal": matrix.entries}
    if sp.issparse(matrix):
        return {"shape": list(matrix.shape), "data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
    return matrix


def read_matrix(stored: Any) -> Matrix:
    if not isinstance(stored, dict):
        return stored
    if "diagonal" in stored:
        return Diagonal(stored["diagonal"])
    matrix = sp.csr_array((stored["data"], stored["indices"], stored["indptr"]), shape=tuple(stored["shape"]))
    matrix.check_format(full_check=True)
    return matrix


def write_formula(formula: Formula) -> Document:
    numbers = {call: number for number, call in enumerate(formula.calls)}

    def of_tree(tree: Tree) -> Document:
        return {
            "size": tree.size,
            "matrix": write_matrix(tree.matrix),
            "offset": tree.offset,
            "branches": [{"weights": write_matrix(weights), "call": numbers[call]} for weights, call in tree.branches],
        }

    def of_call(call: Call) -> Document:
        return {
            "atom": call.atom.name,
            "parameters": call.atom.parameters,
            "count": call.count,
            "shapes": [list(shape) for shape in call.shapes],
            "arguments": [of_tree(arg) for arg in call.args],
        }

    return {"calls": [of_call(call) for call in formula.calls], "root": of_tree(formula.root)}


def read_formula(document: Document, dim: int) -> Formula:
    calls: list[Call] = []

    def tree(stored: Document) -> Tree:
        branches = (Branch(read_matrix(branch["weights"]), calls[branch["call"]]) for branch in stored["branches"])
        return Tree(stored["size"], read_matrix(stored["matrix"]), stored["offset"], tuple(branches))

    for call in document["calls"]:
        atom = ATOMS[call["atom"]](**call["parameters"])
        shapes = tuple(map(tuple, call["shapes"]))
        calls.append(Call(atom, call["count"], tuple(map(tree, call["arguments"])), shapes))
    return Formula(tree(document["root"]), dim)
