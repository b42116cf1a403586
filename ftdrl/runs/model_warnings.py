"""Signs that a run of a linear model has gone wrong, in the data's own terms. Each warning names the likely remedy."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ftdrl.guarantees.trace import ADAPTIVE, spread_rounds
from ftdrl.models.linear import LinearModel
from ftdrl.models.named_losses import probabilities
from ftdrl.models.scorecard import Score, Scorecard
from ftdrl.numerics.arrays import Array
from ftdrl.runs.findings import Findings
from ftdrl.runs.run_warnings import WARNING

_FEWEST_ROWS = 20
# The labels that arrived are almost all one class if it has this share of them.
_ALMOST_ALL = 0.95
# A class can be rare by nature, so the others must also be this many times commoner among the rows that got no label.
_SKEW = 5.0
# A score within this share of the baseline's is a tie.
_TIE = 0.005
_HIGHER_IS_BETTER = ("Accuracy", "Wealth from 1")
# The features say little if the best fixed model improves on the baseline's score by less than this share.
_LITTLE = 0.05
_DRIFT_BLOCKS = 10
# On rows in random order, the measure of drift is about 1.
_DRIFT = 4.0
# The half-life that is suggested is this share of the run.
_HALF_LIFE_SHARE = 0.02


def with_model_warnings(findings: Findings, model: LinearModel) -> Findings:
    """`findings` must hold the fitted model."""
    assert findings.fitted is not None
    found = []
    if (one_class := _one_class(findings, model)) is not None:
        found.append(one_class)
    has_cause = bool(found) or any(note.startswith(WARNING) for note in findings.notes)
    if (defeat := _defeat(findings.fitted.scorecard)) is not None:
        remedy = "The warning above is the likely cause." if has_cause else _remedy(findings, model)
        found.append(f"{defeat} {remedy}")
    return replace(findings, notes=(*findings.notes, *(WARNING + text for text in found)))


def _one_class(findings: Findings, model: LinearModel) -> str | None:
    if model.task != "classification":
        return None
    classes = model.data.classes
    is_labelled = ~np.isnan(model.targets)
    has_arrived = is_labelled & np.isfinite(findings.trace.delays)
    places = _places(model)
    counts = np.bincount(places[has_arrived], minlength=len(classes))
    arrived = int(counts.sum())
    commonest = int(counts.argmax())
    if not arrived or counts[commonest] < _ALMOST_ALL * arrived or len(places) < _FEWEST_ROWS:
        return None
    seen = f"Of the {arrived} labels that arrived, {counts[commonest]} are {classes[commonest]!r}"
    unheard = ~has_arrived
    others_unheard = int((is_labelled & unheard & (places != commonest)).sum())
    others_arrived = arrived - int(counts[commonest])
    if others_unheard > _SKEW * max(others_arrived, 1):
        return (
            f"{seen}, while {others_unheard} rows of other classes never got feedback, so the model has learned "
            f"that nearly everything is {classes[commonest]!r}. If no feedback means another class, give those rows "
            "a feedback time too, such as their own time plus the longest that you would wait."
        )
    if others_arrived or findings.method.earlier_rounds:
        return None
    return f"{seen}, so the model has learned from one class alone. Give it rows of the others, with their feedback."


def _places(model: LinearModel) -> Array:
    """Each row's class, by its number. A row with no label gets 0."""
    targets = np.nan_to_num(model.targets)
    return (targets > 0 if len(model.data.classes) == 2 else targets).astype(int)


def _main_score(card: Scorecard) -> Score:
    """RMSE comes first for counts too, but it is not what the Poisson loss aims at."""
    return next((score for score in card.scores if score.measure == "Poisson deviance"), card.scores[0])


def _lead(score: Score, value: float) -> float:
    """How much better than the baseline's score a value is."""
    return value - score.baseline if score.measure in _HIGHER_IS_BETTER else score.baseline - value


def _defeat(card: Scorecard) -> str | None:
    score = _main_score(card)
    if len(card.rounds) < _FEWEST_ROWS or not _lead(score, score.learner) < -_TIE * score.baseline:
        return None
    return (
        f"The learner lost to its baseline, {card.baseline} "
        f"({score.measure}: {score.learner:.4g} against {score.baseline:.4g})."
    )


def _remedy(findings: Findings, model: LinearModel) -> str:
    assert findings.fitted is not None
    method = findings.method
    card = findings.fitted.scorecard
    score = _main_score(card)
    if model.task == "portfolio":
        return (
            "Past returns were a poor guide here. To stay nearer to equal weights, use a small constant --eta, "
            "or cap each position (--set limit=... in the built-in problem)."
        )
    is_pool = bool(findings.trace.members)
    if method.eta != ADAPTIVE and not is_pool:
        return "Use --algorithm pool, or FTDRL with --eta adaptive. Both tune the rate."
    if method.half_life is not None:
        return "It may forget too soon or too late; try another --half-life, or none."
    if not is_pool and _drift(model, findings.comparator) > _DRIFT:
        half_life = max(_HALF_LIFE_SHARE * len(findings.trace), float(np.median(findings.trace.counted_delays)))
        return (
            f"The data changes along the file. If it is in time order, let old rows fade with --half-life "
            f"{half_life:.0f} or so; if it is merely sorted, use --set shuffle=True."
        )
    late = _late_score(findings, model, score.measure)
    if _lead(late, late.learner) > _TIE * late.baseline:
        return (
            f"It lost in the early rounds: over the last half it is ahead ({late.learner:.4g} against "
            f"{late.baseline:.4g}), so more rows should close the gap."
        )
    if _lead(score, score.best) < _LITTLE * score.baseline:
        return "Even the best fixed model hardly beats it, so these features say little; add better ones."
    return "There are too few rows to learn the coefficients; give it more rows, or fewer columns with --features."


def _late_score(findings: Findings, model: LinearModel, measure: str) -> Score:
    """The score on the last half of the rows, against the baseline of those rows alone."""
    last_half = slice(len(findings.trace) // 2, None)
    late_model = replace(model, data=model.data.take(last_half))
    scores = late_model.evaluate(findings.trace.decisions[last_half], findings.comparator)
    return Score(measure, *scores[measure])


@np.errstate(all="ignore")
def _drift(model: LinearModel, comparator: Array) -> float:
    """How far the best fixed model's gradients add up within blocks of rounds, where on steady data they cancel."""
    scores = model.scores(comparator)
    if model.task == "classification":
        errors = probabilities(scores) - np.eye(len(model.data.classes))[_places(model)]
    else:
        predictions = np.exp(scores) if model.loss == "poisson" else scores
        errors = (predictions - model.targets)[:, None]
    is_labelled = ~np.isnan(model.targets)
    # Under a loss such as the quantile's, errors do not average zero even on steady data.
    errors = np.where(is_labelled[:, None], errors - errors[is_labelled].mean(axis=0), 0.0)
    features = sp.csr_array(model.data.features)
    ends = [0, *spread_rounds(len(errors), _DRIFT_BLOCKS).tolist()]
    by_block = sum(np.square(features[start:stop].T @ errors[start:stop]).sum() for start, stop in pairwise(ends))
    by_row = features.power(2).sum(axis=1) @ np.square(errors).sum(axis=1)
    return float(by_block / by_row)
