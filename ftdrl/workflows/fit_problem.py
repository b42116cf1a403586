"""The problem that `fit` runs, and its learner."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.dataset import Dataset
from ftdrl.data.fitting.rounds import made_alike, rounds_of
from ftdrl.data.fitting.setup import Choices, first_preparation
from ftdrl.data.formats.detect import Reading, Source, read_table
from ftdrl.data.load import check_choice, table_like
from ftdrl.data.messages import option
from ftdrl.data.preparation import Preparation
from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Euclidean, Geometry
from ftdrl.guarantees.trace import ADAPTIVE
from ftdrl.learners import FTDRL, Learner, Pool
from ftdrl.models.linear import LinearModel
from ftdrl.models.named_losses import LOSSES, checked_loss
from ftdrl.runs.problem import Problem
from ftdrl.templates.template import Template

FIT = "fit"
_TASKS = ("classification", "regression")


def fit_problem(
    *,
    data: Source,
    like: Preparation | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    drop_incomplete: bool = False,
    seed: int = 0,
    **choices: Any,
) -> Problem:
    """`like` is the preparation that an earlier run left, which has settled the choices."""
    reading = Reading(encoding, sheet, decimal)
    if like is None:
        chosen = _with_task_of_loss(Choices(**choices))
        check_choice("decimal", decimal, (None, ".", ","))
        table = read_table(data, reading)
        numbers = NumberReader(table, decimal)
        like = first_preparation(table, numbers, chosen)
        assert like.recipe is not None
        loss = checked_loss(like.task, chosen.loss, like.recipe.quantile)
        like = replace(like, recipe=replace(like.recipe, loss=loss))
    else:
        table, numbers = table_like(data, like, reading)
        made_alike(table, like)
    assert like.recipe is not None
    rounds = rounds_of(table, numbers, like, choices.get("date_order"), drop_incomplete)
    model = LinearModel(rounds, like.recipe.loss, like.recipe.quantile)
    x = cp.Variable(model.shape)
    losses = model.losses(x) if like.recipe.window is None else _corrected_losses(rounds, x)
    return Problem(Euclidean(x), losses, rounds.delays, notes=rounds.notes, model=model)


def fit_learner(geometry: Geometry, has_window: bool, strict: bool = False) -> Learner:
    """A pool scores its members on each round, and under a window those are not final. So one learner serves there."""
    return FTDRL(geometry, ADAPTIVE, rescale=True, strict=strict) if has_window else Pool(geometry, strict=strict)


def _with_task_of_loss(choices: Choices) -> Choices:
    check_choice("task", choices.task, (None, *_TASKS))
    loss = None if choices.loss is None else str(choices.loss).lower()
    if choices.quantile is not None:
        if loss not in (None, "quantile"):
            raise FtdrlError(f"{option('quantile')} is for the quantile loss, and not for {loss}.")
        loss = "quantile"
    check_choice("loss", loss, (None, "softmax", *(name for task in _TASKS for name in LOSSES[task])))
    of_loss = loss and ("regression" if loss in LOSSES["regression"] else "classification")
    return choices._replace(loss=loss, task=choices.task or of_loss)


def _corrected_losses(rounds: Dataset, x: cp.Variable) -> cp.Expression:
    """With s the score, a negative costs ln(1 + exp(s)), and a positive costs s less."""
    assert rounds.backdrop is not None and rounds.backdrop.corrects is not None
    row = cp.Parameter(x.size)
    is_row = cp.Parameter(nonneg=True)
    loss = Template(is_row * cp.logistic(row @ x) + (is_row - 1) * (row @ x), [row, is_row])
    return loss.over(rounds.features, np.where(rounds.backdrop.corrects, 0.0, 1.0))
