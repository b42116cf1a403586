"""The part of the schema that only saves work: the last solution, the solvers' memory, and a history's surrogate."""

from ftdrl.history.cuts import Cuts
from ftdrl.history.history import History
from ftdrl.history.quadratic_model import Expansion, GramNorm, QuadraticModel
from ftdrl.history.stores import Stack
from ftdrl.history.surrogate import Surrogate
from ftdrl.learners.saving.functions import Document, read_store, vector, write_store
from ftdrl.numerics.minorant import Minorant
from ftdrl.solvers.clarabel import ClarabelMemory
from ftdrl.solvers.cutting_planes import CutMemory
from ftdrl.solvers.inexact import TiltMemory
from ftdrl.solvers.newton.mirror import MirrorMemory
from ftdrl.solvers.newton.sparse_system import Density
from ftdrl.solvers.quicker import Turns
from ftdrl.solvers.solution import UNSOLVED, DualState, Memory, Solution
from ftdrl.solvers.surrogate import Credit
from ftdrl.solvers.working_set import Pause

# These keys are in the order of the fields that they hold.
_MINORANT = ("value", "intercept", "slope", "size", "slope_size", "depth", "curvature")
_EXPANSION = ("hessian", "squares", "offset_squares", "radius", "steepest", "rows_summed")


def write_cache(history: History, solution: Solution) -> Document:
    memory = solution.memory
    mirror = memory.recall(MirrorMemory)
    return {
        "point": solution.x,
        "mirror_point": solution.theta,
        "minorant": solution.minorant and _write_minorant(solution.minorant),
        "inverse": mirror.inverse,
        "spare_steps": mirror.spare_steps,
        "smoothing": mirror.smoothing,
        "tolerance_ratio": memory.recall(ClarabelMemory).tolerance_ratio,
        "tilt": memory.recall(TiltMemory).tilt,
        "dense": memory.recall(Density).is_dense,
        "turns": list(memory.recall(Turns)),
        "pause": list(memory.recall(Pause)),
        "credit": memory.recall(Credit).steps,
        "summary": _write_surrogate(history),
        "coast": _write_dual_state(solution.dual_state, history),
        "cuts": [
            {"group": number, "planes": planes, "reach": cuts.reach}
            for number, group in enumerate(history.groups)
            for cuts in memory.recall(CutMemory).cuts
            if len(planes := cuts.under(group))
        ],
    }


def read_cache(cache: Document, history: History) -> tuple[History, Solution]:
    """Return the history with its surrogate, and the last solution."""
    cuts = tuple(Cuts.of(history.groups[own["group"]], own["planes"], own["reach"]) for own in cache["cuts"])
    memory = Memory(
        MirrorMemory(cache["inverse"], cache["spare_steps"], cache["smoothing"]),
        ClarabelMemory(cache["tolerance_ratio"]),
        TiltMemory(cache["tilt"]),
        Credit(cache["credit"]),
        CutMemory(cuts),
        Pause(*map(int, cache.get("pause", ()))),
        Turns(*map(int, cache.get("turns", ()))),
        Density(bool(cache.get("dense"))),
    )
    minorant = cache["minorant"] and _read_minorant(cache["minorant"])
    solution = Solution(vector(cache["point"], history.dim), UNSOLVED, minorant, cache["mirror_point"], memory)
    if not cache["summary"]:
        return history, solution
    surrogate = _read_surrogate(cache["summary"], history)
    if cache.get("coast"):
        solution = solution._replace(dual_state=_read_dual_state(cache["coast"], surrogate))
    return history.with_surrogate(surrogate), solution


def _write_minorant(minorant: Minorant) -> Document:
    return dict(zip(_MINORANT, minorant, strict=True))


def _read_minorant(minorant: Document) -> Minorant:
    return Minorant(*(minorant[key] for key in _MINORANT))


def _write_surrogate(history: History) -> Document | None:
    if history.surrogate is None:
        return None
    model, threshold, seen, live = history.surrogate
    keys = list(history.parts)
    parts = [
        {"part": keys.index(key), "seen": count, "live": write_store(live[key]) if key in live else None}
        for key, count in seen.items()
    ]
    return dict(zip(_EXPANSION, model.expansion[1:], strict=True)) | {
        "anchor": model.point,
        "root": model.gram_norm.root,
        "inverse": model.gram_norm.inverse,
        "minorant": _write_minorant(model.expansion.tangent),
        "threshold": threshold,
        "parts": parts,
    }


def _read_surrogate(stored: Document, history: History) -> Surrogate:
    keys = list(history.parts)
    expansion = Expansion(_read_minorant(stored["minorant"]), *(stored[key] for key in _EXPANSION))
    gram_norm = GramNorm(stored["root"], stored["inverse"])
    model = QuadraticModel(vector(stored["anchor"], history.dim), gram_norm, expansion)
    model.at(model.point)  # This fails now if the shapes disagree.
    seen = {keys[part["part"]]: int(part["seen"]) for part in stored["parts"]}
    live = {keys[part["part"]]: Stack(read_store(part["live"]).rows) for part in stored["parts"] if part["live"]}
    return Surrogate(model, stored["threshold"], seen, live)


def _write_dual_state(state: DualState | None, history: History) -> Document | None:
    if state is None or history.surrogate is None or state.model is not history.surrogate.model:
        return None
    return {
        "rest": _write_minorant(state.rest),
        "modelled": _write_minorant(state.modelled),
        "mirror_point": state.theta,
        "slope": state.slope,
        "saved": state.steps_saved,
    }


def _read_dual_state(stored: Document, surrogate: Surrogate) -> DualState:
    modelled = _read_minorant(stored["modelled"])
    rest = _read_minorant(stored["rest"])
    return DualState(surrogate.model, modelled, rest, stored["mirror_point"], stored["slope"], stored["saved"])
