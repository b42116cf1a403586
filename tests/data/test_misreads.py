"""Files that could be read to a wrong answer, or that are ordinary and need care."""

import io

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp

from ftdrl import FtdrlError, FtdrlWarning, load_data
from ftdrl.data.formats import detect
from ftdrl.support import limits

RAW = {"scale": "none", "intercept": False}
PRICES = pd.DataFrame(
    {"A": [10.0, 11, 12, 13], "B": [20.0, 21, 22, 23]}, pd.date_range("2024-01-02", periods=4, name="Date")
)
RELATIVES = PRICES.to_numpy()[1:] / PRICES.to_numpy()[:-1]
ORDERS = "placed,wait,size,late\n" + "".join(f"2024-05-01 08:{i}0,{{}},{i + 1},{i % 2}\n" for i in range(4))


@pytest.fixture
def load(tmp_path):
    def load(content, task="portfolio", **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_data(tmp_path / "data", task, **options)

    return load


def quotes(swapped=False, **more):
    fields = {"Close": PRICES, "High": PRICES + 1, "Volume": PRICES * 1000} | more
    frame = pd.concat(fields, axis=1, names=["Price", "Ticker"])
    return frame.swaplevel(axis=1) if swapped else frame


@pytest.mark.parametrize(
    "frame",
    [
        quotes(),
        quotes(swapped=True),
        quotes()[["Close"]],
        quotes(Close=PRICES + 5, **{"Adj Close": PRICES}),
        quotes().set_axis([f"{ticker}.{field}" for field, ticker in quotes().columns], axis=1),
    ],
)
def test_a_table_of_quotes_gives_its_closing_prices(frame, load):
    for data in (load(frame.to_csv()), load_data(frame, "portfolio")):
        assert data.names == ("A", "B")
        assert "2 assets: 'A', 'B'" in data.notes[-1]
        np.testing.assert_allclose(data.features, RELATIVES)


@pytest.mark.parametrize("names", [["Open", "Close"], ["close", "Volume"], ["MSFT.High", "MSFT.Close"]])
def test_quotes_of_one_asset_are_not_traded(names, load):
    with pytest.raises(FtdrlError, match=r"one asset.*--features"):
        load(PRICES.set_axis(names, axis=1).to_csv())
    assert load(PRICES.set_axis(["OPEN", "LOW"], axis=1).to_csv()).names == ("OPEN", "LOW")


def test_a_column_that_jumps_is_no_price():
    frame = pd.DataFrame({"A": np.linspace(10, 11, 12), "traded": [900, 3000] * 6})
    with pytest.raises(FtdrlError, match="'traded' jump too much"):
        load_data(frame, "portfolio")


@pytest.mark.parametrize("name", ["", "asof"])
@pytest.mark.parametrize("first", [20240102, 202401, 1_704_153_600])
def test_numbered_dates_order_the_rows(first, name, load):
    data = load(PRICES.set_axis(pd.Index(first + np.arange(4), name=name))[::-1].to_csv())
    np.testing.assert_allclose(data.features, RELATIVES)


def test_row_numbers_that_count_down_are_asked_about(load):
    with pytest.raises(FtdrlError, match=r"count down.*--time-column"):
        load(PRICES.reset_index(drop=True)[::-1].to_csv())
    newest_first = PRICES[::-1].to_csv()
    assert "run backwards" in " ".join(load(newest_first, "regression").notes)


@pytest.mark.parametrize(
    ("cells", "options"), [("{:.2%}", {}), ("{:.2%}", {"quotes": "percent"}), ("{}", {"quotes": "returns"})]
)
def test_returns(cells, options, load):
    returns = np.array([[0.0042, 0.0151], [-0.0039, 0.0012], [0.0044, 0.0263]])
    text = "A,B\n" + "".join(",".join(map(cells.format, row)) + "\n" for row in returns.tolist())
    np.testing.assert_allclose(load(text, **options).features, 1 + returns)
    np.testing.assert_allclose(
        load(text.replace("%", ""), quotes="percent").features - 1, returns / (1 if "%" in cells else 100)
    )


@pytest.mark.parametrize("rows", ["0.9,-0.4\n-0.6,0.8\n", "0.004,0.015\n0.001,0.001\n0.004,0.026\n"])
def test_bare_returns_need_their_unit(rows, load):
    with pytest.raises(FtdrlError, match=r"--quotes returns.*--quotes percent"):
        load("A,B\n" + rows)


def test_a_late_listing_is_left_out_only_on_request(load):
    text = PRICES.assign(B=[None, 21, 22, 23]).to_csv()
    with pytest.raises(FtdrlError, match=r"line 2.*first complete row.*--drop-incomplete"):
        load(text)
    data = load(text, drop_incomplete=True)
    assert data.features.tolist() == RELATIVES[1:].tolist()
    assert "Left out 1 row" in " ".join(data.notes)


@pytest.mark.parametrize(
    ("waits", "unit"),
    [
        ([1500, 300, 1800, 120], "seconds"),
        ([25, 5, 30, 2.5], "minutes"),
        (["0 days 00:25:00", "0 days 00:05:00", "0 days 00:30:00", "0 days 00:02:00"], None),
        (["25min", "PT5M", "0:30:00", "120 s"], None),
    ],
)
def test_delays_as_lengths_of_time(waits, unit, load):
    options = {"time_column": "placed", "delay_column": "wait", "delay_unit": unit}
    assert load(ORDERS.format(*waits), "classification", **options).delays.tolist() == [3, 1, 2, 1]
    frame = pd.read_csv(io.StringIO(ORDERS.format(1500, 300, 1800, 120)), parse_dates=["placed"])
    frame["wait"] = pd.to_timedelta(frame["wait"], "s")
    assert load_data(frame, "classification", **options).delays.tolist() == [3, 1, 2, 1]
    with pytest.raises(FtdrlError, match="--time-column"):
        load(ORDERS.format(*waits), "classification", **options | {"time_column": None})


def test_seconds_taken_as_rounds_are_warned_of(load):
    with pytest.warns(FtdrlWarning, match=r"never arrives.*--delay-unit"):
        load(ORDERS.format(1500, 300, 1800, 120), "classification", time_column="placed", delay_column="wait")
    with pytest.warns(FtdrlWarning, match="--delay-unit"):
        load(ORDERS.format(1, 2, 1, 1).replace("wait", "waitDays"), "classification", delay_column="waitDays")


def test_single_quotes(load):
    data = load("a,b,y\n1,'3.5','no'\n2,'?','fraud'\n3,'1.5','no'\n4,'2.5','fraud'\n", "classification", **RAW)
    assert data.target.tolist() == [-1, 1, -1, 1]
    assert data.features[:, 1].tolist() == [3.5, 2.5, 1.5, 2.5]
    assert load("a,b,y\n1,'t Hart,3\n2,O'Neil,4\n3,O'Neil,5\n", "regression").names[1] == "b=o'neil"


def test_a_row_with_no_feedback_needs_no_target_and_others_go_only_on_request(load):
    text, times = (
        "sent,answered,size,y\n1,3.5,3,1\n2,2.5,1,0\n3,,4,\n4,4.5,2,0\n",
        {"time_column": "sent", "feedback_column": "answered"},
    )
    data = load(text, "classification", **times)
    np.testing.assert_equal([data.target, data.delays], [[1, -1, np.nan, -1], [3, 1, np.inf, 1]])
    for row in ("1.5,0,7,1\n", "1.5,9,7,\n", ",9,7,1\n"):
        with pytest.raises(FtdrlError, match=r"line 6.*--drop-incomplete"):
            load(text + row, "regression", **times)
        kept = load(text + row, "regression", **times, **RAW, drop_incomplete=True)
        assert kept.features.ravel().tolist() == [3, 1, 4, 2]
        assert kept.delays.tolist() == data.delays.tolist()


def test_arff_date_formats_and_trailing_commas(load):
    head = '@relation r\n@attribute t date "{}"\n@attribute w numeric\n@attribute y numeric\n@data\n'
    for form, dates in {
        "yy-MM-dd": ("24-02-05", "23-03-20"),
        "dd/MM/yyyy'T'HH": ("01/03/2024T09", "02/01/2024T23"),
    }.items():
        text = head.format(form) + "{},2,20,\n{},1,10,\n".format(*dates)
        assert load(text, "regression", time_column="t", **RAW).target.tolist() == [10, 20]
    with pytest.raises(FtdrlError, match=r"line 6.*declared date format"):
        load(head.format("yyyy-MM-dd") + "5 May,1,2\n", "regression")


@pytest.mark.parametrize("is_sparse", [False, True])
def test_mat_files_of_version_7_3(is_sparse, load):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        if is_sparse:
            columns = sp.csc_array(RELATIVES)
            file.create_group("data").update(data=columns.data, ir=columns.indices, jc=columns.indptr)
            file["data"].attrs["MATLAB_sparse"] = len(RELATIVES)
        else:
            file["data"] = RELATIVES.T
        file["data"].attrs["MATLAB_class"] = np.bytes_("double")
    content = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + buffer.getvalue()[128:]
    assert load(content, quotes="relatives").features.tolist() == RELATIVES.tolist()
    with pytest.raises(FtdrlError, match="damaged"):
        load(content[:900])


def test_a_formula_that_was_never_calculated_is_named(load):
    pd.DataFrame({"a": [1, 2, "=A2+A3"], "y": [3, 5, 4]}).to_excel(
        buffer := io.BytesIO(), index=False, engine="xlsxwriter"
    )
    with pytest.raises(FtdrlError, match="cell A4: the formula has no stored result"):
        load(buffer.getvalue(), "regression")


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("1 | size:3 age:2\n-1 | size:1 age:5\n", "Vowpal Wabbit"),
        ("1 2.0 'a|user age:3 |item red\n-1 'b|user age:1 |item blue\n", "Vowpal Wabbit"),
        ("3, 7 1:1 4:2\n2 2:1\n", "multi-label"),
        ("3,7 1:1 4:2\n2 2:1\n", "multi-label"),
    ],
)
def test_formats_that_are_not_read_are_named(text, name, load):
    with pytest.raises(FtdrlError, match=name):
        load(text, "classification")


