import cvxpy as cp
import numpy as np
import pytest
from river import compat, datasets, evaluate, metrics, preprocessing
from sklearn.datasets import load_wine
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, QuantileRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import shuffle
from sklearn.utils.estimator_checks import check_estimator

import ftdrl

RNG = np.random.default_rng(0)
X = RNG.normal(size=(300, 3))
SIGNAL = X @ [0.8, -0.5, 0.0] + 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [ftdrl.OnlineClassifier(), ftdrl.OnlineRegressor()], ids=str)
def test_scikit_learns_own_checks(estimator):
    # scikit-learn excuses its own online learners from these, which shuffle the rows and expect the same model.
    in_any_order = {f"check_sample_weight_equivalence_on_{form}_data": "online" for form in ("dense", "sparse")}
    results = check_estimator(estimator, expected_failed_checks=in_any_order)
    assert {result["status"] for result in results if result["check_name"] not in in_any_order} <= {"passed", "skipped"}


@pytest.mark.parametrize(
    ("ours", "theirs", "y"),
    [
        (ftdrl.OnlineRegressor(), LinearRegression(), SIGNAL + RNG.normal(0, 0.3, 300)),
        (ftdrl.OnlineRegressor("poisson"), PoissonRegressor(alpha=0), RNG.poisson(np.exp(SIGNAL))),
        (
            ftdrl.OnlineRegressor("quantile", quantile=0.8),
            QuantileRegressor(quantile=0.8, alpha=0),
            SIGNAL + RNG.normal(0, 0.3, 300),
        ),
        (ftdrl.OnlineRegressor(constraints=lambda w: w >= 0), LinearRegression(positive=True), SIGNAL),
        (ftdrl.OnlineClassifier(), LogisticRegression(C=1), RNG.logistic(size=300) < SIGNAL),
    ],
)
def test_one_pass_comes_near_the_batch_fit(ours, theirs, y):
    ours, theirs = ours.fit(X, y), theirs.fit(X, y)
    np.testing.assert_allclose(
        np.append(ours.coef_, ours.intercept_), np.append(theirs.coef_, theirs.intercept_), atol=0.12
    )
    assert ours.certificate_.gap <= ours.learner_.last_step.rho


def test_a_loss_of_ones_own_and_partial_fits_give_the_same_model():
    labels = np.digitize(SIGNAL[:40], [0, 1])
    own = ftdrl.OnlineClassifier(lambda scores, label: cp.log_sum_exp(scores) - scores[label], rho=1e-8)
    for start in range(0, 40, 2):
        own.partial_fit(X[start : start + 2], labels[start : start + 2], classes=[0, 1, 2])
    named = ftdrl.OnlineClassifier(rho=1e-8).fit(X[:40], labels)
    np.testing.assert_allclose(own.predict_proba(X), named.predict_proba(X), atol=1e-3)


def test_a_bad_row_leaves_the_estimator_as_it_was():
    model = ftdrl.OnlineRegressor(lambda score, y: y * cp.square(score - 1)).fit(X[:5], np.ones(5))
    before = model.predict(X[:3])
    for method in (model.partial_fit, model.fit):
        with pytest.raises(ftdrl.InvalidLoss, match="concave"):
            method(X[:3], [1.0, 1.0, -1.0])
    np.testing.assert_allclose(model.predict(X[:3]), before, rtol=1e-12)
    assert model.learner_.round == 5
    with pytest.raises(ValueError, match="'c' is not among"):
        ftdrl.OnlineClassifier().fit(X[:2], ["a", "b"]).partial_fit(X[:1], ["c"])


def test_in_a_pipeline():
    rows, cultivars = shuffle(*load_wine(return_X_y=True), random_state=0)
    pipeline = make_pipeline(StandardScaler(), ftdrl.OnlineClassifier()).fit(rows[:100], cultivars[:100])
    assert pipeline.score(rows[100:], cultivars[100:]) > 0.93


def test_under_rivers_delayed_validation():
    model = preprocessing.StandardScaler() | compat.convert_sklearn_to_river(
        ftdrl.OnlineClassifier(), classes=[False, True]
    )
    assert (
        evaluate.progressive_val_score(datasets.Phishing().take(250), model, metrics.Accuracy(), delay=5).get()
        > 0.75  # The commoner class is 0.57.
    )
    model = preprocessing.StandardScaler() | compat.convert_sklearn_to_river(ftdrl.OnlineRegressor())
    assert evaluate.progressive_val_score(datasets.TrumpApproval().take(150), model, metrics.MAE(), delay=2).get() < 3


