"""The parts of a trace that a run folder keeps as named arrays, in details.npz."""

from dataclasses import fields
from typing import Any

import numpy as np

from ftdrl.guarantees.trace import Moves, PsiScales, Trace
from ftdrl.numerics.arrays import Array

_OPTIONAL_COLUMNS = ("gradients", "hinted", "rules")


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
    return arrays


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
