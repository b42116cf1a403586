"""The format of a saved learner. Every key is spelled out, so that no name in the code is part of the format."""

from dataclasses import replace
from typing import Any

import numpy as np

from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.guarantees.trace import ADAPTIVE
from ftdrl.history.forgetting import Clock
from ftdrl.learners.algorithms import ALGORITHMS
from ftdrl.learners.base import Learner, State
from ftdrl.learners.descent import DescentState
from ftdrl.learners.doubling import Doubling, Epoch
from ftdrl.learners.error_models import Errors, as_errors
from ftdrl.learners.leader_state import LeaderState
from ftdrl.learners.rates import Observed
from ftdrl.learners.saving.cache import read_cache, write_cache
from ftdrl.learners.saving.functions import Document, read_history, vector, write_history
from ftdrl.learners.saving.geometry import read_geometry, write_geometry
from ftdrl.learners.saving.measurements import read_pending, read_tuning, write_pending, write_tuning
from ftdrl.learners.saving.vectors import read_point, read_space, write_point, write_space
from ftdrl.learners.saving.version2 import estimated_load, recounted
from ftdrl.learners.step import Step
from ftdrl.learners.tolerance import AdaptiveRho, Decay, Rho, TheoremRho
from ftdrl.solvers.certificate import Certificate, HeldWitness, RescaledCertificate
from ftdrl.solvers.closed_form import Centre
from ftdrl.solvers.solution import Solution

# These settings are stored only if they were given.
_OPTIONAL = ("eta", "gamma", "lipschitz", "x1", "half_life", "rescale")


def write_learner(learner: Learner) -> Document:
    document = write_algorithm(learner, learner._state)
    return document | {"geometry": write_geometry(learner.geometry), "warned": learner._warned}


def read_learner(document: Document, function: Rho, variables: Any) -> Learner:
    """`function` stands in for a rho that was one."""
    learner = new_learner(document, read_geometry(document["geometry"], variables), function)
    learner._state = read_state(document["state"], learner)
    learner._warned = bool(document["warned"])
    return learner


def write_algorithm(learner: Learner, state: State) -> Document:
    cls = learner.algorithm if isinstance(learner, Doubling) else type(learner)
    if ALGORITHMS.get(cls.name) is not cls or (isinstance(learner, Doubling) and type(learner) is not Doubling):
        raise FtdrlError("A subclass of a learner cannot be stored in this format, which holds no code; use pickle.")
    return {
        "algorithm": cls.name,
        "doubling": isinstance(learner, Doubling),
        "settings": write_settings(learner),
        "state": _write_state(state),
    }


def new_learner(document: Document, geometry: Geometry, function: Rho) -> Learner:
    """Make a learner with the stored settings, at its first round."""
    cls: Any = ALGORITHMS[document["algorithm"]]
    settings = read_settings(document["settings"], function)
    if document["doubling"]:
        return Doubling(cls, geometry, **settings)
    if not settings.get("rescale"):
        return cls(geometry, **settings)
    # Only the adaptive rate can begin with a rescaled psi, but the user may have changed eta since.
    learner = cls(geometry, **settings | {"eta": ADAPTIVE})
    learner.eta = settings.get("eta")
    return learner


def write_settings(learner: Any) -> Document:
    errors = as_errors(learner.errors)
    optional = {name: getattr(learner, name, None) for name in _OPTIONAL}
    optional["rescale"] = optional["rescale"] or None
    return {name: value for name, value in optional.items() if value is not None} | {
        "rho": _write_rho(learner.rho),
        "solver": learner.solver,
        "strict": learner.strict,
        "errors": {"mode": errors.mode, "seed": errors.seed, "scale": errors.scale, "power": errors.power},
    }