COUNTS = np.random.default_rng(1).poisson(np.exp(SIGNAL[:40]))


def test_a_loss_is_the_same_in_any_letter_case():
    model = ftdrl.OnlineRegressor("Poisson").fit(X[:40], COUNTS)
    np.testing.assert_allclose(model.predict(X), np.exp(X @ model.coef_ + model.intercept_))
    assert model.__sklearn_tags__().target_tags.positive_only
    assert not hasattr(ftdrl.OnlineClassifier("Hinge"), "predict_proba")


@pytest.mark.parametrize(
    "change",
    [
        {"loss": "poisson"},
        {"quantile": 0.9},
        {"half_life": 10},
        {"fit_intercept": False},
        {"constraints": lambda w: [w <= 0.1]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_partial_fit_refuses_a_change_that_it_cannot_apply(change):
    model = ftdrl.OnlineRegressor("quantile").fit(X[:40], COUNTS)
    before = model.predict(X)
    model.set_params(**change)
    with pytest.raises(ftdrl.FtdrlError, match=f"{next(iter(change))} was .* call fit"):
        model.partial_fit(X[:40], COUNTS)
    np.testing.assert_allclose(model.predict(X), before)
    assert model.learner_.round == 40
    fresh = ftdrl.OnlineRegressor(**{"loss": "quantile"} | change).fit(X[:40], COUNTS)
    np.testing.assert_allclose(model.fit(X[:40], COUNTS).predict(X), fresh.predict(X), atol=1e-6)


def test_partial_fit_applies_a_new_rho_and_allows_changes_that_mean_nothing():
    model = ftdrl.OnlineRegressor().fit(X[:20], SIGNAL[:20])
    model.set_params(rho=1e-7, loss="Squared", quantile=0.9).partial_fit(X[20:25], SIGNAL[20:25])
    assert model.learner_.last_step.rho == pytest.approx(1e-7)


def test_probabilities_are_offered_by_the_loss_that_was_fitted():
    model = ftdrl.OnlineClassifier("hinge").fit(X[:20], SIGNAL[:20] > 0).set_params(loss="logistic")
    assert not hasattr(model, "predict_proba")


@pytest.mark.parametrize("loss", ["squared", lambda score, y: cp.square(score - y)])
def test_a_weight_multiplies_its_rows_loss(loss):
    is_raised = np.arange(300) % 2
    weights = 1 + 3.0 * is_raised
    y = SIGNAL + 2 * is_raised
    ours = ftdrl.OnlineRegressor(loss).fit(X, y, sample_weight=weights)
    theirs = LinearRegression().fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=0.15)


def test_a_row_of_weight_zero_is_not_seen_at_all():
    y = np.append(1e9, SIGNAL[1:])
    weighted = ftdrl.OnlineRegressor().fit(X, y, sample_weight=np.arange(300) > 0)
    np.testing.assert_allclose(weighted.coef_, ftdrl.OnlineRegressor().fit(X[1:], y[1:]).coef_, atol=1e-9)


@pytest.mark.parametrize("class_weight", ["balanced", {True: 5.0}])
def test_class_weights_move_the_chances_as_in_scikit_learn(class_weight):
    y = SIGNAL + np.random.default_rng(1).logistic(size=300) > 2
    ours = ftdrl.OnlineClassifier(class_weight=class_weight).fit(X, y).predict_proba(X)
    theirs = LogisticRegression(class_weight=class_weight).fit(X, y).predict_proba(X)
    assert np.abs(ours - theirs).mean() < 0.04 < 0.15 < ours[:, 1].mean() - y.mean()


@pytest.mark.parametrize(
    ("class_weight", "sample_weight", "message"),
    [
        (None, [1.0], "one weight for each"),
        (None, -np.ones(300), "negative"),
        (None, np.full(300, np.nan), "finite"),
        ({"yes": 2.0}, None, "not among the classes"),
        ("balanced", None, "as a dict"),
    ],
)
def test_bad_weights_are_refused_and_nothing_is_learned(class_weight, sample_weight, message):
    model = ftdrl.OnlineClassifier().fit(X, SIGNAL > 0).set_params(class_weight=class_weight)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(X, SIGNAL > 0, sample_weight=sample_weight)
    assert model.learner_.round == 300
