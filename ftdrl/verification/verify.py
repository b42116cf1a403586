"""`verify`: the sceptic's check of a run folder."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ftdrl import arguments
from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import Trace
from ftdrl.guarantees.verdicts import HOLDS, VIOLATED, Check
from ftdrl.learners import guarantee_of
from ftdrl.named.plan import Plan, Stream
from ftdrl.named.problems import Source, build_problem, built_in_name, data_digest
from ftdrl.named.run import PLAN_OPTIONS
from ftdrl.reports import summary
from ftdrl.reports.terminal import aligned, printable
from ftdrl.runs.problem import Problem
from ftdrl.runs.run_folder import RunFolder, read_run
from ftdrl.storage.archive import DAMAGE
from ftdrl.verification import every_round
from ftdrl.verification.minimiser import Minimiser
from ftdrl.verification.solved_rounds import SolvedRounds

_TIGHTEST = 3


@dataclass(frozen=True)
class Verification:
    """The checks made, the rounds (from 1) that were solved afresh, and a sentence on what was covered."""

    checks: tuple[Check, ...]
    solved_rounds: tuple[int, ...]
    coverage: str

    @property
    def passed(self) -> bool:
        """Whether no claim was violated."""
        return not any(check.violated for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        broken = [check for check in self.checks if check.violated]
        rounds = sorted({check.round for check in broken if check.round is not None})
        unsure = sum(check.verdict.startswith("inconclusive") for check in self.checks)
        if broken:
            ending = f"FAILED: {len(broken)} violated" + (f", first in round {rounds[0]}." if rounds else ".")
        else:
            ending = "Passed" + (f", with {unsure} inconclusive." if unsure else ".")
        return "\n".join(
            [
                aligned([summary.CHECK_HEADINGS, *summary.check_rows(self.checks)]),
                "",
                printable(self.coverage),
                ending,
            ]
        )


def verify(
    folder: str | os.PathLike[str],
    problem: Source | None = None,
    *,
    data: str | os.PathLike[str] | None = None,
    all_rounds: bool = False,
    samples: int = 4,
    seed: int = 0,
    progress: bool = False,
) -> Verification:
    """Rebuild a run's losses, and check what its folder claims with cvxpy and fresh conic solves.

    Args:
        problem: the problem file, `Problem` or function that the run used. Only a built-in is taken from the folder.
        data: the data file, if it has moved.
        all_rounds: solve every round afresh, instead of `samples` rounds drawn with `seed` and the three tightest.
    """
    arguments.whole("samples", samples, 0)
    arguments.whole("seed", seed, 0)
    stored = read_run(Path(folder))
    try:
        with np.errstate(all="ignore"):
            return _verify(stored, problem, data, None if all_rounds else samples, seed, progress)
    except (RecursionError, InvalidLoss) as error:
        raise FtdrlError(
            f"cvxpy cannot rebuild one of the losses as written, so the run cannot be verified: {error}"
        ) from error
    except DAMAGE as error:
        raise FtdrlError(f"The run in {folder} is damaged: {type(error).__name__}: {error}") from error


def _verify(
    stored: RunFolder, source: Source | None, data: Any, samples: int | None, seed: int, progress: bool
) -> Verification:
    findings, origin, trace = stored.findings, stored.findings.origin, stored.findings.trace
    found = list(every_round.record_checks(stored))
    options = {name: value for name, value in origin["options"].items() if name not in PLAN_OPTIONS}
    options |= {} if data is None else {"data": data}
    if origin["data_sha256"] is not None:
        digest = data_digest(options.get("data"))
        if digest is None:
            raise FtdrlError(f"The run's data file, {options.get('data')}, is missing; pass its new place with --data.")
        found.append(
            Check("the data file is unchanged", None, None, HOLDS if digest == origin["data_sha256"] else VIOLATED)
        )
        if found[-1].violated:
            return Verification(
                tuple(found), (), f"{options['data']} is not the data that was run, so the losses were not checked."
            )
    problem = _rebuild(source, origin, options)
    if (len(problem.losses), problem.geometry.dim) != trace.decisions.shape:
        found.append(Check("the problem has the run's rounds and dimension", None, None, VIOLATED))
        return Verification(
            tuple(found), (), f"The problem has {len(problem.losses)} rounds of dimension {problem.geometry.dim}."
        )
    guarantee, losses = guarantee_of(findings.method), Stream.of(problem).losses
    setting = Setting.of(findings.method, guarantee, problem.geometry, losses, trace, findings.comparator)
    minimiser = Minimiser(setting.steps_in, problem.geometry)
    found += [*every_round.loss_checks(stored, problem, minimiser), *_delay_checks(origin, problem, trace)]
    found += [
        *every_round.schedule_checks(setting),
        *every_round.move_checks(setting),
        *every_round.bound_checks(stored, setting),
    ]
    coverage = f"Cheap checks covered all {len(trace)} rounds."
    if any(check.violated for check in found):
        return Verification(tuple(found), (), f"{coverage} They failed, so nothing was solved afresh.")
    rounds = [] if findings.method.is_own else _chosen_rounds(trace, samples, seed)
    solving = SolvedRounds(setting, problem, minimiser)
    for t in tqdm(rounds, unit="round", leave=False, disable=not progress):
        solving.check_round(t)
    found += [*solving.round_checks(), *solving.comparator_checks(findings)]
    solved = tuple(t + 1 for t in rounds)
    if findings.method.is_own:
        coverage += " A fresh solve covered the comparator. What a learner of your own minimises is not known."
        return Verification(tuple(found), solved, coverage)
    if len(solved) == len(trace):
        return Verification(tuple(found), solved, f"{coverage} Fresh solves covered all of them, and the comparator.")
    coverage += f" Fresh solves covered the comparator and rounds {', '.join(map(str, solved))}:"
    return Verification(
        tuple(found), solved, f"{coverage} a sample with seed {seed}, and the tightest. --all covers every round."
    )


def _rebuild(source: Source | None, origin: dict[str, Any], options: dict[str, Any]) -> Problem:
    source = built_in_name(origin["problem"]) if source is None else source
    if source is None:
        made = "from Python" if origin["problem"] is None else f"with the problem file {origin['problem']}"
        raise FtdrlError(
            f"This run was made {made}, and verify runs no code that a folder names; pass --problem (problem=)."
        )
    if isinstance(source, Problem):
        options = {name: value for name, value in options.items() if name == "rounds"}
    return build_problem(source, options, origin["seed"] or 0, origin["options"].get("max_delay"))


def _delay_checks(origin: dict[str, Any], problem: Problem, trace: Trace) -> Iterator[Check]:
    """A run made from Python was free to use any delays."""
    if origin["problem"] is not None:
        plan = Plan(max_delay=origin["options"].get("max_delay"), delay_pattern=origin["options"].get("delay_pattern"))
        expected = plan.delays(problem.delays, len(trace), origin["seed"] or 0)
        yield every_round.agree("delays are the problem's", trace.delays, expected, np.arange(len(trace)), 0.0)


def _chosen_rounds(trace: Trace, samples: int | None, seed: int) -> list[int]:
    if samples is None or len(trace) <= samples + _TIGHTEST:
        return list(range(len(trace)))
    tightest = np.argsort(-np.nan_to_num(trace.gaps / trace.rhos), kind="stable")[:_TIGHTEST]
    return sorted(
        {*tightest.tolist(), *np.random.default_rng(seed).choice(len(trace), samples, replace=False).tolist()}
    )
