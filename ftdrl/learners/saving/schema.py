"""Version 2 of a saved learner. Every key is spelled out, so that no name in the code is part of the format."""

from typing import Any

from ftdrl.exceptions import FtdrlError
from ftdrl.history.cuts import Cuts
from ftdrl.history.history import History
from ftdrl.learners import ALGORITHMS, Doubling
from ftdrl.learners.argmin import Discounted
from ftdrl.learners.base import Learner, State
from ftdrl.learners.descent import DescentState
from ftdrl.learners.doubling import Epoch
from ftdrl.learners.error_models import Errors, as_errors
from ftdrl.learners.leader import LeaderState
from ftdrl.learners.saving.fading import estimated_load, recounted
from ftdrl.learners.saving.functions import Document, read_history, vector, write_history
from ftdrl.learners.saving.geometry import read_geometry, write_geometry
from ftdrl.learners.saving.measurements import read_ledger, read_tuning, write_ledger, write_tuning
from ftdrl.learners.saving.surrogate import (
    read_coast,
    read_minorant,
    read_summary,
    write_coast,
    write_minorant,
    write_summary,
)
from ftdrl.learners.step import Step
from ftdrl.learners.tolerance import AdaptiveRho, Decay, Rho, TheoremRho
from ftdrl.solvers.certificate import Certificate, Witness
from ftdrl.solvers.minimise import UNSOLVED
from ftdrl.solvers.mirror_step import Centre
from ftdrl.solvers.objective import Memory, Solution


def write_learner(learner: Learner) -> Document:
    cls = learner.algorithm if isinstance(learner, Doubling) else type(learner)
    if ALGORITHMS.get(cls.name) is not cls or (isinstance(learner, Doubling) and type(learner) is not Doubling):
        raise FtdrlError("A subclass of a learner cannot be stored in this format, which holds no code; use pickle.")
    return {
        "algorithm": cls.name,
        "doubling": isinstance(learner, Doubling),
        "settings": _write_settings(learner),
        "geometry": write_geometry(learner.geometry),
        "warned": learner._warned,
        "state": _write_state(learner._state),
    }


def read_learner(document: Document, function: Rho, variables: Any) -> Learner:
    """`function` stands in for a rho that was one."""
    cls: Any = ALGORITHMS[document["algorithm"]]
    geometry, settings = read_geometry(document["geometry"], variables), _read_settings(document["settings"], function)
    learner = Doubling(cls, geometry, **settings) if document["doubling"] else cls(geometry, **settings)
    state = _read_state(document["state"], learner)
    if type(state.algorithm) is not type(learner._state.algorithm):
        raise ValueError("its state is another algorithm's")
    learner._state, learner._warned = state, bool(document["warned"])
    return learner


def _write_settings(learner: Any) -> Document:
    errors = as_errors(learner.errors)
    optional = {name: getattr(learner, name, None) for name in ("eta", "gamma", "lipschitz", "x1", "half_life")}
    return {name: value for name, value in optional.items() if value is not None} | {
        "rho": _write_rho(learner.rho),
        "solver": learner.solver,
        "strict": learner.strict,
        "errors": {"mode": errors.mode, "seed": errors.seed, "scale": errors.scale, "power": errors.power},
    }


def _read_settings(settings: Document, function: Rho) -> dict[str, Any]:
    errors = settings["errors"]
    return {name: settings[name] for name in ("eta", "gamma", "lipschitz", "x1", "half_life") if name in settings} | {
        "rho": _read_rho(settings["rho"], function),
        "solver": settings["solver"],
        "strict": settings["strict"],
        "errors": Errors(errors["mode"], errors["seed"], errors["scale"], errors["power"]),
    }


def _write_rho(rho: Rho) -> Document:
    if type(rho) is AdaptiveRho:
        return {"kind": "adaptive"}
    if type(rho) is TheoremRho:
        return {"kind": "theorem", "multiple": rho.multiple}
    if type(rho) is Decay:
        return {"kind": "decay", "scale": rho.scale, "power": rho.power}
    return {"kind": "constant", "value": rho} if isinstance(rho, float) else {"kind": "function"}


def _read_rho(rho: Document, function: Rho) -> Rho:
    if rho["kind"] == "adaptive":
        return AdaptiveRho()
    if rho["kind"] == "theorem":
        return TheoremRho(rho["multiple"])
    if rho["kind"] == "decay":
        return Decay(rho["scale"], rho["power"])
    return function if rho["kind"] == "function" else rho["value"]


def _write_state(state: State) -> Document:
    own = state.algorithm
    document: Document = {"round": state.round, "received": state.received, "waiting": state.waiting}
    document |= {"step": _write_step(state.step), "ledger": state.ledger and write_ledger(state.ledger)}
    if isinstance(own, Epoch):
        epoch = {"number": own.number, "first_round": own.first, "load": own.load, "state": _write_state(own.state)}
        return document | {"epoch": epoch}
    if isinstance(own, DescentState):
        centres = {"centre": _write_centre(own.centre), "start": _write_centre(own.start)}
        return document | {"descent": centres | {"eta": own.eta, "steepest": own.steepest}}
    leader = {
        "history": write_history(own.kept.history),
        "base_round": own.kept.base,
        "halvings": own.kept.halvings,
        "load": own.load,
        "steepest": own.steepest,
        "flattest": own.flattest,
    }
    return document | {
        "leader": leader | {"tuning": own.tuning and write_tuning(own.tuning), "cache": _write_cache(own.kept)}
    }


