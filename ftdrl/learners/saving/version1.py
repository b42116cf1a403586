"""Turns a learner file of version 1 into the document of version 2. Version 1 is frozen, and so are the names here.

It was tagged JSON that mirrored the classes of the time, with each formula as a tree of cvxpy's atoms.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ftdrl.atoms.rules import RULES
from ftdrl.exceptions import InvalidLoss
from ftdrl.expressions.formula import Formula
from ftdrl.expressions.reader import Reader
from ftdrl.expressions.variables import Variables
from ftdrl.geometry.constraints import reader_for
from ftdrl.history.history import History
from ftdrl.learners.saving.functions import Document, write_formula, write_group, write_matrix
from ftdrl.losses.loss import Loss
from ftdrl.losses.scalar import USERS_OWN
from ftdrl.numerics.arrays import Diagonal, to_dense
from ftdrl.storage.archive import Archive

_FUNCTIONS = ("Linear", "Absolute", "Square", "SquaredHinge", "Huber", "Logistic", "Exponential", "NegativeLog")
_GEOMETRIES = {"Euclidean": "euclidean", "PNorm": "pnorm", "Entropic": "entropic", "Geometry": "own"}
_SIGNS = {0: [], 1: ["nonneg"], -1: ["nonpos"]}
_GROWTH = {"Stack": "rows", "Repeated": "weights", "Centred": "centres"}


def migrated(archive: Archive) -> Document:
    learner = _Decoder(lambda number: archive.array(f"{number}.npy")).decode(archive.header["content"])
    if not isinstance(learner, dict) or "_state" not in learner:
        raise ValueError("it does not hold a whole learner")
    doubling = learner["class"] == "Doubling"
    optional = {name: learner.get(name) for name in ("eta", "gamma", "lipschitz")} | {"x1": learner["_x1"]}
    settings = {name: value for name, value in optional.items() if value is not None}
    settings |= {name: learner[name] for name in ("solver", "strict", "errors")} | {"rho": _rho(learner["rho"])}
    return {
        "algorithm": learner["algorithm"] if doubling else learner["class"],
        "doubling": doubling,
        "settings": settings,
        "geometry": _geometry(learner["geometry"]),
        "warned": learner["_warned"],
        "state": _state(learner["_state"], learner),
    }


class _Decoder:
    """Each object becomes a dict of its fields, with its name under "class"."""

    def __init__(self, array: Callable[[int], np.ndarray]) -> None:
        self._objects: list[Document] = []
        self._readers: dict[str, Callable[..., Any]] = {
            "float": float,
            "array": array,
            "tuple": lambda *items: tuple(map(self.decode, items)),
            "list": lambda *items: list(map(self.decode, items)),
            "dict": self._fields,
            "class": str,
            "singleton": str,
            "sparse": self._sparse,
            "slice": lambda *items: slice(*map(self.decode, items)),
            "fraction": Fraction,
            "ellipsis": lambda: Ellipsis,
            "function": lambda: {"class": "function"},
            "member": lambda _, member: member,
            "record": lambda name, fields: {"class": name, **self._fields(fields)},
            "again": self._objects.__getitem__,
            "object": self._object,
        }

    def decode(self, item: Any) -> Any:
        return self._readers[item[0]](*item[1:]) if isinstance(item, list) else item

    def _fields(self, fields: Document) -> Document:
        return {name: self.decode(value) for name, value in fields.items()}

    def _sparse(self, *parts: Any) -> Any:
        data, indices, pointers, shape = map(self.decode, parts)
        matrix = sp.csr_array((data, indices, pointers), shape=shape)
        matrix.check_format(full_check=True)
        return matrix

    def _object(self, name: str, fields: Document) -> Document:
        item = {"class": name}
        self._objects.append(item)
        item.update(self._fields(fields))
        return item


def _rho(rho: Any) -> Document:
    if not isinstance(rho, dict):
        return {"kind": "constant", "value": rho}
    return rho | {"kind": {"TheoremRho": "theorem", "Decay": "decay", "function": "function"}[rho["class"]]}


def _geometry(geometry: Document) -> Document:
    region = geometry["region"]
    extra = geometry["region"]["extra"]
    dim = geometry["dim"]
    curved = list(map(_formula, extra["curved"]))
    inequalities = 2 * dim + extra["limits"].size + sum(formula.root.size for formula in curved)
    document = {name: geometry[name] for name in ("sigma", "norm")}
    document |= {
        "variables": [{"shape": [dim], "attributes": _SIGNS[geometry["sign"]], "name": None}],
        "is_list": False,
    }
    document |= {"names": ["a constraint"], "origins": np.zeros(inequalities, dtype=int)}
    document |= {name: extra[name] for name in ("lower", "upper", "rows", "limits", "equalities", "levels")}
    document |= {name: region["base"].get(name) for name in ("floor", "radius")}
    if geometry["class"] == "Geometry":
        document["psi"] = write_formula(_formula(geometry["potential"]["formula"]))
    return document | {"kind": _GEOMETRIES[geometry["class"]], "curved": list(map(write_formula, curved))}


def _state(state: Document, learner: Document) -> Document:
    step = state["step"]
    own = state["core"]
    document = {name: state[name] for name in ("round", "received", "waiting")}
    document["step"] = step["certificate"] | {"decision": step["_x"], "rho": step["rho"], "eta": step["eta"]}
    if own["class"] == "Epoch":
        inner = _state(own["state"], own["learner"])
        return document | {
            "epoch": {"number": own["number"], "first_round": own["first"], "load": own["load"], "state": inner}
        }
    if own["class"] == "Position":
        centres = {"centre": _centre(own["centre"]), "start": _centre(learner["_origin"])}
        return document | {"descent": centres | {"eta": own["eta"], "steepest": own["steepest"]}}
    solution = own["solution"]
    old = own["solution"]["reading"]
    # Version 1 could prove a false bound for a formula. Like a hinted step, such a one is never carried on.
    doubtful = bool(own["history"]["formulas"] or learner["geometry"]["region"]["extra"]["curved"])
    document["step"]["hinted"] = doubtful
    kept = old and not doubtful
    minorant = old | {"slope_size": old["gain"], "curvature": old["bend"]} if kept else None
    cache = solution["memory"] | {
        "point": solution["x"],
        "mirror_point": solution["theta"],
        "minorant": minorant,
        "cuts": [],
        "credit": 0.0,
        "summary": None,
    }
    leader = {"history": _history(own["history"]), "steepest": own["steepest"], "flattest": own["flattest"]}
    return document | {"leader": leader | {"cache": cache}}


def _centre(centre: Document) -> Document:
    return {"point": centre["x"], "mirror_point": centre["theta"], "intercept": centre["intercept"]}


def _history(history: Document) -> Document:
    document = {
        name: history[name] for name in ("constant", "linear", "psi_weight", "least", "constant_size", "linear_size")
    }
    formulas = list(map(_formula, history["formulas"]))
    # The reader moves a part that has turned out linear, such as x**1, out of a formula's calls.
    for root in (formula.root for formula in formulas):
        slope = 0.0 if root.matrix is None else to_dense(root.matrix)[0]
        document["linear"]["total"] = document["linear"]["total"] + slope
        document["constant"]["total"] += float(root.offsets[0])
        document["linear_size"] += float(np.linalg.norm(slope))
        document["constant_size"] += abs(float(root.offsets[0]))
    gathered = History.of(history["dim"], (Loss([], formula=formula) for formula in formulas))
    return document | {
        "distortion": dict(zip(("quadratic", "constant"), history["fuzz"])),
        "terms": list(map(_store, history["stores"].values())),
        "groups": list(map(write_group, gathered.groups)),
        "formula_name": None if all(formula.is_smoothable for formula in formulas) else history["unknown"],
    }


def _store(store: Document) -> Document:
    rows = store["rows"]
    matrix = store["rows"]["matrix"]
    return rows | {
        "function": rows["kind"],
        "users_own": rows["kind"] not in _FUNCTIONS or rows["kind"] in USERS_OWN,
        "matrix": write_matrix(Diagonal(matrix["entries"]) if type(matrix) is dict else matrix),
        "rows_summed": rows["terms"],
        "grows_by": _GROWTH[store["class"]],
        "lost": store.get("weights", {}).get("lost"),
    }


def _formula(formula: Document) -> Formula:
    x = cp.Variable(formula["dim"], **dict.fromkeys(_SIGNS[formula["sign"]], True))
    atoms = {cls.__name__: cls for cls in RULES}

    def reader() -> Reader:
        return reader_for(Variables.of(x))

    def built(node: Document) -> cp.Expression:
        if node["atom"] in ("variable", "constant"):
            return x if node["atom"] == "variable" else cp.Constant(node["data"][0])
        args = list(map(built, node["args"]))
        if node["atom"] == "AddExpression":
            return atoms["AddExpression"](args)
        if node["atom"] == "nonneg_wrap" and not args[0].is_affine() and args[0].is_convex():
            return cp.pos(args[0])
        if node["atom"] == "nonpos_wrap" and not args[0].is_affine() and args[0].is_concave():
            return -cp.neg(args[0])
        expression = atoms[node["atom"]](*args, *node["data"])
        if node["atom"] == "Power" and not args[0].is_affine():
            try:
                reader().read(expression)
            except InvalidLoss:
                # Version 1 took a power of a convex base that may be negative, and minimised that of its positive part.
                return cp.power(cp.pos(args[0]), node["data"][0], approx=False)
        return expression

    return reader().formula(built(formula["tree"]))
