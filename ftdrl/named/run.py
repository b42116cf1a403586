"""One run of a named problem, with a record of how to build it again."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ftdrl.named.plan import Plan, Stream
from ftdrl.named.problems import build_problem, built_in_name, data_digest
from ftdrl.result import Result, run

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


def run_named(source: str, options: Mapping[str, Any], plan: Plan, seed: int, progress: bool) -> Result:
    digest = data_digest(options.get("data"))
    problem = build_problem(source, options, seed, plan.max_delay)
    stream = Stream.of(problem)
    lags = plan.delays(problem.delays, problem.rounds, seed)
    result = run(plan.learner(stream, lags, seed), stream.losses, lags, hint=problem.hint, progress=progress)
    notes = (*result._findings.notes, *problem.notes)
    if problem.delays is not None and plan.sets_delays:
        notes += ("The problem's own delays were replaced by drawn ones.",)
    rho = result._findings.method.rho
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
    stored = {name: value for name, value in zip(PLAN_OPTIONS, chosen) if value is not None} | dict(options)
    if digest is not None:
        stored["data"] = os.path.abspath(options["data"])
    origin = {
        "problem": built_in_name(source) or str(Path(source).absolute()),
        "options": stored,
        "seed": seed,
        "data_sha256": digest,
    }
    metrics = {} if problem.metrics is None else problem.metrics(result.decisions, result.comparator)
    figures = {str(name): float(value) for name, value in metrics.items()}
    return Result(replace(result._findings, origin=origin, notes=notes, metrics=figures), result._setting, progress)
