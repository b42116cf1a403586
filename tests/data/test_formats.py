"""LIBSVM, ARFF, MAT, xlsx, bundled and public data, against other readers or known values."""

import datetime

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.io.arff
import scipy.sparse
from sklearn import datasets
from sklearn.preprocessing import maxabs_scale

from ftdrl.data import BUNDLED, load_data
from ftdrl.exceptions import FtdrlError

RAW = {"scale": "none", "intercept": False}
ARFF = """% A comment
@RELATION demo
@attribute 'body mass' REAL
@attribute colour {red, 'dark, blue'}
@attribute class {no, yes}
@DATA
1.5, 'dark, blue', yes % checked
?, red, no
{0 2.5, 2 yes}
"""


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "data.numer").write_text(text)
        return tmp_path / "data.numer"

    return save


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_libsvm_with_comments_gaps_and_any_order(saved):
    data = load_data(saved("# head\n+1 qid:3 3:2 1:0.5 # tail\n\n-1\n1.0\t2:-1e2\n"), "classification", **RAW)
    assert data.features.tolist() == [[0.5, 0, 2], [0, 0, 0], [0, -100, 0]]
    assert data.target.tolist() == [1, -1, 1]
    assert load_data(saved("1 0:4 1:5\n2 1:6\n"), "regression", **RAW).names == ("x0", "x1")


def test_wide_libsvm_stays_sparse(saved):
    path = saved("1 1:2 90000:-4\n0 1:8 7:3\n1 1:4 90000:1\n")
    expected = maxabs_scale(datasets.load_svmlight_file(str(path))[0]).toarray()
    data = load_data(path, "classification")
    assert isinstance(data.features, scipy.sparse.csr_array)
    assert np.array_equal(data.features.toarray(), np.column_stack([expected, np.ones(3)]))
    assert len(data.names) == 90001
    running = load_data(path, "classification", scale="running", features="x1").features
    assert running.toarray().tolist() == [[1, 1], [1, 1], [0.5, 1]]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 1000000000000:1", "line 3, field 2.*limit"),
        ("1 1:1 1:2", "line 3, field 3.*repeats"),
        ("1 1:0,5", "line 3, field 2.*not index:value"),
        ("1 -1:2", "line 3, field 2"),
        ("1 1:nan", "line 3, field 2.*finite"),
        ("1:1 2:2", "line 3: the label is missing"),
        ("1,2 1:1", "line 3: the label"),
    ],
)
def test_libsvm_faults(saved, line, message):
    with pytest.raises(FtdrlError, match=message):
        load_data(saved(f"1 1:1\n-1 1:2\n{line}\n"), "classification")


def test_clock_times_are_not_taken_for_libsvm(saved):
    path = saved("2024-01-02 09:30,1.5,2\n2024-01-01 10:00,2.5,3\n")
    assert load_data(path, "regression", time_column="1", **RAW).target.tolist() == [3, 2]


def test_arff_with_quotes_gaps_and_sparse_rows(saved):
    data = load_data(saved(ARFF), "classification", **RAW)
    assert data.names == ("body mass", "colour=red")
    assert data.features.tolist() == [[1.5, 0], [2, 1], [2.5, 1]]
    assert data.target.tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1, red", "line 10: 2 values for 3"),
        ("1, green, no", "line 10, column 'colour': 'green'"),
        ("heavy, red, no", "line 10, column 'body mass'"),
        ("1, red, no, {3}", "line 10: row weights"),
        ("{7 1}", "line 10.*index below 3"),
    ],
)
def test_arff_faults(saved, line, message):
    with pytest.raises(FtdrlError, match=message):
        load_data(saved(ARFF + line), "classification")


