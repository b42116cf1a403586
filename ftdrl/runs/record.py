"""A trace as it is being played, held as bare numbers so that a million rounds stay small."""

import math
from array import array

import numpy as np

from ftdrl.guarantees.trace import Moves, PsiScales, Trace
from ftdrl.learners.step import Step
from ftdrl.losses.loss import Valuation
from ftdrl.numerics.arrays import Array


class Record:
    def __init__(self, dim: int) -> None:
        self._dim = dim
        self._methods = list[str]()
        self._figures = array("d")
        self._decisions = array("d")
        self._gradients = array("d")
        self._loss_errors = array("d")
        # By the round from which they were in force.
        self._scales: dict[int, Array] = {}

    def add(
        self, played: Step, delay: float, loss: Valuation, iterations: int, seconds: float, gradient: Array | None
    ) -> None:
        """`played` chose the round's decision, and the work is that of the round's own update."""
        upper, lower, method, *_ = played.certificate
        self._figures.extend((delay, loss.value, upper, lower, played.rho, played.eta, seconds))
        self._figures.extend((iterations, played.epoch_start - 1, played.hinted, played.rule))
        if loss.value < math.inf:
            self._loss_errors.extend((loss.value - loss.low, loss.high - loss.value))
        else:
            self._loss_errors.extend((0.0 if loss.low == math.inf else math.inf, 0.0))
        self._note_scales(played.certificate.psi_scales)
        self._methods.append(method)
        self._decisions.frombytes(played.point.astype(float, copy=False).tobytes())
        if gradient is not None:
            self._gradients.frombytes(gradient.tobytes())

    def _note_scales(self, scales: Array | None) -> None:
        last = next(reversed(self._scales.values()), None)
        if scales is None and last is not None:
            scales = np.ones(self._dim)
        if scales is not None and (last is None or not np.array_equal(scales, last)):
            self._scales[len(self._methods)] = scales

    def trace(self, moves: Moves | None, *, has_rules: bool) -> Trace:
        columns = np.frombuffer(self._figures).reshape(len(self._methods), -1).T
        delays, losses, uppers, lowers, rhos, etas, seconds = columns[:-4].copy()
        iterations, epochs, hinted, rules = columns[-4:].astype(int, order="C")
        scales = self._scales
        return Trace(
            delays=delays,
            decisions=np.frombuffer(self._decisions).reshape(-1, self._dim),
            losses=losses,
            uppers=uppers,
            lowers=lowers,
            rhos=rhos,
            etas=etas,
            methods=np.array(self._methods),
            iterations=iterations,
            seconds=seconds,
            epochs=epochs,
            gradients=np.frombuffer(self._gradients).reshape(-1, self._dim) if self._gradients else None,
            moves=moves,
            hinted=hinted.astype(bool) if hinted.any() else None,
            rules=rules if has_rules else None,
            loss_errors=np.frombuffer(self._loss_errors).reshape(-1, 2),
            scales=PsiScales(np.array(list(scales)), np.array(list(scales.values()))) if scales else None,
        )
