"""One run of a named problem, with a record of how to build it again."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ftdrl.exceptions import FtdrlError
from ftdrl.learners import Learner
from ftdrl.learners.tolerance import describe_rho
from ftdrl.models.fitted import Fitted
from ftdrl.numerics.arrays import Array
from ftdrl.result import Result, result_of
from ftdrl.runs.model_warnings import with_model_warnings
from ftdrl.runs.play import Replay
from ftdrl.runs.players import Player
from ftdrl.support.progress import announced
from ftdrl.workflows.earlier import EarlierRun
from ftdrl.workflows.fit_problem import FIT, fit_learner
from ftdrl.workflows.going_on import going_on_notes, has_no_new_rows, late_labels_of, with_rows_logged
from ftdrl.workflows.late_labels import learn_late
from ftdrl.workflows.plan import Plan, Stream
from ftdrl.workflows.problems import build_problem, built_in_name, data_digest

# In a stored run's options, these choose the learner and the delays. The others are the problem's.
PLAN_OPTIONS = (
    "algorithm",
    "eta",
    "learner_gamma",
    "rho",
    "errors",
    "solver",
    "max_delay",
    "delay_pattern",
    "half_life",
)


# A run that goes on from another may have its own of these. It takes all other options from that one.
_OF_THE_NEW_ROWS = ("data", "rounds", "shuffle", "encoding", "decimal", "date_order", "sheet", "drop_incomplete")
_OF_THE_DELAYS = ("max_delay", "delay_pattern")
_LARGE_BYTES = 20_000_000


def run_named(
    source: str, options: Mapping[str, Any], plan: Plan, seed: int, progress: bool, earlier: EarlierRun | None = None
) -> Result:
    name = built_in_name(source) or str(Path(source).absolute())
    if earlier is not None:
        options, plan = _going_on(earlier, name, options, plan)
    digest = data_digest(options.get("data"))
    is_slow = progress and _is_large(options.get("data"))
    with announced("Reading the data", is_slow):
        like = None if earlier is None else earlier.like()
        problem = build_problem(source, options if like is None else {**options, "like": like}, seed, plan.max_delay)
        stream = Stream.of(problem)
        late = None if like is None else late_labels_of(source, options, like, problem, seed, plan)
    lags = plan.delays(problem.delays, problem.rounds, seed)
    with announced("Setting the rate", is_slow):
        if earlier is not None:
            learner = earlier.learner_for(problem.geometry)
        else:
            learner = first_learner(name, options, plan, stream, lags, seed)
    learner.strict = plan.strict
    earlier_rounds = learner.round
    replay = Replay(Player(learner, earlier_rounds), stream.losses, lags, problem._steering)
    result = result_of(replay, progress, is_rough=name == FIT)
    notes = (*result._findings.notes, *problem.notes)
    if problem.delays is not None and plan.sets_delays:
        notes += ("The problem's own delays were replaced by drawn ones.",)
    stored = {} if name == FIT else _plan_options(plan, result._findings.method.rho)
    if earlier is not None:
        stored = {key: value for key, value in earlier.summary["options"].items() if key in PLAN_OPTIONS}
        stored |= {key: value for key in _OF_THE_DELAYS if (value := getattr(plan, key)) is not None}
        notes += going_on_notes(earlier, problem, late)
    stored |= dict(options) | ({} if digest is None else {"data": name_of_data(options["data"])})
    origin = {
        "problem": name,
        "options": stored,
        "seed": seed,
        "data_sha256": digest,
        "from": earlier and earlier.reference,
    }
    metrics = {} if problem.metrics is None else problem.metrics(result.decisions, result.comparator)
    figures = {str(name): float(value) for name, value in metrics.items()}
    fitted = None
    if problem.model is not None:
        replay.hand_over_the_rest()
        if earlier is not None and late is not None:
            if has_no_new_rows(problem):
                # Those rounds only scored the earlier model. The learner has played them already.
                learner = earlier.learner_for(problem.geometry)
                learner.strict = plan.strict
            learn_late(learner, late, earlier_rounds)
        fitted = Fitted.of(problem.model, result._findings.trace.decisions, result.comparator, learner.decision)
        preparation = like if has_no_new_rows(problem) and name != FIT else fitted.preparation
        preparation = preparation and with_rows_logged(preparation, problem.model, lags, earlier_rounds, late)
        fitted = replace(fitted, preparation=preparation, prepared_like=like)
    findings = replace(result._findings, origin=origin, notes=notes, metrics=figures, fitted=fitted)
    if problem.model is not None and not has_no_new_rows(problem):
        findings = with_model_warnings(findings, problem.model)
    return Result(findings, result._setting, progress, learner if fitted and fitted.preparation else None)


def first_learner(name: str, options: Mapping[str, Any], plan: Plan, stream: Stream, lags: Array, seed: int) -> Learner:
    return fit_learner(stream.geometry, "window" in options) if name == FIT else plan.learner(stream, lags, seed)


def name_of_data(data: Any) -> str:
    return os.path.abspath(data) if isinstance(data, str | os.PathLike) else "a DataFrame"


def _is_large(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and os.path.isfile(data) and os.path.getsize(data) > _LARGE_BYTES


def _plan_options(plan: Plan, rho: str | None) -> dict[str, Any]:
    chosen = (
        plan.algorithm,
        plan.eta,
        plan.gamma,
        rho,
        str(plan.errors),
        plan.solver,
        plan.max_delay,
        plan.delay_pattern,
        plan.half_life,
    )
    return {name: value for name, value in zip(PLAN_OPTIONS, chosen) if value is not None}


def _going_on(earlier: EarlierRun, name: str, options: Mapping[str, Any], plan: Plan) -> tuple[dict[str, Any], Plan]:
    """The problem's options, and the plan for the delays."""
    old = earlier.summary["options"]
    where = f"The run in {earlier.folder}"
    if (name == FIT) != (earlier.summary["problem"] == FIT):
        command = "run" if name == FIT else FIT
        raise FtdrlError(f"{where} was made by ftdrl {command}, so go on from it with that.")
    if name != earlier.summary["problem"] or "data" not in options:
        raise FtdrlError(
            f"{where} is of {earlier.summary['problem']}; name that problem, and the new rows with --data."
        )
    if data_digest(options["data"]) == (earlier.summary["data_sha256"] or "") and "rounds" not in old:
        raise FtdrlError(f"{where} has played all of {name_of_data(options['data'])}; give a file with new rows.")
    defaults = _plan_options(Plan(), None)
    asked = _plan_options(plan, None if plan.rho is None else describe_rho(plan.rho)) | dict(options)
    for key, value in asked.items():
        is_inferred = key == "target" and value == earlier.preparation.target
        if (
            key not in (*_OF_THE_NEW_ROWS, *_OF_THE_DELAYS)
            and not is_inferred
            and value not in (old.get(key), defaults.get(key))
        ):
            raise FtdrlError(f"{where} has settled {key}; leave it out, or start a new run.")
    kept = {key: value for key, value in old.items() if key not in (*PLAN_OPTIONS, *_OF_THE_NEW_ROWS)}
    delays = {key: getattr(plan, key) or old.get(key) for key in _OF_THE_DELAYS}
    return kept | dict(options), replace(plan, **delays)