def read_settings(settings: Document, function: Rho) -> dict[str, Any]:
    errors = settings["errors"]
    return {name: settings[name] for name in _OPTIONAL if name in settings} | {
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


def write_shared_state(state: State) -> Document:
    """Write all but the algorithm's own part."""
    return {
        "round": state.round,
        "received": state.received,
        "waiting": state.waiting,
        "step": _write_step(state.step),
        "ledger": state.pending and write_pending(state.pending, state.step.point.size),
    }


def read_shared_state(state: Document, algorithm: Any, geometry: Geometry) -> State:
    pending = read_pending(state["ledger"], geometry) if state.get("ledger") else None
    counts = (int(state["round"]), int(state["received"]), int(state["waiting"]))
    return State(_read_step(state["step"], geometry.dim), algorithm, *counts, pending)


def _write_state(state: State) -> Document:
    own = state.algorithm
    document = write_shared_state(state)
    if isinstance(own, Epoch):
        epoch = {"number": own.number, "first_round": own.first, "load": own.load, "state": _write_state(own.state)}
        return document | {"epoch": epoch}
    if isinstance(own, DescentState):
        centres = {"centre": _write_centre(own.centre), "start": _write_centre(own.start)}
        return document | {"descent": centres | {"eta": own.eta, "steepest": own.steepest}}
    return document | {"leader": _write_leader(own)}


def read_state(state: Document, learner: Any) -> State:
    dim = learner.geometry.dim
    shared = read_shared_state(state, None, learner.geometry)
    step = shared.step
    own: Epoch | DescentState | LeaderState
    if epoch := state.get("epoch"):
        inner = learner.restarted(epoch["number"])
        step.epoch_start = epoch["first_round"]
        own = Epoch(epoch["number"], epoch["first_round"], inner, read_state(epoch["state"], inner), epoch["load"])
    elif descent := state.get("descent"):
        centre = _read_centre(descent["centre"], dim)
        start = _read_centre(descent["start"], dim)
        own = DescentState(centre, start, float(descent["eta"]), float(descent["steepest"]))
    else:
        own = _read_leader(state, step, learner)
    if type(own) is not type(learner._state.algorithm):
        raise ValueError("its state is another algorithm's")
    return shared._replace(algorithm=own)


def _write_leader(leader: LeaderState) -> Document:
    space, history, solution, observed, stood, *_ = leader.settled()
    return {
        "space": write_space(space),
        "stood": stood,
        "history": write_history(history),
        "halvings": 0 if history.clock is None else history.clock.halvings,
        "load": observed.load,
        "steepest": observed.steepest,
        "flattest": observed.flattest,
        "tuning": observed.tuning and write_tuning(observed.tuning),
        "cache": write_cache(history, solution),
    }


def _read_leader(state: Document, step: Step, learner: Any) -> LeaderState:
    half_life = learner.half_life
    leader = state["leader"]
    space = read_space(leader.get("space"), learner.geometry)
    history = read_history(leader["history"], space.geometry.dim)
    solution = Solution(space.inner(step.point))
    if "cache" in leader:
        history, solution = read_cache(leader["cache"], history)
    if half_life is not None and "halvings" in leader:
        history = replace(history, clock=Clock(half_life, leader["halvings"]))
    elif half_life is not None:
        history = recounted(history.with_surrogate(None), leader.get("base_round", 0.0), half_life)
        solution = Solution(solution.x)

    load = leader.get("load") or estimated_load(state["round"], state["waiting"], half_life)
    fresh = learner._state.algorithm.observed.tuning
    tuning = read_tuning(leader["tuning"], space, fresh) if leader.get("tuning") and fresh else None
    observed = Observed(float(leader["steepest"]), float(leader["flattest"]), load, tuning)
    # A decision can stand only if it is known to be the solution.
    if space.is_whole and np.array_equal(step.point, solution.x):
        step.point = solution.x
    return LeaderState(space, history, solution, observed, int(leader.get("stood", 0)))


def _write_step(step: Step) -> Document:
    certificate = step.certificate
    witness = step.certificate.witness
    return {
        "decision": write_point(step.point),
        "rho": step.rho,
        "eta": step.eta,
        "hinted": step.hinted,
        "constrained": step.constrained,
        "rule": int(step.rule),
        "upper": certificate.upper,
        "lower": certificate.lower,
        "method": certificate.method,
        "allowance": certificate.allowance,
        "psi_scales": write_point(getattr(certificate, "_scales", None)),
        "witness": witness
        and {
            "intercept": witness.intercept,
            "slope": write_point(witness[1]),
            "psi_weight": witness.psi_weight,
            "dual": witness.dual,
        },
    }


def _read_step(step: Document, dim: int) -> Step:
    witness = step["witness"]
    witness = witness and HeldWitness(
        witness["intercept"], read_point(witness["slope"], dim), witness["psi_weight"], witness["dual"]
    )
    certificate = Certificate(float(step["upper"]), float(step["lower"]), step["method"], witness, step["allowance"])
    if step.get("psi_scales") is not None:
        certificate = RescaledCertificate.of(certificate, read_point(step["psi_scales"], dim))
    return Step(
        read_point(step["decision"], dim),
        float(step["rho"]),
        certificate,
        float(step["eta"]),
        hinted=step.get("hinted", False),
        rule=step.get("rule", 0),
        constrained=step.get("constrained", False),
    )


def _write_centre(centre: Centre) -> Document:
    return {"point": centre.x, "mirror_point": centre.theta, "intercept": centre.intercept}


def _read_centre(centre: Document, dim: int) -> Centre:
    return Centre(vector(centre["point"], dim), vector(centre["mirror_point"], dim), float(centre["intercept"]))
