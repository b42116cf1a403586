"""The part of the schema that holds X and psi."""

from typing import Any

from ftdrl.exceptions import FtdrlError
from ftdrl.expressions.variables import Declaration, Variables
from ftdrl.geometry import Entropic, Euclidean, Geometry, PNorm
from ftdrl.geometry.bases import Ball, Simplex
from ftdrl.geometry.constraints import Constraints
from ftdrl.geometry.potentials import Entropy, HalfSquaredNorm, Potential, Symbolic
from ftdrl.learners.saving.functions import Document, read_formula, read_matrix, vector, write_formula, write_matrix
from ftdrl.numerics.arrays import Matrix, stacked_rows

_KINDS: dict[str, type[Geometry]] = {"euclidean": Euclidean, "pnorm": PNorm, "entropic": Entropic, "own": Geometry}


def write_geometry(geometry: Geometry) -> Document:
    kind = next((name for name, cls in _KINDS.items() if type(geometry) is cls), None)
    if kind is None:
        raise FtdrlError("A subclass of a geometry cannot be stored in this format, which holds no code; use pickle.")
    psi = geometry.potential
    base = geometry.region.base
    extra = geometry.region.extra
    document: Document = {
        "kind": kind,
        "variables": [
            {"shape": list(each.shape), "attributes": list(each.attributes), "name": each.name}
            for each in geometry.variables.declarations
        ],
        "is_list": geometry.variables.is_list,
        "sigma": geometry.sigma,
        "norm": geometry.norm,
    }
    if isinstance(psi, Symbolic):
        document["psi"] = write_formula(psi.formula)
    else:
        document |= {"floor": base.floor} if isinstance(base, Simplex) else {"radius": base.radius}
    if not extra:
        return document
    return document | {
        "lower": extra.lower,
        "upper": extra.upper,
        "rows": write_matrix(extra.rows),
        "limits": extra.limits,
        "equalities": write_matrix(extra.equalities),
        "levels": extra.levels,
        "curved": [write_formula(formula) for formula in extra.curved],
        "names": list(extra.names),
        "origins": extra.origins,
    }


def read_geometry(document: Document, x: Any) -> Geometry:
    """In the variables `x`, if they are given."""
    declared = [
        Declaration(tuple(each["shape"]), tuple(each["attributes"]), each["name"]) for each in document["variables"]
    ]
    variables = Variables(declared, document["is_list"])
    kind = document["kind"]
    dim = variables.dim
    variables = variables if x is None else variables.bound_to(x)
    extra = _read_constraints(document, dim) if "lower" in document else Constraints.none(dim)
    psi: Potential
    if kind == "own":
        psi = Symbolic(read_formula(document["psi"], dim))
    elif kind == "entropic":
        psi = Entropy(Simplex(dim, float(document["floor"])))
    else:
        psi = HalfSquaredNorm(Ball(dim, float(document["norm"]), float(document["radius"])))
    return _KINDS[kind].restored(variables, psi, float(document["sigma"]), float(document["norm"]), extra)


def _read_constraints(document: Document, dim: int) -> Constraints:
    return Constraints(
        vector(document["lower"], dim),
        vector(document["upper"], dim),
        _read_rows(document["rows"], document["limits"].size, dim),
        document["limits"],
        _read_rows(document["equalities"], document["levels"].size, dim),
        document["levels"],
        tuple(read_formula(formula, dim) for formula in document["curved"]),
        tuple(document["names"]),
        document["origins"],
    )


def _read_rows(stored: Any, count: int, dim: int) -> Matrix:
    return stacked_rows([read_matrix(stored).reshape(count, dim)], dim)
