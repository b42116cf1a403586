"""From a file to predictions, judged by scikit-learn's metrics and by the coefficients applied by hand."""

import io
import json
import re
import shutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn import metrics
from sklearn.datasets import dump_svmlight_file

import ftdrl
from ftdrl.runs.run_folder import read_model

QUICKLY = ("--eta", "adaptive", "--max-delay", 1, "--overwrite", "--out", "run")
LABELS = np.array(["=1+1", "<b>mid</b>", "top"])

# Of the truth, the scores, and the scores in the target's units.
MEASURES = {
    "Log loss": lambda truth, scores, _: metrics.log_loss(truth, 1 / (1 + np.exp(-scores))),
    "Accuracy": lambda truth, scores, _: np.mean(np.where(scores == 0, 0.5, (scores > 0) == truth)),
    "RMSE": lambda truth, _, values: metrics.root_mean_squared_error(truth, values),
    "R²": lambda truth, _, values: metrics.r2_score(truth, values),
    "Pinball loss": lambda truth, _, values: metrics.mean_pinball_loss(truth, values, alpha=0.8),
    "Share at or below (aim 0.8)": lambda truth, _, values: np.mean(truth <= values),
    "Poisson deviance": lambda truth, _, values: metrics.mean_poisson_deviance(truth, values),
}


@pytest.fixture(autouse=True)
def no_page(monkeypatch, request):
    if "page" not in request.node.name:
        monkeypatch.setattr("ftdrl.reports.run_report.run_page", lambda _: "")


def shops(count=90, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"size": rng.normal(500, 100, count), "town": rng.choice(["east", "west", "<i>x"], count)})
    return frame.assign(open=rng.choice(["yes", "no"], count), sales=frame["size"] / 50 + 3 * (frame["town"] == "west"))


def graded(frame):
    return frame.drop(columns="sales").assign(grade=LABELS[np.digitize(frame["sales"], [10, 12])])


def fit(command, problem, frame, *flags):
    frame.to_csv("rows.csv", index=problem == "portfolio")
    status, out, errors = command("run", problem, "--data", "rows.csv", *QUICKLY, *flags)
    assert status == 0, errors
    return out


def printed(command, *arguments):
    status, out, errors = command("predict", "run", *arguments)
    assert status == 0, errors
    return pd.read_csv(io.BytesIO(out.encode()), engine="pyarrow"), errors


def by_hand(frame):
    table = read_model(Path("run"))[1].coefficients()
    columns = pd.get_dummies(frame[["size", "town", "open"]], prefix_sep="=").assign(intercept=1)
    return columns.reindex(columns=table.index, fill_value=0).to_numpy(float) @ table.to_numpy()


@pytest.mark.parametrize(
    "flags", [(), ("--scale", "running"), ("--scale", "none", "--set", "radius=50"), ("--set", "loss=huber")]
)
def test_values_come_in_the_targets_units_from_rows_in_any_order(flags, command):
    fit(command, "regression", shops(), *flags)
    new = shops(20, seed=1)
    new[["open", "town", "size"]].assign(note="x").to_csv("new.csv", index=False)
    found = printed(command, "--data", "new.csv")[0]["prediction"]
    np.testing.assert_allclose(found, ftdrl.predict("run", "new.csv")["prediction"], rtol=1e-12)
    np.testing.assert_allclose(found, by_hand(new).ravel())
    np.testing.assert_allclose(found, ftdrl.predict("run", new)["prediction"])
    assert metrics.r2_score(new["sales"], found) > 0.95


def test_three_classes_and_their_page(command):
    out, new = fit(command, "classification", graded(shops(150))), shops(30, seed=1)
    assert out.index("Log loss") < out.index("size") < out.index("Certified")
    new.to_csv("new.csv", index=False)
    found, own = printed(command, "--data", "new.csv")[0], ftdrl.predict("run", new)
    assert set(found["prediction"]) == {"'=1+1", *LABELS[1:]}
    assert np.mean(own["prediction"] == graded(new)["grade"]) > 0.8
    np.testing.assert_allclose([found.iloc[:, 1:], own.iloc[:, 1:]], [softmax(by_hand(new), axis=1)] * 2, atol=1e-12)
    page = Path("run/report.html").read_text()
    assert "&lt;b&gt;mid" in page
    assert "town=&lt;i&gt;x" in page
    assert "<b>" not in page
    assert "<i>" not in page
    assert page.index("Accuracy") < page.index("Coefficients") < page.index("Certified")
    assert "lazy" not in page


