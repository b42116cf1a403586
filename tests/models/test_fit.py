import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import ftdrl


@pytest.fixture(autouse=True)
def no_page(monkeypatch, request, tmp_path):
    monkeypatch.chdir(tmp_path)
    if "page" not in request.node.name:
        monkeypatch.setattr("ftdrl.reports.run_report.run_page", lambda _: "")


def rows_of(result):
    return result._findings.fitted.rows


def notes_of(result):
    return " ".join(result._findings.notes)


def shops(count, levels, seed=0):
    rng = np.random.default_rng(seed)
    shop = rng.choice(list(levels), count)
    price = rng.normal(5e4, 1e3, count).round(1)
    units = 1e6 + np.array([levels[each] for each in shop]) + (price - 5e4) / 500 + rng.normal(0, 0.05, count)
    return pd.DataFrame({"shop": shop, "price": price, "units": units})


def predicted(folder, **columns):
    return ftdrl.predict(folder, pd.DataFrame(columns | {"price": 5e4})).prediction.to_numpy() - 1e6


def hourly(count, seed=0):
    times = pd.date_range("2030-01-01", periods=count, freq="h")
    noise = np.random.default_rng(seed).normal(size=(2, count))
    return pd.DataFrame({"at": times, "warmth": noise[0], "load": 500 + 80 * (times.hour > 11) + noise[1]})


def test_the_command_needs_no_flag_and_its_page_has_the_chart(command):
    shops(150, {"north": 15, "=south": 10}).to_parquet("sales.parquet")
    status, printed, _ = command("fit", "sales.parquet", "--target", "units")
    assert status == 0
    assert "Took the task for regression" in printed
    assert command("verify", "ftdrl-fit", "--strict")[0] == 0
    coefficients = pd.read_csv("ftdrl-fit/coefficients.csv", index_col="feature").coefficient
    assert coefficients["price"] == pytest.approx(1 / 500, rel=0.02)
    assert coefficients["shop=north"] - coefficients["shop==south"] == pytest.approx(5, abs=0.1)
    with open("ftdrl-fit/report.html") as page:
        assert '<img alt="Coefficients"' in page.read()
    pd.DataFrame({"order": ["=k7"], "price": 5e4, "shop": "north"}).to_json("new.json", orient="records")
    for _ in range(2):
        assert command("predict", "ftdrl-fit", "--data", "new.json", "--keep", "order", "--out", "out.csv")[0] == 0
    assert pd.read_csv("out.csv").iloc[0].tolist() == ["'=k7", pytest.approx(1e6 + 15, abs=0.1)]


@settings(max_examples=6)
@given(st.integers(0, 100), st.integers(3, 40), st.sampled_from([None, 4]))
def test_no_prediction_depends_on_a_later_row_or_an_outcome_still_to_come(seed, cut, delay):
    table = hourly(48, seed).assign(kind=np.random.default_rng(seed).choice(["a", "b"], 48))
    table.loc[[1, 7], "warmth"] = np.nan
    changed = table.copy()
    changed.loc[cut + 1 :, "warmth"] *= 100
    changed.loc[max(cut + 1 - (delay or 1), 0) :, "load"] += 1000
    first, second = (rows_of(ftdrl.fit(each, "load", delay=delay)).iloc[: cut + 1, 3:] for each in (table, changed))
    pd.testing.assert_frame_equal(first, second, rtol=1e-9)


def test_the_baselines_know_only_what_had_arrived():
    times = pd.to_datetime(
        ["2030-01-01 01:00", "2030-01-01 02:00", "2030-01-01 03:00", "2030-01-01 03:00", "2030-01-01 05:00"]
    )
    table = pd.DataFrame({"at": times, "lag": [3, 1, 1, 9, 1], "y": [10.0, 20, 30, 40, 50]})
    result = ftdrl.fit(table[::-1].iloc[[0, 2, 1, 3, 4]], "y", delay_column="lag", out="model")
    rows = pd.read_csv("model/row_predictions.csv").sort_values("round")
    assert rows.outcome.tolist() == [10, 20, 30, 40, 50]
    np.testing.assert_allclose(rows["running mean"], [np.nan, np.nan, 20, 20, 20])
    np.testing.assert_allclose(rows["last known"], [np.nan, np.nan, 20, 20, 30])
    with open("model/summary.json") as summary:
        rmse = json.load(summary)["scores"][0]
    expected = [
        np.sqrt(np.mean((rows.outcome - rows[name]) ** 2)) for name in ("prediction", "running mean", "last known")
    ]
    np.testing.assert_allclose([rmse["learner"], rmse["baseline"], rmse["last_known"]], expected)
    assert "Took 'at' for each row's time" in notes_of(result)