def _read_state(state: Document, learner: Any) -> State:
    dim = learner.geometry.dim
    step = _read_step(state["step"], dim)
    own: Epoch | DescentState | LeaderState
    if epoch := state.get("epoch"):
        inner, step.epoch_start = learner.restarted(epoch["number"]), epoch["first_round"]
        own = Epoch(epoch["number"], epoch["first_round"], inner, _read_state(epoch["state"], inner), epoch["load"])
    elif descent := state.get("descent"):
        centre, start = _read_centre(descent["centre"], dim), _read_centre(descent["start"], dim)
        own = DescentState(centre, start, float(descent["eta"]), float(descent["steepest"]))
    else:
        leader = state["leader"]
        history = read_history(leader["history"], dim)
        solution = _read_cache(leader["cache"], history) if "cache" in leader else Solution(step.decision, UNSOLVED)
        kept = Discounted(history, solution, leader.get("halvings", 0), leader.get("base_round", 0.0))
        if learner.half_life is not None and "halvings" not in leader:
            kept = recounted(kept, learner.half_life)
        load = leader.get("load") or estimated_load(state["round"], state["waiting"], learner.half_life)
        tuning = read_tuning(leader["tuning"], dim) if leader.get("tuning") else None
        own = LeaderState(kept, float(leader["steepest"]), float(leader["flattest"]), tuning, load)
    ledger = read_ledger(state["ledger"], dim) if state.get("ledger") else None
    return State(step, own, int(state["round"]), int(state["received"]), int(state["waiting"]), ledger)


def _write_step(step: Step) -> Document:
    certificate, witness = step.certificate, step.certificate.witness
    return {
        "decision": step.decision,
        "rho": step.rho,
        "eta": step.eta,
        "hinted": step.hinted,
        "rule": int(step.rule),
        "upper": certificate.upper,
        "lower": certificate.lower,
        "method": certificate.method,
        "allowance": certificate.allowance,
        "witness": witness
        and {
            "intercept": witness.intercept,
            "slope": witness.slope,
            "psi_weight": witness.psi_weight,
            "dual": witness.dual,
        },
    }


def _read_step(step: Document, dim: int) -> Step:
    witness = step["witness"]
    witness = witness and Witness(witness["intercept"], witness["slope"], witness["psi_weight"], witness["dual"])
    certificate = Certificate(float(step["upper"]), float(step["lower"]), step["method"], witness, step["allowance"])
    return Step(
        vector(step["decision"], dim),
        float(step["rho"]),
        certificate,
        float(step["eta"]),
        hinted=step.get("hinted", False),
        rule=step.get("rule", 0),
    )


def _write_centre(centre: Centre) -> Document:
    return {"point": centre.x, "mirror_point": centre.theta, "intercept": centre.intercept}


def _read_centre(centre: Document, dim: int) -> Centre:
    return Centre(vector(centre["point"], dim), vector(centre["mirror_point"], dim), float(centre["intercept"]))


def _write_cache(kept: Discounted) -> Document:
    solution = kept.solution
    minorant, memory = solution.minorant, solution.memory
    return {
        "point": solution.x,
        "mirror_point": solution.theta,
        "minorant": minorant and write_minorant(minorant),
        "inverse": memory.inverse,
        "spare_steps": memory.spare_steps,
        "smoothing": memory.smoothing,
        "tolerance_ratio": memory.tolerance_ratio,
        "tilt": memory.tilt,
        "credit": memory.credit,
        "summary": write_summary(kept.history),
        "coast": write_coast(solution.coast, kept.history),
        "cuts": [
            {"group": number, "planes": planes, "reach": cuts.reach}
            for number, group in enumerate(kept.history.groups.values())
            for cuts in memory.cuts
            if len(planes := cuts.under(group))
        ],
    }


def _read_cache(cache: Document, history: History) -> Solution:
    minorant, groups = cache["minorant"] and read_minorant(cache["minorant"]), list(history.groups.values())
    kept = {key: cache[key] for key in ("inverse", "spare_steps", "smoothing", "tolerance_ratio", "tilt", "credit")}
    cuts = (Cuts.of(groups[own["group"]], own["planes"], own["reach"]) for own in cache["cuts"])
    history.summary = cache["summary"] and read_summary(cache["summary"], history)
    coast = cache.get("coast") and history.summary and read_coast(cache["coast"], history.summary)
    memory = Memory(**kept, cuts=tuple(cuts))
    return Solution(vector(cache["point"], history.dim), UNSOLVED, minorant, cache["mirror_point"], memory, coast=coast)
