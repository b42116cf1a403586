"""Every supported cvxpy atom, applied with random axes, orders, dimensions, weights and exponents.

Each entry takes a `Draw`, which supplies arguments of any shape that it asks for.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from judge import value_of

SHAPES = [(), (1,), (2,), (3,), (4,), (2, 2), (2, 3), (3, 1), (1, 3), (2, 2, 2), (3, 2, 2), (2, 1, 3)]


class Draw:
    """Affine arguments in x. Those that must be in a domain are in it at x's present value."""

    def __init__(self, x, rng):
        self.x, self.rng = x, rng

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def shape(self, least=0, most=3):
        return self.pick(*(shape for shape in SHAPES if least <= len(shape) <= most))

    def axis(self, shape, several=True):
        axes = [None, *range(-1, len(shape))] if shape else [None]
        return self.pick(*axes, *([(0, 2), (2, 1)] if several and len(shape) == 3 else []))

    def numbers(self, shape):
        return self.rng.normal(size=shape)

    def weights(self, shape):
        """Of one sign, so that they keep a curvature, and sometimes zero."""
        return self.pick(1, 1, -1) * self.rng.uniform(0.2, 1.5, shape) * (self.rng.random(shape) < 0.85)

    def affine(self, shape):
        size, kind = int(np.prod(shape)), self.rng.integers(4)
        if kind == 0:
            flat = self.x[self.rng.integers(self.x.size, size=size)]
        else:
            matrix = self.numbers((size, self.x.size)) * (self.rng.random((size, self.x.size)) < 0.8) * 0.7
            flat = (sp.csr_array(matrix) if kind == 1 else matrix) @ self.x
        return cp.reshape(flat + self.pick(0, 1, 1) * self.numbers(size), shape, order=self.pick("C", "F"))

    def any(self, shape=None):
        return self.affine(self.shape() if shape is None else shape)

    def positive(self, shape=None):
        expression = self.any(shape)
        return expression + (np.maximum(-value_of(expression), 0) + self.rng.uniform(0.3, 2, expression.shape))

    def symmetric(self, order, batch=()):
        matrix = self.affine((*batch, order, order))
        if not batch and self.rng.random() < 0.3:  # Symmetric only to rounding.
            basis = self.numbers((order, order))
            return basis @ cp.diag(self.affine((order,))) @ basis.T
        return matrix + cp.swapaxes(matrix, -1, -2)

    def definite(self, order):
        matrix = self.symmetric(order)
        return matrix + (self.rng.uniform(0.5, 3) - np.linalg.eigvalsh(value_of(matrix))[0]) * np.eye(order)


def _along(atom, several=True, least=0):
    def apply(d):
        arg = d.any(d.shape(least))
        return atom(arg, axis=d.axis(arg.shape, several), keepdims=d.pick(False, True))

    return apply


def _running(atom):
    def apply(d):
        arg = d.any(d.shape(1))
        return atom(arg, axis=d.pick(*range(arg.ndim)))

    return apply


def _pair(atom, argument):
    def apply(d):
        shape = d.shape(most=2)
        return atom(argument(d, shape), argument(d, d.pick(shape, shape, (), shape[-1:])))

    return apply


def _power(d):
    exponent = d.pick(2, 2, 4, 6, 8, 16, 1, 0, 3, 1.5, 1.0003, 2.5, 0.5, 0.3, 0.9, -1, -2, -0.5)
    base = d.any() if exponent > 0 and exponent % 2 == 0 else d.positive()
    if exponent > 1 and not (base.is_affine() or base.is_nonneg() or base.is_nonpos()):
        base = cp.pos(base)  # cvxpy would accept it bare, and solve another function than it evaluates.
    return cp.power(base / (1 if exponent < 4 else 2), exponent, approx=d.pick(True, False))


def _geo_mean(d):
    arg = d.positive(d.shape(1))
    axis = d.axis(arg.shape)
    width = arg.size // cp.sum(arg, axis=axis).size
    weights = d.rng.integers(0, 4, width) + (np.arange(width) == d.rng.integers(width))
    return cp.geo_mean(arg, d.pick(None, weights), approx=d.pick(True, False), axis=axis, keepdims=d.pick(False, True))


def _quad_form(d):
    order = d.pick(2, 3)
    root = d.pick(d.numbers, lambda shape: np.abs(d.numbers(shape)))((order, d.pick(1, order)))
    matrix = d.pick(root @ root.T, root @ root.T, sp.diags_array(d.rng.uniform(0, 2, order), format="csc"))
    return (
        cp.quad_form(d.any((order,)), matrix, assume_PSD=True)
        if d.pick(0, 1)
        else cp.quad_form(d.any((order,)), -matrix - np.eye(order))
    )