@pytest.mark.parametrize("in_two_columns", [False, True])
def test_the_hour_is_learned_and_a_forecast_runs_on(in_two_columns):
    table = hourly(264)
    if in_two_columns:
        table = table.assign(Date=table["at"].dt.strftime("%Y-%m-%d"), Time=table["at"].dt.strftime("%H:%M")).drop(
            columns="at"
        )
    ftdrl.fit(table[:240], "load", out="model")
    forecast = ftdrl.predict("model", table[240:][::-1].drop(columns="load")).prediction
    # A whole day ahead, it must be far better than the last known value is one hour ahead.
    assert np.mean((forecast - table.load[240:]) ** 2) < np.mean(table.load.diff()[240:] ** 2) / 4


def test_a_prediction_never_uses_a_later_outcome():
    table = hourly(100).assign(load=np.arange(100.0) ** 1.5)
    ftdrl.fit(table, "load", out="model")
    found = ftdrl.predict("model", table[:30]).prediction
    changed = ftdrl.predict("model", table[:30].assign(load=table.load.where(table.index < 20, 1e4))).prediction
    np.testing.assert_allclose(found[:21], changed[:21])
    assert changed[21] > found[21] + 1000


@pytest.mark.parametrize("others", [0, 260, pytest.param(2100, marks=pytest.mark.slow)])
def test_a_new_category_is_learned_when_going_on(others):
    rare = pd.DataFrame({"shop": [f"s{n}" for n in range(others)], "price": 5e4, "units": 1e6 + 12})
    ftdrl.fit(pd.concat([rare, shops(100, {"north": 15, "south": 10})]), "units", categorical="shop", out="first")
    later = shops(150, {"north": 15, "south": 10, "harbour": 40}, seed=1)
    ftdrl.fit(later, earlier="first", out="second")
    np.testing.assert_allclose(predicted("second", shop=["north", "south", "harbour"]), [15, 10, 40], atol=0.5)
    assert ftdrl.verify("second", data=later, rounds=[2, 150]).complete
    assert not ftdrl.verify("second", data=later.assign(price=1.0)).passed


def test_many_classes_go_on_with_a_new_category():
    def customers(countries):
        return pd.DataFrame(
            {"country": countries * 20, "plan": [{"DE": "a", "FR": "b"}.get(each, "c") for each in countries] * 20}
        )

    ftdrl.fit(customers(["DE", "FR", "IT"]), out="first")
    ftdrl.fit(customers(["ES", "DE", "FR"]), earlier="first", out="second")
    assert ftdrl.predict("second", pd.DataFrame({"country": ["DE", "FR", "ES"]})).prediction.tolist() == ["a", "b", "c"]


def test_codes_get_a_note_and_a_flag_and_leading_zeros_need_neither(command):
    table = shops(120, {101: 30, 102: 0, 103: 20}).rename(columns={"shop": "shop_id"})
    assert "--categorical shop_id" in notes_of(ftdrl.fit(table, "units"))
    table.assign(shop_id=table.shop_id.map("0{}".format)).to_csv("zeros.csv", index=False)
    ftdrl.fit(table, "units", categorical=["shop_id"], out="flagged")
    ftdrl.fit("zeros.csv", "units", out="zeros")
    np.testing.assert_allclose(predicted("flagged", shop_id=[101.0, 102.0]), [30, 0], atol=0.3)
    np.testing.assert_allclose(predicted("zeros", shop_id=["0101", "0102"]), [30, 0], atol=0.3)


