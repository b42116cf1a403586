"""Holds a folder against what it says it was made from: the problem, the command's options, and the final model."""

import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ftdrl.data.preparation import Preparation
from ftdrl.exceptions import FtdrlError
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import Method
from ftdrl.learners import Pool
from ftdrl.learners.saving import load_learner
from ftdrl.models.fitted import Fitted
from ftdrl.runs.findings import Findings
from ftdrl.runs.problem import Problem
from ftdrl.runs.run_folder import LEARNER, ROW_PREDICTIONS
from ftdrl.storage.text import plain
from ftdrl.verification.audit import AGREEMENT, Audit
from ftdrl.verification.records import agree, none_of
from ftdrl.workflows.plan import Plan, Stream
from ftdrl.workflows.run import first_learner

# These options go to a `Plan` under their own names.
_PLAN_FIELDS = ("algorithm", "eta", "rho", "errors", "solver", "half_life")
_TUNED_TO_THE_DATA = ("eta", "gamma", "lipschitz")
# The parts of a preparation that turn a row into features, and a score into a prediction.
_PREPARATION_WORDS = ("task", "names", "columns", "levels", "categories", "intercept", "target", "classes")
_PREPARATION_NUMBERS = ("fills", "centres", "scales", "target_centre", "target_scale")


def check_origin(folder: Path, findings: Findings, problem: Problem, setting: Setting, audit: Audit) -> None:
    origin = findings.origin
    audit.require("the geometry is the problem's", findings.geometry == repr(problem.geometry))
    is_continued = origin["from"] is not None
    if is_continued or findings.method.earlier_rounds:
        has_both = is_continued and findings.method.earlier_rounds > 0
        audit.require("a run that went on from another names it, and counts its rounds", has_both)
    delays = findings.trace.delays
    if origin["problem"] is not None:
        options = origin["options"]
        plan = Plan(max_delay=options.get("max_delay"), delay_pattern=options.get("delay_pattern"))
        expected = plan.delays(problem.delays, delays.size, origin["seed"] or 0)
        audit.checks.append(agree("delays are the problem's", delays, expected, np.arange(delays.size), 0.0))
        wrong = _settings_unlike_the_options(findings, problem, setting)
        audit.checks.append(none_of("the learner is the one that the options give", wrong))
    elif problem.delays is not None and np.array_equal(delays, problem.delays):
        audit.require("delays are the problem's", True)
    else:
        audit.trust("the delays, which are not the Problem's own")
    if findings.fitted is not None:
        wrong = _model_faults(folder, findings, findings.fitted, problem)
        audit.checks.append(none_of("the model follows from the problem and the run", wrong))


def _settings_unlike_the_options(findings: Findings, problem: Problem, setting: Setting) -> list[str]:
    options = findings.origin["options"]
    chosen = {name: options[name] for name in _PLAN_FIELDS if name in options}
    is_continued = findings.origin["from"] is not None
    stream = Stream(problem.geometry, setting.losses, problem.delays, problem.lipschitz, problem.gamma)
    try:
        plan = Plan(**chosen, gamma=options.get("learner_gamma"))
        learner = first_learner(findings.origin["problem"], options, plan, stream, findings.trace.delays, 0)
    except FtdrlError:
        # The new rows alone may lack a constant that the earlier ones had.
        return [] if is_continued else ["they give none"]
    wrong = _differences(findings.method, learner.method)
    stated = [member.method for member in findings.trace.members]
    fresh = [member.method for member in learner.members] if isinstance(learner, Pool) else []
    if len(stated) != len(fresh) or any(map(_differences, stated, fresh)):
        wrong.append("members")
    return [name for name in wrong if not (is_continued and name in _TUNED_TO_THE_DATA)]


def _differences(stated: Method, fresh: Method) -> list[str]:
    expected = asdict(replace(fresh, earlier_rounds=stated.earlier_rounds))
    return [name for name, value in asdict(stated).items() if not _is_same_setting(value, expected[name])]


def _is_same_setting(stated: Any, fresh: Any) -> bool:
    if isinstance(stated, float) and isinstance(fresh, float):
        return math.isclose(stated, fresh, rel_tol=AGREEMENT)
    return stated == fresh


def _model_faults(folder: Path, findings: Findings, stated: Fitted, problem: Problem) -> list[str]:
    """The weights come from an update after the last round, so they are only held against X and the saved learner."""
    if problem.model is None:
        return ["the problem has none"]
    weights = stated.weights.ravel()
    fresh = Fitted.of(problem.model, findings.trace.decisions, findings.comparator, weights)
    labels = ("task", "loss", "quantile", "names", "classes")
    holds = {name: getattr(stated, name) == getattr(fresh, name) for name in labels}
    holds["scorecard"] = (
        stated.scorecard.baseline == fresh.scorecard.baseline
        and stated.scorecard.rounds == fresh.scorecard.rounds
        and _is_same_table(stated.scorecard.curves, fresh.scorecard.curves)
    )
    holds["last known value"] = _is_same_table(stated.scorecard.last_known or [], fresh.scorecard.last_known or [])
    holds[ROW_PREDICTIONS] = _is_same_rows(stated.rows, fresh.rows)
    holds["preparation"] = _is_same_preparation(stated.preparation, fresh.preparation)
    region = problem.geometry.region
    holds["weights"] = region.contains(weights) or _is_same_table(weights, region.restore(weights))
    if stated.preparation is not None and (folder / LEARNER).exists():
        learner = load_learner(folder / LEARNER)
        holds[LEARNER] = np.array_equal(learner.decision, weights) and not _differences(findings.method, learner.method)
    return [name for name, is_right in holds.items() if not is_right]


def _is_same_rows(stated: pd.DataFrame | None, fresh: pd.DataFrame | None) -> bool:
    """The stated ones are text. A label is left to its chances, since rounding can choose it in a tie."""
    if stated is None or fresh is None or stated.shape != fresh.shape:
        return stated is fresh
    places = [place for place, kind in enumerate(fresh.dtypes) if pd.api.types.is_numeric_dtype(kind)]
    return _is_same_table(stated.iloc[:, places].apply(pd.to_numeric, errors="coerce"), fresh.iloc[:, places])


def _is_same_preparation(stated: Preparation | None, fresh: Preparation | None) -> bool:
    if stated is None or fresh is None:
        return stated is fresh
    first = plain(stated.to_document())
    second = plain(fresh.to_document())
    has_same_words = all(first[name] == second[name] for name in _PREPARATION_WORDS)
    return has_same_words and all(_is_same_table(first[name], second[name]) for name in _PREPARATION_NUMBERS)


def _is_same_table(stated: Any, fresh: Any) -> bool:
    """JSON keeps no difference between the numbers that are not finite."""
    tables = (np.asarray(each, dtype=float) for each in (stated, fresh))
    first, second = (np.where(np.isfinite(table), table, math.inf) for table in tables)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=1e-9)
