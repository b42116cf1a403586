"""The parts of a trace that a run folder keeps as named arrays, in details.npz."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from ftdrl.guarantees.trace import MemberTrace, Method, Moves, PsiScales, Trace
from ftdrl.numerics.arrays import Array, stored_entries
from ftdrl.numerics.points import PointTable
from ftdrl.numerics.wide import SparseRow
from ftdrl.support.limits import MAX_DIMENSION

_OPTIONAL_COLUMNS = ("gradients", "hinted", "constrained", "rules", "pool_weights")
# A member's trace has these as arrays, where that of the run has them in rounds.csv and decisions.npy.
_MEMBER_COLUMNS = ("losses", "uppers", "lowers", "rhos", "etas", "methods", "iterations", "epochs")
# Up to so many numbers, a table of points is stored with a row for each round, which any program can read.
_SMALL_TABLE = 1_000_000
_TABLE_PARTS = ("places", "weights", "columns", "starts")


def table_arrays(name: str, table: PointTable, written_out: bool = False) -> dict[str, Array]:
    """The points have the name itself. With `written_out`, a dense table has a row for each round at any size."""
    if not table.is_wide and (written_out or math.prod(table.shape) <= _SMALL_TABLE):
        return {name: np.asarray(table)}
    return {name if part == "points" else f"{name}_{part}": array for part, array in table.to_arrays().items()}


def table_of(name: str, arrays: dict[str, Array], dim: int, fill: float = 0.0) -> PointTable:
    parts = {part: arrays[f"{name}_{part}"] for part in _TABLE_PARTS if f"{name}_{part}" in arrays}
    return PointTable.from_arrays(parts | {"points": arrays[name]}, dim, fill)


def comparator_arrays(comparator: Array, is_wide: bool) -> dict[str, Array]:
    if not is_wide:
        return {"comparator": comparator}
    columns = np.flatnonzero(comparator)
    return {"comparator": comparator[columns], "comparator_columns": columns, "dim": np.array(comparator.size)}


def comparator_of(arrays: dict[str, Array]) -> Array:
    if "comparator_columns" not in arrays:
        return arrays["comparator"]
    if not 0 < arrays["dim"] <= MAX_DIMENSION:
        raise ValueError("its dimension is out of range")
    return SparseRow(arrays["comparator_columns"], arrays["comparator"]).dense(int(arrays["dim"]))


def optional_arrays(trace: Trace) -> dict[str, Array]:
    arrays = {name: column for name in _OPTIONAL_COLUMNS if (column := getattr(trace, name)) is not None}
    if trace.moves is not None:
        arrays |= {f"move_{name}": column for name, column in vars(trace.moves).items()}
    return arrays | arrays_outside_the_rows(trace)


def arrays_outside_the_rows(trace: Trace, written_out: bool = False) -> dict[str, Array]:
    """Return the arrays that no row's checksum covers. The summary's does."""
    arrays: dict[str, Array] = {}
    if trace.scales is not None:
        arrays |= {
            "scale_rounds": trace.scales.rounds,
        } | table_arrays("scales", trace.scales.values, written_out)
    if trace.pool_weights is not None:
        arrays["pool_weights"] = trace.pool_weights
    for number, member in enumerate(trace.members, start=1):
        own = table_arrays("decisions", member.trace.decisions, written_out)
        own |= {name: getattr(member.trace, name) for name in _MEMBER_COLUMNS} | optional_arrays(member.trace)
        arrays |= {f"member{number}_{name}": column for name, column in own.items()}
    return arrays


def members_of(trace: Trace, stated: list[dict[str, Any]], arrays: dict[str, Array]) -> tuple[MemberTrace, ...]:
    """Rebuild a pool's members from what the summary states of them, and their arrays."""
    rounds, dim = trace.decisions.shape
    shape = None if trace.pool_weights is None else trace.pool_weights.shape
    if shape != ((rounds, len(stated)) if stated else None):
        raise ValueError("the pool's weights do not have a row for each round and a column for each member")
    members = []
    for number, member in enumerate(stated, start=1):
        prefix = f"member{number}_"
        own = {name.removeprefix(prefix): column for name, column in arrays.items() if name.startswith(prefix)}
        columns: dict[str, Any] = {name: own[name] for name in _MEMBER_COLUMNS}
        is_whole = all(column.shape == (rounds,) for column in columns.values())
        columns["decisions"] = table_of("decisions", own, dim)
        is_whole = is_whole and len(columns["decisions"]) == rounds
        if not (is_whole and isinstance(member["lasted"], int) and 0 <= member["lasted"] <= rounds):
            raise ValueError(f"member {number} does not have the run's rounds")
        own_trace = Trace(delays=trace.delays, seconds=np.zeros(rounds), **columns, **optional_fields(own, rounds, dim))
        members.append(MemberTrace(Method(**member["learner"]), own_trace, member["lasted"]))
    return tuple(members)


def optional_fields(arrays: dict[str, Array], rounds: int, dim: int) -> dict[str, Any]:
    """Turn what `optional_arrays` gave back into the fields of a trace."""
    found: dict[str, Any] = {name: arrays.get(name) for name in _OPTIONAL_COLUMNS}
    if "move_rounds" in arrays:
        moves = Moves(*(arrays[f"move_{field.name}"] for field in fields(Moves)))
        if not ((moves.rounds >= 0) & (moves.rounds < rounds)).all():
            raise ValueError("an inner step lies outside the run")
        found["moves"] = moves
    if "scales" in arrays:
        found["scales"] = _scales(arrays["scale_rounds"], table_of("scales", arrays, dim, fill=1.0))
    return found


def _scales(rounds: Array, values: PointTable) -> PsiScales:
    entries = stored_entries(values.distinct)
    is_ordered = rounds.ndim == 1 and (np.diff(rounds) > 0).all()
    if not (is_ordered and len(values) == rounds.size and ((entries > 0) & np.isfinite(entries)).all()):
        raise ValueError("psi's scales are not rows of positive numbers, in the order of their rounds")
    return PsiScales(rounds, values)
