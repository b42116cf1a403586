"""Builds a Problem from a built-in name, a problem file or a function."""

import hashlib
import inspect
import os
import sys
import traceback
import types
from collections.abc import Callable, Mapping
from contextvars import copy_context
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from ftdrl.exceptions import FtdrlError
from ftdrl.runs.problem import Problem, wanted_rounds
from ftdrl.support import arguments
from ftdrl.support.limits import MAX_DENSE_ENTRIES, MAX_DIMENSION, MAX_ROUNDS
from ftdrl.workflows.fit_problem import FIT, fit_problem

BUILT_IN = ("classification", "regression", "classification-sc", "regression-sc", "portfolio")
Source: TypeAlias = str | os.PathLike[str] | Problem | Callable[..., Problem]


def built_in_name(source: Any) -> str | None:
    name = source.replace("_", "-") if isinstance(source, str) else None
    return name if name in (*BUILT_IN, FIT) else None


def data_digest(data: Any) -> str | None:
    """The hash of a data file or a DataFrame; None for a bundled name."""
    if isinstance(data, pd.DataFrame):
        cells = pd.util.hash_pandas_object(data.astype(str)).to_numpy()
        return hashlib.sha256(repr(list(data.columns)).encode() + cells.tobytes()).hexdigest()
    if not isinstance(data, str | os.PathLike) or not Path(data).is_file():
        return None
    with Path(data).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def build_problem(source: Source, options: Mapping[str, Any], seed: int, max_delay: int | None = None) -> Problem:
    """`seed` and `max_delay` are offered to the problem; `options` it must take, though `rounds` can also cut it."""
    rounds = options.get("rounds")
    _check_size(rounds, options.get("dim"), built_in_name(source) is not None and "data" not in options)
    arguments.whole("seed", seed, 0)
    function = (lambda: source) if isinstance(source, Problem) else source if callable(source) else _function(source)
    parameters = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    passed = {name: value for name, value in {**options, "seed": seed}.items() if takes_any or name in parameters}
    if refused := sorted(options.keys() - passed.keys() - {"rounds"}):
        raise FtdrlError(f"This problem does not take the option {refused[0]}; leave it out, or add it to problem().")
    if max_delay is not None and "max_delay" in parameters:
        passed["max_delay"] = max_delay
    context = copy_context()
    context.run(wanted_rounds.set, rounds)
    problem = _call(lambda: context.run(function, **passed), source)
    if not isinstance(problem, Problem):
        raise FtdrlError(f"problem() must return an ftdrl.Problem, not {type(problem).__name__}.")
    if rounds is None or rounds == problem.rounds:
        return problem
    if rounds > problem.rounds:
        notes = (*problem.notes, f"There are only {problem.rounds} rounds, not {rounds}.")
        return replace(problem, losses=problem.stream, notes=notes)
    delays = None if problem.delays is None else problem.delays[:rounds]
    model = problem.model and replace(problem.model, data=problem.model.data.take(slice(rounds)))
    return replace(problem, losses=problem.stream[:rounds], delays=delays, metrics=None, model=model)


def _check_size(rounds: Any, dim: Any, synthetic: bool) -> None:
    size = arguments.whole("rounds", 2000 if rounds is None else rounds, 1, MAX_ROUNDS)
    size *= arguments.whole("dim", 100 if dim is None else dim, 1, MAX_DIMENSION)
    if synthetic and size > MAX_DENSE_ENTRIES:
        raise FtdrlError(f"rounds x dim is {size:,}, above the limit of {MAX_DENSE_ENTRIES:,}; lower one of them.")


def _function(source: str | os.PathLike[str]) -> Callable[..., Problem]:
    if source == FIT:
        return fit_problem
    if name := built_in_name(source):
        return import_module(f"ftdrl.problems.{name.replace('-', '_')}").problem
    path = Path(source)
    if not path.is_file():
        raise FtdrlError(f"{source} is neither a problem file nor a built-in problem ({', '.join(BUILT_IN)}).")
    if path.suffix.lower() != ".py":
        raise FtdrlError(f"{source} is not a Python file; for data, name a problem and pass --data {source}.")
    module = types.ModuleType("ftdrl_problem_file")
    module.__file__ = str(path)
    _call(lambda: _execute(path, module), source)
    if not callable(getattr(module, "problem", None)):
        raise FtdrlError(f"{source} must define problem(**options), returning an ftdrl.Problem.")
    return module.problem


def _execute(path: Path, module: types.ModuleType) -> None:
    """As Python runs a script: its neighbours can be imported, and no stale bytecode is used."""
    folder = str(path.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)
    sys.modules[module.__name__] = module
    try:
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    finally:
        del sys.modules[module.__name__]


def _call(action: Callable[[], Any], source: Source) -> Any:
    try:
        return action()
    except FtdrlError:
        raise
    except Exception as error:
        name = str(Path(source)) if isinstance(source, str | os.PathLike) else "The problem"
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == name]
        raise FtdrlError(
            f"{name} failed{f' at line {lines[-1]}' if lines else ''}: {type(error).__name__}: {error}"
        ) from error