def test_many_classes():
    data = load_data(pd.DataFrame({"x": range(6), "y": ["Cat", "dog", "cat", "Cat", "emu", "dog"]}), "classification")
    assert data.classes == ("Cat", "dog", "emu")
    assert data.target.tolist() == [0, 1, 0, 0, 2, 1]
    with pytest.warns(FtdrlWarning, match="'yse' is only on row 20"):
        load_data(pd.DataFrame({"x": range(21), "y": ["yes", "no"] * 10 + ["yse"]}), "classification")


def large_text():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 3)) * [1, 1e-8, 1e6], columns=list("abc"))
    return frame.assign(kind=rng.choice(["red", "blue"], 600), y=rng.integers(2, size=600)).to_csv(index=False)


def with_line(line):
    return lambda text: "".join([*text.splitlines(True)[:500], line, *text.splitlines(True)[500:]])


@pytest.mark.parametrize(
    ("change", "is_plain"),
    [
        (lambda text: text, True),
        (lambda text: "\ufeffA title\n\n" + text.replace("\n", "\r\n") + "\r\n", True),
        (lambda text: "\ufeff" + text.partition("\n")[2].replace(",", "\t"), True),
        (with_line("NA,,1e3, Red,1\n"), True),
        (with_line("1,2,3,red,\n"), True),
        (with_line(",,,,\n"), False),
        (with_line("\n# a comment\n"), False),
        (with_line('"1,200.5",2,3,red,1\n'), False),
        (with_line("1,2,three,red,1\n"), False),
        (with_line("1,2,inf,red,1\n"), False),
        (with_line("1,2,nan(1),red,1\n"), False),
        (with_line("1,2,-nan,red,1\n"), False),
        (with_line("1,2,+NaN(),red,1\n"), False),
        (with_line("1,2,NAN,red,1\n"), True),
        (lambda text: text.replace(",1\n", ",+1\n").replace(",0\n", ",-1\n"), True),
        (lambda text: text.replace(",1\n", ",01\n").replace(",0\n", ",0.0\n"), True),
        (with_line("1,2,3,red\n"), False),
        (lambda text: text + "Total,2,3,,1\n", False),
        (lambda text: text.replace(",", ";").replace(".", ","), False),
    ],
)
def test_arrow_reads_a_plain_file_just_as_the_careful_reader_does(change, is_plain, load, monkeypatch):
    def outcome():
        try:
            data = load(change(large_text()), "classification")
        except FtdrlError as error:
            return str(error)
        return data.features.tolist(), data.target.tolist(), data.names, data.notes, data.classes

    careful, sizes, read = outcome(), [], detect._read_text
    monkeypatch.setattr("ftdrl.data.formats.large_text.LARGE_BYTES", 0)
    monkeypatch.setattr(detect, "_read_text", lambda text, *rest: sizes.append(len(text)) or read(text, *rest))
    assert outcome() == careful
    assert (len(sizes) == 1) == is_plain


