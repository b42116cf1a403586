"""`verify`: the sceptic's check of a run folder."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ftdrl import arguments
from ftdrl.exceptions import FtdrlError, InvalidLoss
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import Trace
from ftdrl.guarantees.verdicts import HOLDS, VIOLATED, Check
from ftdrl.learners import guarantee_of
from ftdrl.losses.history import History
from ftdrl.losses.scalar import USERS_OWN
from ftdrl.named.earlier import history_of_earlier_run
from ftdrl.named.plan import Plan
from ftdrl.named.problems import Source, build_problem, built_in_name, data_digest
from ftdrl.named.run import PLAN_OPTIONS
from ftdrl.progress import with_progress
from ftdrl.reports import summary
from ftdrl.reports.terminal import aligned, printable
from ftdrl.runs.problem import Problem
from ftdrl.runs.run_folder import RunFolder, read_run
from ftdrl.runs.streams import read_whole
from ftdrl.storage.archive import DAMAGE
from ftdrl.verification import readings, records
from ftdrl.verification.claims import rounds_of
from ftdrl.verification.proofs import Proofs

_TIGHTEST = 3


@dataclass(frozen=True)
class Verification:
    """What `verify` found. Rounds count from 1.

    Attributes:
        checks: each claim, with its verdict.
        solved_rounds: those whose objective was solved afresh, as tightly as can be.
        coverage: a few sentences on what was covered.
        proven_rounds: those whose gap the checker proved to be within rho. Any other is in an inconclusive check.

    >>> x = cp.Variable()
    >>> problem = ftdrl.Problem(ftdrl.Euclidean(x, 5), [cp.abs(x - y) for y in (1, 3, 2)])
    >>> ftdrl.run(ftdrl.FTDRL(problem.geometry, "adaptive"), problem.losses, 1).save("checked")
    >>> found = ftdrl.verify("checked", problem)
    >>> found.passed, found.proven_rounds
    (True, (1, 2, 3))
    """

    checks: tuple[Check, ...]
    solved_rounds: tuple[int, ...]
    coverage: str
    proven_rounds: tuple[int, ...] = ()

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


class _Scope(NamedTuple):
    """As in `verify`, with None for `samples` if all rounds are solved afresh."""

    samples: int | None
    seed: int
    exact: bool
    rounds: list[int] | None
    deadline: float
    progress: bool


def verify(
    folder: str | os.PathLike[str],
    problem: Source | None = None,
    *,
    data: str | os.PathLike[str] | None = None,
    all_rounds: bool = False,
    samples: int = 4,
    seed: int = 0,
    progress: bool = False,
    exact: bool = False,
    rounds: Iterable[int] | None = None,
    time_limit: float | None = None,
) -> Verification:
    """Rebuild a run's losses, check what its folder claims, and prove the gap of every round.

    Args:
        problem: the problem file, `Problem` or function that the run used. Only a built-in is taken from the folder.
        data: the data file, if it has moved.
        all_rounds: also solve every round afresh, instead of `samples` rounds drawn with `seed` and the three tightest.
        exact: prove the gaps and the regret interval in ball arithmetic. It needs python-flint.
        rounds: prove only these, counted from 1.
        time_limit: seconds after which no more rounds are begun.

    >>> from ftdrl.cli import main
    >>> status = main("run classification --rounds 50 --dim 5 --eta adaptive --out small".split())  # doctest: +ELLIPSIS
    Score...
    >>> len(ftdrl.verify("small").proven_rounds), ftdrl.verify("small", exact=True, rounds=[7, 50]).proven_rounds
    (50, (7, 50))
    """
    deadline = perf_counter() + (arguments.optional_positive("time_limit", time_limit) or np.inf)
    arguments.whole("samples", samples, 0)
    arguments.whole("seed", seed, 0)
    if exact and find_spec("flint") is None:
        raise FtdrlError("Exact verification needs python-flint; install ftdrl with its exact extra.")
    stored = read_run(Path(folder))
    chosen = None if rounds is None else _checked_rounds(rounds, len(stored.findings.trace))
    scope = _Scope(None if all_rounds else samples, seed, exact, chosen, deadline, progress)
    try:
        with np.errstate(all="ignore"):
            return _verify(stored, problem, data, scope)
    except (RecursionError, InvalidLoss) as error:
        raise FtdrlError(
            f"cvxpy cannot rebuild one of the losses as written, so the run cannot be verified: {error}"
        ) from error
    except DAMAGE as error:
        raise FtdrlError(f"The run in {folder} is damaged: {type(error).__name__}: {error}") from error


def _checked_rounds(rounds: Any, total: int) -> list[int]:
    listed = rounds if np.iterable(rounds) and not isinstance(rounds, str) else [rounds]
    return sorted({arguments.whole("Each of rounds", t, 1, total) - 1 for t in listed})


def _verify(stored: RunFolder, source: Source | None, data: Any, scope: _Scope) -> Verification:
    findings, origin, trace = stored.findings, stored.findings.origin, stored.findings.trace
    found = list(records.record_checks(stored))
    options = {name: value for name, value in origin["options"].items() if name not in PLAN_OPTIONS}
    options |= {} if data is None else {"data": data}
    if findings.fitted is not None and findings.fitted.prepared_like is not None:
        options["like"] = findings.fitted.prepared_like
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
    if (problem.rounds, problem.geometry.dim) != trace.decisions.shape:
        found.append(Check("the problem has the run's rounds and dimension", None, None, VIOLATED))
        return Verification(
            tuple(found), (), f"The problem has {problem.rounds} rounds of dimension {problem.geometry.dim}."
        )
    losses = read_whole(problem.stream, problem.geometry, own_losses=False)
    setting = Setting.of(
        findings.method, guarantee_of(findings.method), problem.geometry, losses, trace, findings.comparator
    )
    found += [
        *readings.feasibility_checks(stored, problem.geometry, scope.progress),
        *readings.loss_checks(stored, problem, setting, scope.seed, scope.progress),
        *_delay_checks(origin, problem, trace),
        *records.schedule_checks(setting),
        *records.move_checks(setting),
    ]
    coverage = f"The figures were checked in all {len(trace)} rounds."
    if any(check.violated for check in found):
        return Verification(tuple(found), (), f"{coverage} They failed, so no gap was proved.")
    # A bound is worked out again from the Lipschitz constants that the run had, which a ScalarLoss has a say in.
    as_run = replace(setting, losses=read_whole(problem.stream, problem.geometry)) if USERS_OWN else setting
    found += records.bound_checks(stored, as_run)
    return _prove(stored, problem, setting, scope, Verification(tuple(found), (), coverage))


def _prove(stored: RunFolder, problem: Problem, setting: Setting, scope: _Scope, so_far: Verification) -> Verification:
    findings, trace, total = stored.findings, setting.trace, len(setting.trace)
    exact = None
    if scope.exact:
        from ftdrl.verification.exact.run import ExactRun

        exact = ExactRun(problem, setting)
    proofs, chosen = Proofs(setting, exact), list(range(total)) if scope.rounds is None else scope.rounds
    sampled = set() if findings.method.is_own else _sampled_rounds(trace, chosen, scope.samples, scope.seed)
    earlier, done = history_of_earlier_run(findings.origin["from"]), 0
    for current in with_progress(
        rounds_of(setting, chosen, problem.hint, earlier), scope.progress, "Proving", "round", len(chosen)
    ):
        if perf_counter() > scope.deadline:
            break
        proofs.prove(current, afresh=current.t in sampled)
        done += 1
    proofs.leave(chosen[done:], "the time limit was reached")
    proofs.leave(sorted(set(range(total)) - set(chosen)), "other rounds were asked for")
    history = History.of(problem.geometry.dim, setting.losses.summed(slice(0, total)))
    checks = (*so_far.checks, *proofs.checks(), *proofs.comparator_checks(findings, history))
    solved, proven = tuple(t + 1 for t in chosen[:done] if t in sampled), tuple(t + 1 for t in proofs.proven)
    sentences = [so_far.coverage, f"The gap was proved{' exactly' * scope.exact} in {len(proven)} of them."]
    if earlier is not None:
        sentences.append("The losses of the earlier run were taken from its saved learner, as they stand.")
    if len(solved) == total:
        sentences.append("All were also solved afresh.")
    elif solved:
        listing = ", ".join(map(str, solved))
        sentences.append(
            f"Rounds {listing} were also solved afresh: a sample with seed {scope.seed}, and the tightest."
        )
    return Verification(checks, solved, " ".join(sentences), proven)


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
        yield records.agree("delays are the problem's", trace.delays, expected, np.arange(len(trace)), 0.0)


def _sampled_rounds(trace: Trace, chosen: list[int], samples: int | None, seed: int) -> set[int]:
    if samples is None or len(chosen) <= samples + _TIGHTEST:
        return set(chosen)
    tightest = np.argsort(-np.nan_to_num(trace.gaps / trace.rhos)[chosen], kind="stable")[:_TIGHTEST]
    drawn = np.random.default_rng(seed).choice(len(chosen), samples, replace=False)
    return {chosen[place] for place in (*tightest, *drawn)}