def _quad_over_lin(d):
    arg = d.any(d.shape(1))
    return cp.quad_over_lin(arg, d.pick(d.positive(()), 1.0, 2.5), axis=d.axis(arg.shape))


def _matmul(d):
    left, right = d.pick(
        ((3,), (3,)), ((2, 3), (3,)), ((3,), (3, 2)), ((2, 3), (3, 2)), ((2, 2, 3), (3, 1)), ((2, 3), (2, 3, 2)),
        ((2, 1, 2), (2, 2, 2)), ((2,), (3, 2, 2)), ((2, 2, 2), (2,)),
    )  # fmt: skip

    def constant(shape):
        return sp.csc_array(d.weights(shape)) if len(shape) == 2 and d.pick(0, 1) else d.weights(shape)

    return constant(left) @ d.any(right) if d.pick(0, 1) else d.any(left) @ constant(right)


def _multiply(d):
    arg = d.any()
    weights = d.weights(d.pick(arg.shape, (), arg.shape[-1:]))
    if np.ndim(weights) < 2 or d.pick(0, 1):
        return cp.multiply(weights, arg)
    # cvxpy's value of this product is sparse, which most atoms cannot take.
    return cp.multiply(sp.coo_array(weights), arg) + np.zeros(arg.shape)


def _kron(d):
    return cp.kron(d.weights((2, 1)), d.any((2, 2))) if d.pick(0, 1) else cp.kron(d.any((1, 3)), d.weights((2, 2)))


def _dotsort(d):
    arg = d.any(d.shape(1, 2))
    return cp.dotsort(arg, d.pick(d.weights, d.numbers)(d.rng.integers(1, arg.size + 1)))