def test_a_large_file_follows_the_decimal_mark_of_the_file_before_it(tmp_path, monkeypatch):
    (tmp_path / "old.csv").write_text("a;y\n1,5;1\n2,25;2\n3,5;4\n")
    (tmp_path / "new.csv").write_text("a\ty\n" + "".join(f"1.{k:03}\t{k}\n" for k in range(500)))
    like = load_data(tmp_path / "old.csv", "regression", **RAW).preparation
    careful = load_data(tmp_path / "new.csv", "regression", like=like).features
    monkeypatch.setattr("ftdrl.data.formats.large_text.LARGE_BYTES", 0)
    np.testing.assert_allclose(load_data(tmp_path / "new.csv", "regression", like=like).features, careful)
    assert careful[234, 0] == pytest.approx(1234)


def test_an_arrow_dictionary_holds_categories_as_a_pandas_categorical_does():
    shops = pd.arrays.ArrowExtensionArray(pa.array([7, 30, 12, 7, None, 12]).dictionary_encode())
    data = load_data(pd.DataFrame({"shop": shops, "y": np.arange(6.0)}), "regression", **RAW)
    assert data.names == ("shop=(missing)", "shop=12", "shop=30", "shop=7")
    assert data.features.argmax(axis=1).tolist() == [3, 2, 1, 3, 0, 1]


