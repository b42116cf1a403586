"""The parts of a trace that a run folder keeps as named arrays, in details.npz."""

from dataclasses import fields
from typing import Any

import numpy as np

from ftdrl.guarantees.trace import MemberTrace, Method, Moves, PsiScales, Trace
from ftdrl.numerics.arrays import Array

_OPTIONAL_COLUMNS = ("gradients", "hinted", "rules", "pool_weights")
# A member's trace has these as arrays, where that of the run has them in rounds.csv and decisions.npy.
_MEMBER_COLUMNS = ("decisions", "losses", "uppers", "lowers", "rhos", "etas", "methods", "iterations", "epochs")


def optional_arrays(trace: Trace) -> dict[str, Array]:
    arrays = {name: column for name in _OPTIONAL_COLUMNS if (column := getattr(trace, name)) is not None}
    if trace.moves is not None:
        arrays |= {f"move_{name}": column for name, column in vars(trace.moves).items()}
    return arrays | arrays_outside_the_rows(trace)


def arrays_outside_the_rows(trace: Trace) -> dict[str, Array]:
    """Return the arrays that no row's checksum covers. The summary's does."""
    arrays: dict[str, Array] = {}
    if trace.scales is not None:
        arrays |= {"scale_rounds": trace.scales.rounds, "scales": trace.scales.values}
    if trace.pool_weights is not None:
        arrays["pool_weights"] = trace.pool_weights
    for number, member in enumerate(trace.members, start=1):
        own = {name: getattr(member.trace, name) for name in _MEMBER_COLUMNS} | optional_arrays(member.trace)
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
        is_whole = all(
            column.shape == ((rounds, dim) if name == "decisions" else (rounds,)) for name, column in columns.items()
        )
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
        found["scales"] = _scales(arrays["scale_rounds"], arrays["scales"], dim)
    return found


def _scales(rounds: Array, values: Array, dim: int) -> PsiScales:
    is_ordered = rounds.ndim == 1 and (np.diff(rounds) > 0).all()
    if not (is_ordered and values.shape == (rounds.size, dim) and ((values > 0) & np.isfinite(values)).all()):
        raise ValueError("psi's scales are not rows of positive numbers, in the order of their rounds")
    return PsiScales(rounds, values)