ATOMS = {
    "abs": lambda d: cp.abs(d.any()),
    "pos": lambda d: d.pick(cp.pos, cp.neg, lambda r: cp.scalene(r, 2, 3))(d.any()),
    "maximum": lambda d: cp.maximum(
        *(d.any(shape) for shape in [d.shape(most=2)] * d.pick(1, 2)), d.pick(0.3, d.any(()))
    ),
    "minimum": _pair(cp.minimum, lambda d, shape: d.any(shape)),
    "cummax": _running(cp.cummax),
    "max": _along(cp.max),
    "min": _along(cp.min),
    "ptp": lambda d: cp.ptp(d.any((2, 3)), axis=d.pick(None, 0, 1)),
    "sum_largest": lambda d: _along(
        lambda arg, **where: cp.sum_largest(arg, d.pick(1, 2, 1.5, 0.4, 9), **where), least=1
    )(d),
    "sum_smallest": lambda d: cp.sum_smallest(d.any((4,)), d.pick(1, 2, 2.5)),
    "cvar": lambda d: cp.cvar(d.any((4,)), d.pick(0, 0.3, 0.9)),
    "dotsort": _dotsort,
    "norm1": _along(cp.norm1, several=False, least=1),
    "norm_inf": _along(cp.norm_inf, several=False, least=1),
    "norm2": _along(cp.pnorm, several=False, least=1),
    "pnorm": lambda d: cp.pnorm(d.any(d.shape(1)), d.pick(1.001, 1.2, 1.5, 3, 7.3), approx=d.pick(True, False)),
    "matrix norms": lambda d: cp.norm(d.any((2, 3)), d.pick(1, "inf", "fro")),
    "mixed_norm": lambda d: cp.mixed_norm(d.any(d.pick((2, 3), (3, 2))), 2, d.pick(1, 2, "inf")),
    "std": _along(cp.std, several=False, least=2),
    "var": _along(cp.var, several=False, least=1),
    "tv": lambda d: cp.tv(d.any(d.pick((4,), (2, 3)))),
    "power mean": lambda d: cp.pnorm(d.positive(d.shape(1)), d.pick(0.5, 0.3, -1, -2.5), approx=d.pick(True, False)),
    "harmonic_mean": lambda d: cp.harmonic_mean(d.positive((3,))),
    "geo_mean": _geo_mean,
    "inv_prod": lambda d: cp.inv_prod(d.positive((2,))),
    "exp": lambda d: cp.exp(d.any() / 2),
    "logistic": lambda d: cp.logistic(d.any()),
    "xexp": lambda d: cp.xexp(cp.abs(d.any()) / 3),
    "log_sum_exp": _along(cp.log_sum_exp),
    "log": lambda d: cp.log(d.positive()),
    "log1p": lambda d: cp.log1p(d.positive() - 0.9),
    "entr": lambda d: cp.entr(d.positive()),
    "rel_entr": _pair(cp.rel_entr, lambda d, shape: d.positive(shape)),
    "kl_div": _pair(cp.kl_div, lambda d, shape: d.positive(shape)),
    "loggamma": lambda d: cp.loggamma(d.positive(d.shape(most=1))),
    "log_normcdf": lambda d: cp.log_normcdf(d.any(d.shape(most=1))),
    "power": _power,
    "huber": lambda d: cp.huber(d.any(), d.pick(1, 0.3, 2.5, 0)),
    "quad_over_lin": _quad_over_lin,
    "quad_form": _quad_form,
    "lambda_max": lambda d: cp.lambda_max(d.symmetric(d.pick(2, 3), d.pick((), (), (2,)))),
    "lambda_min": lambda d: cp.lambda_min(d.symmetric(d.pick(2, 3))),
    "lambda_sum_largest": lambda d: cp.lambda_sum_largest(d.symmetric(3), d.pick(1, 2, 1.5, 3)),
    "sigma_max": lambda d: cp.sigma_max(d.any(d.shape(2, 2))),
    "normNuc": lambda d: cp.normNuc(d.any(d.shape(2, 2))),
    "log_det": lambda d: cp.log_det(d.definite(d.pick(2, 3))),
    "tr_inv": lambda d: cp.tr_inv(d.definite(2)),
    "matrix_frac": lambda d: cp.matrix_frac(d.any(d.pick((2,), (2, 2), (2, 3))), d.definite(2)),
    "sum": _along(cp.sum),
    "cumsum": _running(cp.cumsum),
    "trace": lambda d: cp.trace(d.any(d.pick((2, 2), (3, 2, 2)))),
    "add": _pair(lambda first, second: first + second, lambda d, shape: d.any(shape)),
    "multiply": _multiply,
    "divide": lambda d: d.any((2, 2)) / (d.pick(1, -1) * d.rng.uniform(0.5, 2, d.pick((), (2, 2)))),
    "matmul": _matmul,
    "kron": _kron,
    "convolve": lambda d: d.pick(cp.convolve, cp.conv)(d.weights(d.pick(1, 3)), d.any((2,))),
    "diff": lambda d: cp.diff(d.any((4,)), d.pick(1, 2)),
    "index": lambda d: d.any((3, 2, 2))[d.pick(1, (slice(None, None, -2), 0), (..., 1), (0, None, slice(1)))],
    "special_index": lambda d: d.any((2, 3))[d.pick(([1, 0, 1],), ([0, 1], [2, 2]), d.numbers((2, 3)) > -9)],
    "transpose": lambda d: cp.transpose(d.any((2, 1, 3)), d.pick(None, (1, 2, 0))),
    "reshape": lambda d: cp.reshape(d.any((2, 3)), d.pick((3, 2), (6,), (1, 2, 3)), order=d.pick("C", "F")),
    "broadcast_to": lambda d: cp.broadcast_to(d.any(d.pick((3,), (2, 1))), (2, 3)),
    "promote": lambda d: cp.promote(d.any(()), (2, 2)),
    "stack": lambda d: d.pick(cp.hstack, cp.vstack)([d.any((2, 2)), d.pick(d.any, d.numbers)((2, 2))]),
    "concatenate": lambda d: cp.concatenate([d.any((2, 2, 2)), d.any((2, 2, 2))], axis=d.pick(0, 2, None)),
    "diag": lambda d: cp.diag(d.any(d.pick((2,), (3, 3))), d.pick(0, 1, -1)),
    "upper_tri": lambda d: cp.upper_tri(d.any((3, 3))),
    "complex parts": lambda d: d.pick(cp.real, cp.conj, lambda r: cp.imag(r) + cp.real(r))(d.any()),
    "wraps": lambda d: (
        d.pick(wraps.symmetric_wrap, wraps.hermitian_wrap)(d.symmetric(2))
        + wraps.skew_symmetric_wrap(cp.Constant(np.array([[0.0, 1], [-1, 0]])))
        + wraps.psd_wrap(cp.Constant(np.eye(2)))
        + wraps.nsd_wrap(cp.Constant(-np.eye(2)))
    ),
    "sign wraps": lambda d: wraps.nonneg_wrap(cp.abs(d.any((2,)))) - wraps.nonpos_wrap(-cp.abs(d.any((2,)))),
}