@pytest.mark.parametrize(("limit", "most"), [("MAX_ROUNDS", 600), ("MAX_DENSE_ENTRIES", 3000)])
def test_a_file_past_a_limit_is_refused_before_it_is_parsed(limit, most, load, monkeypatch):
    text = with_line("\n\n# note\n")(large_text()).replace("blue,1\n", '"bl\nue",1\n', 1)
    monkeypatch.setattr("ftdrl.data.formats.large_text.LARGE_BYTES", 0)
    monkeypatch.setattr(limits, limit, most)
    assert len(load(text, "classification", features="a,b").features) == 600
    monkeypatch.setattr(limits, limit, most - 5)
    monkeypatch.setattr(detect, "read_plain", lambda *_: pytest.fail("it was parsed"))
    with pytest.raises(FtdrlError, match="limit"):
        load(text, "classification")


@pytest.mark.parametrize(("above", "ending"), [("Exported prices\n\n", "\n"), ("", ",\n")])
def test_a_two_level_header_below_a_title_or_with_trailing_commas(above, ending, tmp_path):
    lines = [
        "Price,Close,Close",
        "Ticker,AAA,BBB",
        "Date,,",
        "2024-03-07,10,20",
        "2024-03-08,11,19",
        "2024-03-11,22,19",
    ]
    (tmp_path / "prices.csv").write_text(above + ending.join([*lines, ""]))
    data = load_data(tmp_path / "prices.csv", "portfolio")
    assert data.names == ("AAA", "BBB")
    assert data.features.tolist() == [[1.1, 0.95], [2, 1]]