@pytest.mark.parametrize("stored", [np.array, np.transpose, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("how", [{}, {"do_compression": True}, {"format": "4"}])
def test_mat_with_labels_and_delays(tmp_path, stored, how):
    matrix = np.array([[1.0, 0], [3, 4], [0, 6]])
    scipy.io.savemat(tmp_path / "a.mat", {"X": stored(matrix), "y": [0.0, 1, 0], "lag": [1.0, 2, 1]}, **how)
    data = load_data(tmp_path / "a.mat", "classification", delay_column="lag", **RAW)
    assert np.array_equal(data.features, matrix)
    assert (data.target.tolist(), data.delays.tolist()) == ([-1, 1, -1], [1, 2, 1])


def test_mat_faults(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"train": np.eye(3), "test": np.eye(2)})
    with pytest.raises(FtdrlError, match=r"'train', 'test'.*--sheet"):
        load_data(path, "regression")
    assert load_data(path, "regression", sheet="test", **RAW).target.tolist() == [0, 1]
    whole, tag_of_doubles = path.read_bytes(), b"\x09\0\0\0\x48"
    for damaged in (whole[:200], whole.replace(tag_of_doubles, b"\x63\0\0\0\x48")):
        path.write_bytes(damaged)
        with pytest.raises(FtdrlError, match="damaged or cut short"):
            load_data(path, "regression", sheet="train")
    scipy.io.savemat(path, {"X": np.eye(3), "y": [1, 2]})
    with pytest.raises(FtdrlError, match="'y' has 2 values"):
        load_data(path, "regression")


def test_xlsx_with_notes_a_title_dates_and_numbers_as_text(tmp_path):
    rows = [
        ["Sales"],
        [],
        [None, "When", "Size", "Price"],
        [None, datetime.datetime(2024, 1, 2), 1.234, 10],
        [None, datetime.datetime(2024, 1, 1), "2,5", 20],
    ]
    path = workbook(tmp_path / "a.xlsx", Notes=[["Read me"]], Data=rows)
    data = load_data(path, "regression", time_column="when", **RAW)
    assert (data.features.tolist(), data.target.tolist()) == ([[2.5], [1.234]], [20, 10])


def test_xlsx_faults(tmp_path):
    rows = [["a", "y"], [1, 2], [3, 4]]
    path = workbook(tmp_path / "a.xlsx", First=rows, Second=[*rows, ["=A2+A3", 6]])
    with pytest.raises(FtdrlError, match=r"'First', 'Second'.*--sheet"):
        load_data(path, "regression")
    with pytest.raises(FtdrlError, match="cell A4: the formula has no stored result"):
        load_data(path, "regression", sheet="second")
    assert load_data(path, "regression", sheet="1", **RAW).target.tolist() == [2, 4]


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_data(name):
    task = "regression" if name == "diabetes" else "classification"
    data = load_data(name.replace("_", "-"), task, **RAW)
    options = {"scaled": False} if name == "diabetes" else {}
    matrix, target = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    assert np.array_equal(data.features, matrix)
    if name == "diabetes":
        assert np.array_equal(data.target, target)
    else:
        assert (data.target == 1).sum() == {"breast_cancer": 357, "digits": 896, "iris": 50, "wine": 59}[name]


def test_german_credit(public_data):
    path = public_data / "german.numer"
    matrix, labels = datasets.load_svmlight_file(str(path))
    data = load_data(path, "classification", **RAW)
    assert np.array_equal(data.features, matrix.toarray())
    assert np.array_equal(data.target, labels)


def test_triazines(public_data):
    path = public_data / "triazines.arff"
    data = load_data(path, "regression", **RAW)
    assert np.array_equal(np.column_stack([data.features, data.target]), scipy.io.arff.loadarff(path)[0].tolist())
    assert load_data(path, "regression").features.shape == (186, 60 - 2 + 1)


@pytest.mark.parametrize("name", ["djia.mat", "nyse-o.mat"])
def test_price_relatives_come_through_unchanged(name, public_data):
    path = public_data / name
    assert np.array_equal(load_data(path, "portfolio").features, scipy.io.loadmat(path)["data"])


def test_taxi_delays(public_data):
    columns = {"time_column": "pickup", "feedback_column": "dropoff"}
    data = load_data(public_data / "taxis.csv", "regression", target="fare", features="distance,passengers", **columns)
    assert (len(data.delays), data.delays.sum(), data.delays.max()) == (6433, 23201, 25)
