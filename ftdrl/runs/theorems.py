"""The paper's theorem for a run, once its assumptions have been checked on that run."""

import math

import numpy as np

from ftdrl import theory
from ftdrl.arrays import Array
from ftdrl.geometry.potentials import Symbolic
from ftdrl.runs.bounds import Bound, NotApplicable
from ftdrl.runs.setting import Setting
from ftdrl.solvers.certificate import EXACT_SHARE

NUMBERS = {"FTDRL": 1, "LinearisedFTDRL": 1, "FTDL": 2, "DMD": 3, "DMDRSC": 4, "SDMD": 5, "SDMDRSC": 6}


def theorem_bound(setting: Setting) -> Bound:
    number = NUMBERS.get(setting.method.algorithm)
    name = "The paper's theorem" if number is None else f"Theorem {number}"
    try:
        return Bound(name, guarantee(setting).bound)
    except NotApplicable as reason:
        return Bound(name, None, str(reason))


def gradient_bound(setting: Setting) -> float:
    """G. A larger one than needed is valid too, and is what a declared constant set rho by."""
    if problem := setting.lipschitz_problem():
        raise NotApplicable(problem)
    return max(float(setting.lipschitz.max()), setting.method.lipschitz or 0.0)


def guarantee(setting: Setting) -> theory.Guarantee:
    """Raises NotApplicable with the first assumption that fails."""
    method, trace = setting.method, setting.trace
    if method.is_baseline:
        raise NotApplicable("the paper proves nothing about its baselines")
    if method.doubling:
        raise NotApplicable("the paper only names the doubling trick")
    number = NUMBERS[method.algorithm]
    if number % 2 == 0 and (not setting.gamma or setting.gamma < (method.gamma or 0.0)):
        modulus = "" if method.gamma is None else f"{method.gamma:g}-"
        raise NotApplicable(f"the losses are not {modulus}strongly convex relative to psi")
    try:
        found = _leader_guarantee(setting, number) if number <= 2 else _mirror_guarantee(setting, number)
    except OverflowError:
        raise NotApplicable("its constants overflow") from None
    if number <= 2:
        # A point answers to the rho of the round that chose it.
        chosen = np.maximum.accumulate(np.where(trace.arriving() > 0, np.arange(len(trace)), -1))[:-1]
        played = np.flatnonzero(chosen >= 0)
        _require_gaps(setting, found, trace.gaps[played + 1], chosen[played])
    else:
        _require_gaps(setting, found, trace.played_moves.gaps, trace.played_moves.rounds)
    return found


def _constant_rate(setting: Setting) -> float:
    if setting.method.eta is None:
        raise NotApplicable("it assumes a constant rate, and this run used the anytime rate")
    return setting.method.eta


def _leader_guarantee(setting: Setting, number: int) -> theory.Guarantee:
    geometry, delays = setting.geometry, setting.trace.counted_delays
    sigma, rounds = geometry.sigma, delays.size
    if number == 2:
        return theory.theorem2(
            G=gradient_bound(setting), sigma=sigma, gamma=setting.gamma, T=rounds, d=float(delays.max())
        )
    eta, psi = _constant_rate(setting), geometry.potential
    least = setting.least_psi
    if psi.value(setting.trace.decisions[0]) - least > EXACT_SHARE * max(1.0, abs(least)):
        raise NotApplicable("x1 is not the minimiser of psi")
    psi_gap = psi.value(setting.comparator) - least
    return theory.theorem1(
        G=gradient_bound(setting), sigma=sigma, T=rounds, D=float(delays.sum()), eta=eta, psi_gap=psi_gap
    )


def _mirror_guarantee(setting: Setting, number: int) -> theory.Guarantee:
    geometry, delays = setting.geometry, setting.trace.counted_delays
    if isinstance(geometry.potential, Symbolic):
        raise NotApplicable("Assumption 2, a Lipschitz gradient of psi, is not known for a user-made psi")
    if geometry.psi_smoothness == math.inf:
        where = "entropy on the full simplex" if geometry.norm == 1 else "p < 2"
        raise NotApplicable(f"Assumption 2, a Lipschitz gradient of psi, fails for {where}")
    if geometry.radius == math.inf:
        raise NotApplicable("Assumption 1 fails: X is unbounded")
    steepest = gradient_bound(setting)
    if not steepest:
        raise NotApplicable("every loss is constant, so xi is undefined")
    shared = {"G": steepest, "R": geometry.radius, "xi": geometry.psi_smoothness / steepest, "sigma": geometry.sigma}
    if number % 2 == 0:
        strong = theory.theorem4 if number == 4 else theory.theorem6
        return strong(**shared, gamma=setting.gamma, T=delays.size, d=float(delays.max()))
    divergence = geometry.potential.divergence(setting.comparator, setting.trace.decisions[0])
    convex = theory.theorem3 if number == 3 else theory.theorem5
    return convex(**shared, T=delays.size, D=float(delays.sum()), eta=_constant_rate(setting), divergence=divergence)


def _require_gaps(setting: Setting, found: theory.Guarantee, gaps: Array, rounds: Array) -> None:
    batches = setting.trace.arriving()
    received = np.cumsum(batches)
    for gap, t in zip(gaps.tolist(), rounds.tolist()):
        rho = found.rho(t + 1, int(received[t]), int(batches[t])) if callable(found.rho) else found.rho
        if not gap <= rho * (1 + 1e-12):
            raise NotApplicable(f"the gap {gap:.3g} certified in round {t + 1} exceeds the theorem's rho, {rho:.3g}")
