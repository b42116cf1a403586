"""From columns to rounds: order, delays, labels, features, scaling and portfolios."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.preprocessing import scale

from ftdrl.data import load_data
from ftdrl.exceptions import FtdrlError

RAW = {"scale": "none", "intercept": False}
STARTS = pd.to_datetime(["2024-02-01 13:00", "2024-01-31 00:30", "2024-01-31 12:15", "2024-02-03 08:00"])
ENDS = pd.to_datetime(["2024-02-01 13:00", "2024-02-01 13:01", None, "2024-02-04 08:00"])


def timed(starts, ends, **options):
    frame = pd.DataFrame({"x": 1.0, "y": range(len(starts)), "start": starts, "end": ends})
    return load_data(frame, "regression", time_column="start", feedback_column="end", **RAW | options)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 8), st.none() | st.integers(0, 5)), min_size=1, max_size=12))
def test_delays_count_the_later_rows_that_start_before_the_feedback(trips):
    starts = [start for start, _ in trips]
    ends = [None if length is None else start + length for start, length in trips]
    order = sorted(range(len(trips)), key=starts.__getitem__)
    expected = [
        np.inf if ends[row] is None else 1 + sum(starts[later] < ends[row] for later in order[played + 1 :])
        for played, row in enumerate(order)
    ]
    data = timed(starts, ends)
    assert (data.target.tolist(), data.delays.tolist()) == (order, expected)


@pytest.mark.parametrize(
    "spell",
    [
        lambda times: times,
        lambda times: times.tz_localize("Asia/Tokyo"),
        lambda times: (times - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1),
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d %b %Y %H:%M",
        "%A, %B %d, %Y %H:%M:%S.%f",
    ],
)
def test_spellings_of_times(spell):
    data = timed(*(times.strftime(spell) if isinstance(spell, str) else spell(times) for times in (STARTS, ENDS)))
    assert data.target.tolist() == [1, 2, 0, 3]
    assert data.delays.tolist() == [3, np.inf, 1, 1]
    assert data.names == ("x",)


def test_times_are_compared_exactly_and_across_zones():
    epoch = 1_700_000_000_000_000_000
    assert timed([str(epoch + 1), str(epoch)], [epoch + 2] * 2).target.tolist() == [1, 0]
    assert timed(["2024-01-01 09:00-03:30", "2024-01-01 13:00+01:00"], [None] * 2).target.tolist() == [1, 0]


def test_date_order_settles_ambiguous_dates():
    starts, ends = ["01/02/2024", "02/01/2024"], [None, None]
    assert timed(starts, ends, date_order="dmy").target.tolist() == [1, 0]
    assert timed(starts, ends, date_order="mdy").target.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("starts", "ends", "message"),
    [
        (["01/02/2024", "02/01/2024"], [None, None], "row 0, column 'start'.*--date-order"),
        (["24/01/31", "24/02/01"], [None, None], "day or the year first"),
        (["13/01/2024", "01/14/2024"], [None, None], "row 1.*not a day of the calendar"),
        (["2024-01-01", "2024-02-30"], [None, None], "row 1.*not a day of the calendar"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], [None, None], "row 1.*no time zone"),
        (["2024-01-01", "2024-01-02"], [5, 6], "row 0, column 'end'.*not a date"),
        ([1, None], [2, 3], "row 1, column 'start': the time is missing"),
        ([1, 5], [2, 4], "row 1, column 'end'.*comes before"),
    ],
)
def test_faults_in_times(starts, ends, message):
    with pytest.raises(FtdrlError, match=message):
        timed(starts, ends)


def test_given_delays_follow_their_rows():
    frame = pd.DataFrame({"t": [3, 1, 2], "x": [1, 2, 3], "y": [4, 5, 6], "lag": [2, None, 7]})
    assert load_data(frame, "regression", time_column="t", delay_column="lag").delays.tolist() == [np.inf, 7, 2]
    for bad in (0, 1.5, -np.inf):
        with pytest.raises(FtdrlError, match="row 1, column 'lag'"):
            load_data(frame.assign(lag=[1, bad, 1]), "regression", delay_column="lag")


@pytest.mark.parametrize(
    "labels",
    [
        [1, 0, 1],
        ["+1", "-1", "1.0"],
        [4, 2, 4],
        [True, False, True],
        ["Yes", " no", "YES."],
        ["fraud", "not fraud", "fraud"],
        ["spam", "ham", "spam"],
        ["+", "-", "+"],
        pd.Categorical([1, 0, 1]),
    ],
)
def test_two_classes_become_signs(labels):
    assert load_data(pd.DataFrame({"x": [1, 2, 3], "y": labels}), "classification").target.tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0.5, 1, 1, 2, 2], "3 values.*regression"),
        ([1] * 5, "has 1"),
        (["a", None, "b", "b", "a"], "row 1.*missing"),
        (["a", "-", "a", "a", "a"], "row 1.*missing"),
    ],
)
def test_faults_in_labels(labels, message):
    with pytest.raises(FtdrlError, match=message):
        load_data(pd.DataFrame({"x": range(5), "y": labels}), "classification")


def test_defaults_are_applied_and_reported_and_the_frame_is_untouched():
    frame = pd.DataFrame(
        {
            "user_id": [7, 8, 9, 10],
            "name": list("abcd"),
            "seen": STARTS,
            "fixed": [0.1, 0.1, None, 0.1],
            "size": pd.array([1, None, 2, 6], dtype="Int64"),
            "colour": ["red", "Blue", None, "blue"],
            "y": [1.0, 2, 3, 6],
        }
    )
    before = frame.copy()
    data = load_data(frame, "regression")
    expected = scale([[1, 0, 0, 1], [3, 0, 1, 0], [2, 1, 0, 0], [6, 0, 1, 0]])
    assert data.names == ("size", "colour=(missing)", "colour=blue", "colour=red", "intercept")
    np.testing.assert_allclose(data.features, np.column_stack([expected, np.ones(4)]), atol=1e-14)
    np.testing.assert_allclose(data.target, scale(before["y"]), atol=1e-14)
    for fact in ("'user_id'", "'name'", "'seen'", "'fixed'", "1 missing", "future rows", "mean 3,", "last column"):
        assert fact in " ".join(data.notes)
    load_data(frame, "regression", **RAW).target[:] = 0
    pd.testing.assert_frame_equal(frame, before)


def test_running_scale_sees_no_later_row():
    frame = pd.DataFrame(np.random.default_rng(0).normal(1e6, 1, (30, 3)))
    data = load_data(frame, "regression", scale="running", intercept=False)
    expected = [scale(frame.to_numpy()[: t + 1] - 1e6)[-1] for t in range(30)]
    np.testing.assert_allclose(np.column_stack([data.features, data.target]), expected, atol=1e-12)
    frame.iloc[[0, 5], 0] = np.nan
    whole, start = (load_data(rows, "regression", scale="running") for rows in (frame, frame[:10]))
    np.testing.assert_allclose(whole.features[:10], start.features, rtol=0, atol=1e-12)
    assert np.abs(whole.features[:, 0]).max() < 4
    assert whole.features[10:, 0].std() > 0.5


@pytest.mark.parametrize("size", [1e-300, 1e308])
def test_standardising_survives_extreme_sizes(size):
    data = load_data(pd.DataFrame({"x": [size, -size], "y": [-size, size]}), "regression", intercept=False)
    assert (data.features.ravel().tolist(), data.target.tolist()) == ([1, -1], [-1, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "pric"}, "Did you mean 'price'"),
        ({"target": "price", "features": "x,price"}, "cannot also be a feature"),
        ({"features": ["x", "X"]}, "only once"),
        ({"features": "when"}, "holds dates"),
        ({"feedback_column": "when"}, "--time-column"),
        ({"feedback_column": "when", "delay_column": "x"}, "not both"),
        ({"scale": "unit"}, "scale must be one of"),
        ({"quotes": "prices"}, "Only a portfolio"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(FtdrlError, match=message):
        load_data(pd.DataFrame({"when": STARTS, "x": range(4), "price": range(4)}), "regression", **options)


def test_bad_sources(tmp_path):
    for source, message in ((tmp_path / "a.csv", "no file"), (tmp_path, "folder"), ([1], "not list")):
        with pytest.raises(FtdrlError, match=message):
            load_data(source, "regression")


@pytest.mark.parametrize(
    "dates", [["2024-01-03", "2024-01-02", "2024-01-01"], [20240103, 20240102, 20240101], STARTS[[3, 0, 1]]]
)
def test_prices_are_ordered_by_date_and_divided(dates):
    frame = pd.DataFrame({"Date": dates, "A": [30, 20, 10], "B": [4, 2, 8], "remark": "fine"})
    for source in (frame, frame.set_index("Date")):
        data = load_data(source, "portfolio")
        assert data.features.tolist() == [[2, 0.25], [1.5, 2]]
        assert (data.names, data.target) == (("A", "B"), None)


def test_relatives_are_recognised_and_prices_near_one_are_queried():
    relatives = np.random.default_rng(0).normal(1, 0.01, (60, 3))
    assert np.array_equal(load_data(pd.DataFrame(relatives), "portfolio").features, relatives)
    prices = pd.DataFrame(1.1 * relatives.cumprod(axis=0))
    with pytest.raises(FtdrlError, match="--quotes prices"):
        load_data(prices, "portfolio")
    np.testing.assert_allclose(load_data(prices, "portfolio", quotes="prices").features, relatives[1:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [10, None, 12]}, "row 1, column 'A': the value is missing"),
        ({"A": [10, 0, 12]}, "row 1, column 'A': a price must be above 0"),
        ({"A": [0.01, -0.02, 0]}, "row 1, column 'A'.*--quotes returns"),
        ({"A": list("xyx")}, "one numeric column per asset"),
        ({"day": [1, 2, 2]}, "row 2, column 'day'.*earlier row"),
    ],
)
def test_faults_in_prices(change, message):
    frame = pd.DataFrame({"day": [1, 2, 3], "A": [10, 11, 12], "B": [5, 6, 7]} | change)
    with pytest.raises(FtdrlError, match=message):
        load_data(frame, "portfolio")