def test_a_marker_gets_a_note_and_a_flag(command):
    table = shops(150, {"north": 15})
    table.loc[::15, "price"] = -9999
    table.to_csv("marked.csv", index=False)
    assert "--missing -9999" in notes_of(ftdrl.fit(table, "units"))
    assert command("fit", "marked.csv", "--missing", "-9999", "--out", "model")[0] == 0
    found = ftdrl.predict("model", pd.DataFrame({"shop": "north", "price": [5.1e4, -9999]})).prediction - 1e6
    assert found[0] == pytest.approx(17, abs=0.1)
    # This lies between the mean of all the rows and that of the ten with a marker.
    assert table.units[::15].mean() - 1e6 < found[1] < 15.2


def test_one_wild_number_does_not_spoil_the_run():
    table = shops(200, {"north": 15})
    table.loc[100, "price"] = 1e12
    result = ftdrl.fit(table, "units")
    assert "Held 1 value of 'price'" in notes_of(result)
    assert np.abs(rows_of(result).prediction - table.units).max() < 100


@pytest.mark.parametrize(
    ("name", "values", "task"),
    [
        ("y", ["a", "b", "c"], "classification"),
        ("y", [0, 1], "classification"),
        ("class", [1, 2, 3], "classification"),
        ("units", [0, 1, 2, 3], "regression"),
        ("y", [0.5, 1.5], "regression"),
    ],
)
def test_the_task_is_inferred(name, values, task):
    assert (
        ftdrl.fit(pd.DataFrame({"x": np.arange(12.0) % 5, name: values * (12 // len(values))}))._findings.fitted.task
        == task
    )


def test_rows_that_are_sorted_by_class_are_shuffled():
    table = pd.DataFrame({"x": np.repeat([0.0, 1.0], 60), "label": np.repeat(["no", "yes"], 60)})
    ftdrl.fit(table, out="model")
    assert (ftdrl.predict("model", table).prediction == table.label).all()


@pytest.mark.parametrize(
    ("options", "expected"), [({"loss": "poisson"}, 1000.0), ({"quantile": 0.9}, 1040.0), ({"loss": "huber"}, 1000.0)]
)
def test_other_losses(options, expected):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=250), "visits": rng.poisson(1000, 250)})
    ftdrl.fit(table, out="model", **options)
    assert ftdrl.predict("model", pd.DataFrame({"x": [0.0]})).prediction[0] == pytest.approx(expected, abs=10)


@pytest.mark.parametrize("options", [{"quantile": 0.5}, {"loss": "quantile"}])
def test_the_median_of_a_skewed_target_is_not_its_mean(options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=400), "wait": rng.exponential(size=400) ** 2})
    ftdrl.fit(table, out="model", **options)
    # The median is ln(2)², and the mean is 2.
    assert ftdrl.predict("model", table).prediction.mean() == pytest.approx(np.log(2) ** 2, abs=0.2)


def clicks(count, until=None):
    rng = np.random.default_rng(0)
    interest = rng.normal(size=count)
    clicked = np.arange(count, dtype=float)
    bought_at = np.where(rng.random(count) < expit(2 * interest - 1), clicked + rng.uniform(0.1, 20, count), np.nan)
    table = pd.DataFrame({"clicked": clicked, "bought_at": bought_at, "interest": interest})
    if until is not None:
        table = table[clicked < until].assign(bought_at=lambda rows: rows.bought_at.where(rows.bought_at < until))
    return table.assign(bought=table.bought_at.notna().astype(int))


CONVERSIONS = {"time_column": "clicked", "feedback_column": "bought_at", "window": 500}


def test_a_window_learns_from_the_first_rows():
    table = clicks(500)
    result = ftdrl.fit(table, "bought", **CONVERSIONS, out="model")
    chances = rows_of(result)["probability of 1"]
    assert -np.log(np.where(table.bought, chances, 1 - chances)).mean() < 0.52
    assert len(result.losses) == 500 + table.bought.sum()
    assert ftdrl.verify("model", data=table, rounds=range(1, 100)).complete