@pytest.mark.parametrize("loss", ["squared", "quantile", "poisson", "logistic", "hinge"])
def test_scores_are_scikit_learns(loss, command):
    frame, is_class = shops().assign(sales=lambda rows: rows["sales"].round()), loss in ("logistic", "hinge")
    task, truth = "classification" if is_class else "regression", frame["sales"] > 11 if is_class else frame["sales"]
    fit(
        command,
        task,
        frame.assign(sales=truth),
        "--set",
        f"loss={loss}",
        *["--set", "quantile=0.8"] * (loss == "quantile"),
    )
    data, result = ftdrl.load_data("rows.csv", task), ftdrl.Result.load("run")
    stored = {score["measure"]: score for score in json.loads(Path("run/summary.json").read_text())["scores"]}
    for who, scores in {
        "learner": (data.features * result.decisions).sum(axis=1),
        "best": data.features @ result.comparator,
    }.items():
        values = np.exp(scores) if loss == "poisson" else truth.mean() + truth.std(ddof=0) * scores
        for measure, score in stored.items():
            assert score[who] == pytest.approx(
                MEASURES[measure](truth, scores, values), rel=1e-6, abs=0.03 * measure.startswith("Share")
            )
    first = next(iter(stored.values()))
    assert (first["learner"] > first["baseline"]) == (loss == "hinge")
    assert ftdrl.verify("run", rounds=[90]).passed


def test_what_new_rows_lack_is_handled_or_named(command):
    fit(command, "regression", shops())
    Path("new.csv").write_text("town,size,open\nnorth,500,yes\n,,\neast,500,yes\nwest,500,yes\n")
    found, notes = printed(command, "--data", "new.csv")
    _, _, east, west = found["prediction"]
    assert east < found["prediction"][0] < west
    assert "unseen category in 2 rows" in notes
    assert "1 missing value" in notes
    for text, message in {
        "town,open\neast,yes\n": "lacks the column 'size'",
        "town,size,open\neast,big,yes\n": "line 2, column 'size'",
        "town,size,open\neast,50%,yes\n": "percent signs",
    }.items():
        Path("new.csv").write_text(text)
        status, out, errors = command("predict", "run", "--data", "new.csv")
        assert status == 2
        assert not out
        assert message in errors
    before = Path("rows.csv").read_text()
    assert command("predict", "run", "--data", "rows.csv", "--out", "rows.csv")[0] == 2
    assert Path("rows.csv").read_text() == before
    assert [command("predict", "run", "--data", "rows.csv", "--out", "out.csv")[0] for _ in range(2)] == [0, 0]
    Path("run/model.json").write_text(Path("run/model.json").read_text().replace('"east"', '"west"'))
    assert "damaged" in command("predict", "run", "--data", "rows.csv")[2]


def test_columns_without_names_are_matched_by_place(command):
    frame = shops()[["sales", "size"]].assign(other=np.arange(90) % 7)
    frame.to_csv("rows.csv", header=False, index=False)
    assert command("run", "regression", "--data", "rows.csv", "--target", 1, *QUICKLY)[0] == 0
    frame.iloc[:, 1:].to_csv("new.csv", header=False, index=False)
    pd.testing.assert_frame_equal(ftdrl.predict("run", "new.csv"), ftdrl.predict("run", "rows.csv"), rtol=1e-12)
    frame.assign(more=1).to_csv("new.csv", header=False, index=False)
    assert "cannot be matched" in command("predict", "run", "--data", "new.csv")[2]


@pytest.mark.parametrize("width", [5, 400])
def test_libsvm_rows_need_no_label_and_no_last_column(width, command):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(40, width)) * (rng.random((40, width)) < 4 / width)
    dump_svmlight_file(rows, np.sign(rows.sum(axis=1) + 0.01), "rows.svm", zero_based=False)
    assert command("run", "classification", "--data", "rows.svm", *QUICKLY)[0] == 0
    Path("new.svm").write_text("1:0.5 2:-1\n2:3 1000:1\n")
    coefficients = (
        read_model(Path("run"))[1].coefficients()["coefficient"].reindex(["x1", "x2", "intercept"], fill_value=0)
    )
    found = printed(command, "--data", "new.svm")[0]
    np.testing.assert_allclose(
        found["probability of 1"], 1 / (1 + np.exp(-np.array([[0.5, -1, 1], [0, 3, 1]]) @ coefficients))
    )
    assert set(found["prediction"]) <= {-1, 1}


