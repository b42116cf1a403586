"""Random chains of partial_optimize, judged by the joint problem that plain cvxpy solves at unit scale.

For a long run on a fresh seed:  python tests/random_recourse.py SEED COUNT
"""

import sys
from collections import Counter

import cvxpy as cp
import numpy as np
from cvxpy.transforms.partial_optimize import partial_optimize
from judge import quietly

import ftdrl

COSTS = [
    lambda r: cp.norm1(r),
    lambda r: cp.sum(cp.pos(r)),
    lambda r: cp.norm_inf(r),
    lambda r: cp.norm(r),
    lambda r: cp.sum_squares(r),
    lambda r: cp.log_sum_exp(cp.hstack([r, -r])),
    lambda r: cp.sum(cp.huber(r)),
]
# The joint problem is solved to about 1e-8, and each inner problem's constraints hold to 1e-9.
_JUDGES_ERROR = 1e-6


def stage(seed, before, depth, unit, nest):
    """The cost from this stage on. It is `unit` times a function of the variables over `unit`, whatever that is.

    With `nest`, each stage is minimised out. Otherwise its constraints are returned for one joint problem.
    """
    rng = np.random.default_rng([*seed, depth])
    own = cp.Variable(rng.integers(1, 4), nonneg=bool(rng.integers(2)))
    height = rng.integers(1, 4)
    miss = rng.normal(size=(height, before.size)) @ before + rng.normal(size=(height, own.size)) @ own
    cost = unit * COSTS[rng.integers(len(COSTS))](miss / unit - rng.normal(size=height))
    cost += rng.uniform(0.1, 1) * cp.norm1(own)
    # Zero is always feasible, so the cost is finite everywhere.
    rules = [[], [own <= unit], [cp.norm(own) <= unit]][rng.integers(3)]
    spelling = rng.integers(2)
    if depth:
        later, later_rules = stage(seed, own, depth - 1, unit, nest)
        cost, rules = cost + later, rules + later_rules
    if not nest:
        return cost, rules
    problem = cp.Problem(cp.Minimize(cost), rules)
    if spelling or depth:
        return partial_optimize(problem, dont_opt_vars=[before]), []
    return partial_optimize(problem, [own]), []


def trial(seed):
    """Asserts that no claim is false, and returns whether the step was certified."""
    rng = np.random.default_rng(seed)
    x, depth, unit = cp.Variable(2), int(rng.integers(3)), 10.0 ** rng.choice([-4, -2, 0, 0, 3, 6])
    tilt, half_life = rng.normal(size=2), [None, None, 0.7][rng.integers(3)]
    seeds = [[*seed, t] for t in range(2)]
    solver = "clarabel" if rng.random() < 0.3 else "auto"
    with quietly():
        learner = ftdrl.FTDRL(ftdrl.Euclidean(x, 2 * unit), unit, 1e-3 * unit, half_life=half_life, solver=solver)
        points = []
        for t, each in enumerate(seeds, start=1):
            points.append(learner.decision / unit)
            step = learner.update(stage(each, x, depth, unit, True)[0] + tilt @ x, rounds=[t])
        regret = np.array(learner.regret()) / unit
    costs, rules = zip(*(stage(each, x, depth, 1.0, False) for each in seeds))
    losses = [cost + tilt @ x for cost in costs]

    def least(objective, rule):
        with quietly():
            return cp.Problem(cp.Minimize(objective), [*rules[0], *rules[1], rule]).solve(cp.CLARABEL)

    objective = (2 ** (-1 / half_life) if half_life else 1) * losses[0] + losses[1] + cp.sum_squares(x) / 2
    assert step.certificate.lower / unit <= least(objective, cp.norm(x) <= 2) + _JUDGES_ERROR, "the lower bound"
    assert least(objective, x == step.decision / unit) <= step.certificate.upper / unit + _JUDGES_ERROR, "the upper"
    true = sum(least(loss, x == point) for loss, point in zip(losses, points)) - least(sum(losses), cp.norm(x) <= 2)
    assert regret[0] - _JUDGES_ERROR <= true <= regret[1] + _JUDGES_ERROR, "the regret"
    return unit, step.certified


if __name__ == "__main__":
    counts = Counter()
    for number in range(int(sys.argv[2])):
        try:
            counts[trial([int(sys.argv[1]), number])] += 1
        except (AssertionError, ftdrl.FtdrlError) as error:
            print(number, repr(error), flush=True)
    print(sorted(counts.items()))