def test_a_conversion_in_a_later_export_is_learned_once():
    ftdrl.fit(clicks(120, until=60), "bought", **CONVERSIONS, out="first")
    ftdrl.fit(clicks(120, until=100), earlier="first", out="second")
    table = clicks(120)
    ftdrl.fit(table, earlier="second", out="third")
    learner = ftdrl.load_learner("third/learner.ftdrl")
    scores = np.column_stack([table.interest - table.interest[0], np.ones(120)]) @ learner.decision
    step = learner.last_step
    psi = np.sum((step.certificate.psi_scales * step.decision) ** 2) / 2 / step.eta
    assert np.sum(np.logaddexp(0, scores) - table.bought * scores) + psi == pytest.approx(step.certificate.upper)


def test_verify_notices_an_edited_prediction():
    shops(30, {"north": 15}).to_csv("sales.csv", index=False)
    ftdrl.fit("sales.csv", out="model")
    rows = pd.read_csv("model/row_predictions.csv")
    rows.assign(prediction=rows.outcome).to_csv("model/row_predictions.csv", index=False)
    assert "row_predictions.csv" in str(ftdrl.verify("model"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "nope"}, "no column 'nope'"),
        ({"loss": "cubic"}, "loss must be one of"),
        ({"task": "classification", "loss": "huber"}, "classes"),
        ({"window": "2d"}, "feedback-column"),
        ({"delay": 0}, "delay"),
        ({"categorical": "units"}, "not among the features"),
        ({"quantile": 0.9, "loss": "huber"}, "quantile loss"),
        ({"quantile": 0.5, "loss": "huber"}, "quantile loss"),
    ],
)
def test_bad_choices_are_refused_and_write_nothing(options, message, tmp_path):
    with pytest.raises(ftdrl.FtdrlError, match=message):
        ftdrl.fit(shops(20, {"north": 15}), out="model", **options)
    assert not list(tmp_path.iterdir())


def test_an_early_spike_in_the_outcome_does_not_stop_the_learning():
    table = hourly(288).drop(columns="warmth")
    table["load"] = 10.0 * (table["at"].dt.hour == 9) + np.random.default_rng(0).normal(0, 0.1, 288)
    rows = rows_of(ftdrl.fit(table))[-72:]
    assert np.sqrt(np.mean((rows.prediction - rows.outcome) ** 2)) < 1


def test_the_hour_is_the_one_written_and_times_alone_can_be_predicted():
    table = hourly(120).drop(columns="warmth")
    ftdrl.fit(table.assign(at=table["at"].dt.tz_localize("Asia/Tokyo")), out="model")
    pd.DataFrame({"at": pd.date_range("2030-01-06", periods=24, freq="h")}).to_csv("times.csv", index=False)
    np.testing.assert_allclose(ftdrl.predict("model", "times.csv").prediction[[6, 18]], [500, 580], atol=15)


@pytest.mark.parametrize("forms", [("csv", "parquet"), ("parquet", "csv")])
def test_booleans_are_the_same_in_every_format(forms):
    flags = np.random.default_rng(0).random((2, 40)) < 0.5
    for form, member in zip(forms, flags):
        table = pd.DataFrame({"member": member, "size": np.random.default_rng(len(form)).random(40), "stays": member})
        getattr(table, f"to_{form}")(f"rows.{form}", index=False)
    ftdrl.fit(f"rows.{forms[0]}", out="first")
    ftdrl.fit(f"rows.{forms[1]}", earlier="first", out="second")
    assert ((ftdrl.predict("second", f"rows.{forms[1]}").iloc[:, 2] > 0.5) == flags[1]).all()


def test_under_a_window_the_positive_class_is_the_one_that_reports():
    table = clicks(60)
    result = ftdrl.fit(table.assign(bought=np.where(table.bought, "bought", "left")), **CONVERSIONS)
    assert len(result.losses) == 60 + table.bought.sum()


def test_going_on_does_not_know_a_last_outcome_before_its_delay_is_over():
    table = hourly(40)
    ftdrl.fit(table[:30], "load", delay=10, out="first")
    assert rows_of(ftdrl.fit(table[30:], earlier="first"))["last known"][0] == table.load[20]


def test_a_gap_in_the_dates_is_named():
    table = hourly(20)
    table.loc[5, "at"] = pd.NaT
    assert "as row 5 has none" in notes_of(ftdrl.fit(table))