@pytest.mark.parametrize("flags", [(), ("--half-life", 20)])
def test_a_run_goes_on_with_new_rows_or_with_a_file_that_has_grown(flags, command):
    frame, raw = shops(), ("--scale", "none", "--set", "radius=50", "--rho", 1e-9, *flags)
    fit(command, "regression", frame, *raw)
    whole = ftdrl.Result.load("run").decisions
    fit(command, "regression", frame[:60], *raw)
    for rows in (frame[60:], frame):
        rows.to_csv("more.csv", index=False)
        assert (
            command("run", "regression", "--data", "more.csv", "--from", "run", "--out", "later", "--overwrite")[0] == 0
        )
        np.testing.assert_allclose(ftdrl.Result.load("later").decisions, whole[60:], atol=1e-5)
    assert "earlier run" in ftdrl.Result.load("later").bound_reason
    assert len(ftdrl.verify("later").proven_rounds) == 30
    assert "has played all" in command("run", "regression", "--data", "rows.csv", "--from", "run")[2]
    assert (
        "settled loss" in command("run", "regression", "--data", "more.csv", "--from", "run", "--set", "loss=huber")[2]
    )
    shutil.rmtree("run")
    assert "is missing" in str(found := ftdrl.verify("later"))
    assert not found.proven_rounds


def yfinance_export():
    rng, days = np.random.default_rng(0), pd.bdate_range("2024-01-01", periods=60, name="Date")
    closes = pd.DataFrame(
        50 * np.exp(np.cumsum(rng.normal([0.02, 0], 0.01, (60, 2)), axis=0)), days, ["_UP$x$", "FLAT"]
    )
    return pd.concat(
        {"Close": closes, "High": closes * 1.01, "Volume": closes.round() * 1e4}, axis=1, names=["Price", "Ticker"]
    )


def test_a_yfinance_export_gives_the_next_weights_and_a_page(command):
    export = yfinance_export()
    fit(command, "portfolio", export[:40])
    found = printed(command)[0]
    assert found["asset"].tolist() == ["_UP$x$", "FLAT"]
    assert found["prediction"][0] > 0.9
    pd.testing.assert_frame_equal(found, printed(command, "--data", "rows.csv")[0], rtol=1e-12)
    assert "Wealth" in Path("run/report.html").read_text()
    export[40:].to_csv("more.csv")
    assert command("run", "portfolio", "--data", "more.csv", "--from", "run", "--out", "later")[0] == 0
    for rows in ("more.csv", export):
        np.testing.assert_allclose(ftdrl.predict("run", rows)["prediction"], ftdrl.predict("later")["prediction"])


def as_in_the_manual(number, command):
    """Runs the two commands of one example, and returns the predictions that they write."""
    page = (Path(__file__).parents[2] / "docs" / "predicting.md").read_text()
    lines = re.findall(r"```sh\n(.*?)```", page, flags=re.S)[number].replace("\\\n", " ").splitlines()
    assert [command(*line.split()[1:])[0] for line in lines] == [0, 0]
    return pd.read_csv("predictions.csv", engine="pyarrow")


@pytest.mark.slow
def test_the_manuals_taxi_fares(command, public_data):
    trips = pd.read_csv(shutil.copy(public_data / "taxis.csv", "taxis.csv"))
    trips[["pickup_borough", "passengers", "distance"]].to_csv("new_trips.csv", index=False)
    found = as_in_the_manual(0, command)["prediction"]
    assert metrics.r2_score(trips["fare"], found) > 0.85
    np.testing.assert_allclose(found, ftdrl.predict("fares", trips)["prediction"], rtol=1e-12)


def test_the_manuals_three_classes(command):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"country": rng.choice(["FR", "DE"], 200), "seats": rng.integers(1, 60, 200)})
    plans = np.array(["free", "team", "firm"])[
        np.digitize(people["seats"] + 10 * (people["country"] == "DE"), [25, 45])
    ]
    people.assign(plan=plans)[:150].to_csv("customers.csv", index=False)
    people[150:].to_csv("prospects.csv", index=False)
    assert np.mean(as_in_the_manual(1, command)["prediction"] == plans[150:]) > 0.85


def test_the_manuals_portfolio(command):
    yfinance_export().to_csv("prices.csv")
    pd.testing.assert_frame_equal(as_in_the_manual(2, command), ftdrl.predict("holdings"), rtol=1e-12)


def test_runs_without_a_model_say_so(command):
    assert "before runs kept their model" in command("predict", Path(__file__).parents[1] / "stored" / "run-1")[2]
    assert command("run", "regression", "--rounds", 5, "--dim", 2, "--out", "run")[0] == 0
    assert "not on a data file" in command("predict", "run", "--data", "diabetes")[2]


@pytest.mark.parametrize(("loss", "is_rescaled"), [("squared", True), ("poisson", False)])
def test_the_notes_say_that_the_target_was_rescaled_only_if_it_was(loss, is_rescaled):
    data = ftdrl.load_data("diabetes", "regression")
    model = ftdrl.LinearModel(data, loss)
    x = cp.Variable(model.shape)
    problem = ftdrl.Problem(ftdrl.Euclidean(x), model.losses(x), notes=data.notes, model=model)
    assert any("Standardised the target" in note for note in problem.notes) == is_rescaled
