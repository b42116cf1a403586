"""A problem is called infeasible or unbounded only on evidence, and never on a solver's word."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy.optimize import minimize

import ftdrl
from ftdrl.conic.solve import Answer, Outcome


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize(
    "loss", [lambda x: x[0], lambda x: cp.square(x[0]) + x[1], lambda x: cp.abs(x[0] - x[1]) - 0.1 * x[0]]
)
def test_an_objective_that_keeps_falling_is_refused(loss, solver):
    x = cp.Variable(2)
    learner = ftdrl.FTDL(ftdrl.Euclidean(x), 1.0, solver=solver)
    with pytest.raises(ftdrl.FtdrlError, match=r"unbounded.*radius"):
        learner.update(loss(x))
    assert learner.round == 0


@pytest.mark.parametrize("losses", [lambda x: [-cp.log(x - 2)], lambda x: [-cp.sqrt(x - 0.5), -cp.log(0.2 - x)]])
def test_domains_that_miss_x_are_refused(losses):
    x = cp.Variable()
    with pytest.raises(ftdrl.InvalidLoss, match=r"no point of X|no feasible point"):
        ftdrl.FTDRL(ftdrl.Euclidean(x, 1), 1.0, 1e-6).update(losses(x))


@pytest.mark.filterwarnings("ignore::ftdrl.FtdrlWarning")
def test_a_badly_scaled_recourse_is_not_called_unbounded():
    x = cp.Variable()

    def loss(demand):
        y = cp.Variable(2, nonneg=True)
        stage = cp.Problem(cp.Minimize(y[0] + 1e6 * y[1]), [x + cp.sum(y) >= demand, y[0] <= 1e6])
        return 0.5 * x + partial_optimize(stage, [y])

    certificate = ftdrl.FTDL(ftdrl.Euclidean(x), 1e4).update([loss(d) for d in (3e6, -1e6, 2e6)]).certificate
    assert certificate.lower <= 4e6 <= certificate.upper


@pytest.mark.parametrize(
    ("outcome", "loss"),
    [(Outcome.INFEASIBLE, lambda x: -cp.log(x - 5) + x), (Outcome.UNBOUNDED, lambda x: cp.abs(x - 5) + x / 2)],
)
def test_a_false_status_gives_a_miss(outcome, loss, monkeypatch):
    def wrong(program, *_):
        return Answer(outcome, np.ones(program.cost.size), np.ones(program.rhs.size), 1, np.ones(program.rhs.size))

    for module in ("clarabel", "diagnosis"):
        monkeypatch.setattr(f"ftdrl.solvers.{module}.solve_program", wrong)
    x = cp.Variable()
    with pytest.warns(ftdrl.FtdrlWarning, match="certified gap is inf"):
        ftdrl.FTDL(ftdrl.Euclidean(x), 1e-6, solver="clarabel").update(loss(x))


def test_an_infimum_that_is_not_attained_needs_no_conic_solve():
    rng = np.random.default_rng(0)
    common, labels = rng.normal(size=(300, 3)), rng.choice([-1.0, 1.0], 300)
    # Each rare tag occurs with one label only, so its weight runs away.
    tags = np.eye(300, 5)
    rows = np.column_stack([common, (tags - tags.mean(axis=0)) / tags.std(axis=0), np.ones(300)]) * labels[:, None]
    x = cp.Variable(9)
    step = ftdrl.solve(cp.sum(cp.logistic(-rows @ x)), ftdrl.Euclidean(x), rho=1e-6)
    rest = rows[5:, [0, 1, 2, 8]]
    least = minimize(lambda w: np.logaddexp(0, -rest @ w).sum(), np.zeros(4), tol=1e-12).fun
    assert step.certificate.method == "barrier newton"
    assert step.certificate.lower <= least <= step.certificate.upper + 1e-9
