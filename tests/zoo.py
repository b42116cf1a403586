"""Losses and geometries for the soundness tests, and an independent judge that uses only cvxpy."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import ftdrl

N = 4
# Strictly inside every X below.
INSIDE = np.array([0.2, 0.3, 0.3, 0.2])


def symmetric(rng, x, s):
    """An affine symmetric 3 x 3 matrix."""
    parts = [(m + m.T) / 2 for m in rng.normal(size=(x.size + 1, 3, 3))]
    return s * parts[0] + sum(s * part * x[i] for i, part in enumerate(parts[1:]))


def vec(rng, x, s):
    return s * rng.normal(size=x.size)


def row(rng, x, s):
    return vec(rng, x, s) @ x - s * rng.normal()


def rows(rng, x, s):
    return s * rng.normal(size=(3, x.size)) @ x - s * rng.normal(size=3)


def sparse_rows(rng, x, s):
    return sp.csr_array(s * rng.normal(size=(3, x.size)) * (rng.random((3, x.size)) < 0.6)) @ x - s


def positive(rng, x, s):
    """Positive at the origin and on the simplex, but not on the whole ball."""
    return s * rng.uniform(0.2, 1.5, x.size) @ x + 0.3 * s


def quantile_max(r):
    return cp.maximum(0.3 * r, -0.7 * r)


def quantile_pos(r):
    return 0.3 * cp.pos(r) + 0.7 * cp.pos(-r)


def poisson(r):
    return cp.exp(r) - 2 * r


def gram(m):
    return m @ m.T


FAST = {
    "linear": lambda g, x, s: row(g, x, s),
    "least squares": lambda g, x, s: cp.square(row(g, x, s)) / 2,
    "distance": lambda g, x, s: cp.sum_squares(s * x - vec(g, x, s)),
    "quad_form": lambda g, x, s: cp.quad_form(x, gram(s * g.normal(size=(x.size, 2))), True) + row(g, x, s),
    "logistic": lambda g, x, s: cp.logistic(row(g, x, s)),
    "log wealth": lambda g, x, s: -cp.log(positive(g, x, s)),
    "hinge": lambda g, x, s: cp.pos(1 - row(g, x, s)),
    "squared hinge": lambda g, x, s: cp.square(cp.pos(1 - row(g, x, s))),
    "absolute": lambda g, x, s: cp.abs(row(g, x, s)),
    "quantile max": lambda g, x, s: quantile_max(row(g, x, s)),
    "quantile pos": lambda g, x, s: quantile_pos(row(g, x, s)),
    "huber": lambda g, x, s: cp.huber(row(g, x, s), 0.5),
    "exponential": lambda g, x, s: s * cp.exp(row(g, x, 1)),
    "poisson": lambda g, x, s: poisson(row(g, x, min(s, 3))),
    "lasso": lambda g, x, s: cp.square(row(g, x, s)) + 0.4 * s * cp.norm1(x),
    "ridge logistic": lambda g, x, s: cp.logistic(row(g, x, s)) + 0.1 * cp.sum_squares(x),
    "mini-batch": lambda g, x, s: cp.sum(cp.logistic(rows(g, x, s))) / 3 + cp.norm1(cp.diff(x)) * s / 10,
    "sparse hinge": lambda g, x, s: cp.sum(cp.pos(sparse_rows(g, x, s) + 2 * s)),
    "sparse huber": lambda g, x, s: 2 * cp.sum(cp.huber(sparse_rows(g, x, s))),
}
GENERAL = {
    "2-norm": lambda g, x, s: cp.norm(rows(g, x, s)),
    "3-norm": lambda g, x, s: cp.norm(rows(g, x, s), 3),
    "max norm": lambda g, x, s: cp.norm_inf(rows(g, x, s)),
    "log_sum_exp": lambda g, x, s: cp.log_sum_exp(rows(g, x, s)),
    "sum_largest": lambda g, x, s: cp.sum_largest(rows(g, x, s), 2),
    "power 1.5": lambda g, x, s: cp.abs(row(g, x, s)) ** 1.5,
    "quartic": lambda g, x, s: s * row(g, x, 1) ** 4,
    "one-sided cube": lambda g, x, s: s * positive(g, x, 1) ** 3 + row(g, x, s),
    "sqrt": lambda g, x, s: -cp.sqrt(positive(g, x, s)) + row(g, x, s),
    "inv_pos": lambda g, x, s: cp.inv_pos(positive(g, x, s)),
    "entropy": lambda g, x, s: -s * cp.sum(cp.entr(x + 0.1)) + row(g, x, s),
    "kl": lambda g, x, s: cp.kl_div(positive(g, x, s), positive(g, x, s)),
    "geo_mean": lambda g, x, s: -s * cp.geo_mean(x + 0.2, g.integers(1, 5, x.size), approx=False) + row(g, x, s),
    "quad_over_lin": lambda g, x, s: cp.quad_over_lin(rows(g, x, s), positive(g, x, s)),
    "lambda_max": lambda g, x, s: cp.lambda_max(symmetric(g, x, s)),
    "log_det": lambda g, x, s: -cp.log_det(symmetric(g, x, s / 4) + 1.5 * s * np.eye(3)),
    "nuclear": lambda g, x, s: cp.normNuc(cp.vstack([rows(g, x, s), rows(g, x, s)])),
    "mixed": lambda g, x, s: cp.logistic(cp.abs(row(g, x, s))) + cp.pos(row(g, x, s)) + cp.square(row(g, x, s)),
}
LOSSES = FAST | GENERAL


def oracle_geometry(name, x):
    """psi and X written out by hand."""
    limits = [x <= 0.5, x[0] - x[1] <= 0.1, x[2] + 2 * x[3] == 0.7] if name.endswith("+") else []
    if name.startswith("entropic"):
        return np.log(x.size) - cp.sum(cp.entr(x)), [cp.sum(x) == 1, x >= 0.02 * ("floor" in name)], limits
    if name.startswith("pnorm"):
        return cp.square(cp.pnorm(x, 1.5)) / 2, [cp.pnorm(x, 1.5) <= 1.2], limits
    if name.startswith("custom"):
        return cp.sum_squares(x) + cp.sum(cp.power(x, 4)), [], [cp.norm1(x) <= 1.5, *limits]
    return cp.sum_squares(x) / 2, [] if name.startswith("space") else [cp.norm(x) <= 1.2], limits


def make_geometry(name, x):
    psi, _, limits = oracle_geometry(name, x)
    if name.startswith("entropic"):
        return ftdrl.Entropic(x, floor=0.02 * ("floor" in name), constraints=limits)
    if name.startswith("pnorm"):
        return ftdrl.PNorm(x, 1.5, radius=1.2, constraints=limits)
    if name.startswith("custom"):
        return ftdrl.Geometry(x, psi, sigma=2, norm=2, constraints=limits)
    return ftdrl.Euclidean(x, radius=None if name.startswith("space") else 1.2, constraints=limits)


def value_at(expression, x, point):
    x.value = point
    with np.errstate(all="ignore"):
        inside = all(
            np.all(c.violation() <= 0)
            for c in expression.domain
            if not isinstance(c, cp.constraints.PSD | cp.constraints.Equality)
        )
        value = float(np.sum(expression.value))
    return value if inside and np.isfinite(value) else np.inf


def violation(constraints, x, point):
    x.value = point
    return max((float(np.max(c.violation())) for c in constraints), default=0.0)


def onto_equalities(constraints, x, point):
    x.value = point
    equalities = [c.expr for c in constraints if isinstance(c, cp.constraints.Equality)]
    if not equalities:
        return point
    normals = np.array([np.ravel(e.grad[x].toarray()) for e in equalities])
    return point - np.linalg.lstsq(normals, [float(e.value) for e in equalities])[0]


def best_known(objective, constraints, x):
    """The objective at a tight cvxpy solution, moved just far enough to be feasible: at least the true minimum."""
    problem, best = cp.Problem(cp.Minimize(objective), constraints), np.inf
    for options in ({"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}, {"max_step_fraction": 0.8}):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                x.value = None
                problem.solve(cp.CLARABEL, warm_start=False, **options)
            except BaseException as error:
                if type(error).__name__ not in ("SolverError", "PanicException"):
                    raise
        solution = INSIDE if x.value is None else onto_equalities(constraints, x, x.value.copy())
        for share in [0, *10.0 ** np.arange(-12, 1)]:
            point = solution + share * (INSIDE - solution)
            if violation(constraints, x, point) <= 1e-15 and value_at(objective, x, point) < np.inf:
                best = min(best, value_at(objective, x, point))
                break
        if problem.status == cp.OPTIMAL:
            break
    return best


LEARNERS = {
    "FTDRL": lambda g, **o: ftdrl.FTDRL(g, 0.1, **o),
    "FTDRL anytime": ftdrl.FTDRL,
    "LinearisedFTDRL": ftdrl.LinearisedFTDRL,
    "FTDRL adaptive": lambda g, **o: ftdrl.FTDRL(g, "adaptive", **o),
    "LinearisedFTDRL adaptive": lambda g, **o: ftdrl.LinearisedFTDRL(g, "adaptive", **o),
    "FTDL": ftdrl.FTDL,
    "DMD": lambda g, **o: ftdrl.DMD(g, 0.1, **o),
    "DMD anytime": ftdrl.DMD,
    "SDMD": lambda g, **o: ftdrl.SDMD(g, 0.1, **o),
    "SDMD anytime": ftdrl.SDMD,
    "DOGD": lambda g, **o: ftdrl.DOGD(g, 0.1, **o),
    "DOGD anytime": ftdrl.DOGD,
    "DMDRSC": lambda g, **o: ftdrl.DMDRSC(g, 0.5, **o),
    "SDMDRSC": lambda g, **o: ftdrl.SDMDRSC(g, 0.5, **o),
    "DOGDSC": lambda g, **o: ftdrl.DOGDSC(g, 0.25, **o),
    "Doubling FTDRL": lambda g, **o: ftdrl.Doubling(ftdrl.FTDRL, g, 3, **o),
    "Doubling DMD": lambda g, **o: ftdrl.Doubling(ftdrl.DMD, g, 3, **o),
    "Doubling SDMD": lambda g, **o: ftdrl.Doubling(ftdrl.SDMD, g, 3, **o),
}


def strongly_convex_stream(geometry, rounds, seed=0, loss="logistic"):
    """Losses that suit every learner in LEARNERS."""
    rng = np.random.default_rng(seed)
    return [LOSSES[loss](rng, geometry.x, 1) + 0.5 * geometry.psi for _ in range(rounds)]


def feed(learner, losses, x):
    """End a round with these losses, in the form that the learner takes."""
    if learner.feedback.name == "GRADIENT":
        losses = [ftdrl.subgradient(f, x, learner.decision) if isinstance(f, cp.Expression) else f for f in losses]
    if isinstance(learner, ftdrl.Doubling | ftdrl.Pool):
        return learner.update(losses, rounds=[learner.round + 1] * len(losses))
    return learner.update(losses)
