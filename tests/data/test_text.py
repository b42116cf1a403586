"""Delimited text as people save it gives the clean file's numbers, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ftdrl.data import load_data
from ftdrl.exceptions import FtdrlError
from ftdrl.support import limits

CLEAN = "size,rooms,price\n1.5,2,1200.5\n-2.25,3,800\n4,5,30.75\n"
FEATURES = [[1.5, 2], [-2.25, 3], [4, 5]]
PRICES = [1200.5, 800, 30.75]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def load(content, task="regression", **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_data(path, task, **{"scale": "none", "intercept": False} | options)

    return load


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


SAME_TABLE = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": ("Größen\n" + CLEAN).encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands spaces": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1\u00a0200"),
    "currency": CLEAN.replace("1200.5", '"$1,200.50"'),
    "accounting minus": CLEAN.replace("-2.25", "(2.25)"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Houses, by size\n\n" + CLEAN,
    "padded title": "Houses,,\n,,\n" + CLEAN,
    "export details": "Exported,2024-01-31\nRows,3\n\n" + CLEAN,
    "group names": "House,,Sale\n" + CLEAN,
    "comments": "# made by a script\n" + CLEAN.replace("800\n", "800\n# checked\n"),
    "savetxt header": "# " + CLEAN.replace(",", " "),
    "blank rows": CLEAN.replace("\n", "\n  \n,,\n"),
    "letter case": CLEAN.replace("price", " PRICE "),
    "spare delimiter": CLEAN.replace("\n", ",\n"),
    "saved index": ",size,rooms,price\n0,1.5,2,1200.5\n1,-2.25,3,800\n2,4,5,30.75\n",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"folder/a.csv": CLEAN, "__MACOSX/._a.csv": "x", "README.txt": "x"}),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_each_way_of_saving_gives_the_same_numbers(load, form):
    data = load(SAME_TABLE[form], target="price")
    assert data.names == ("size", "rooms")
    assert data.features.tolist() == FEATURES
    assert data.target.tolist() == PRICES


@pytest.mark.parametrize(
    ("content", "targets"),
    [
        ("1,2,3\n4.5,5.5,6.5\n", [3, 6.5]),
        ("0,1,1\n1,0,2\n", [1, 2]),
        ("Title\n1,2,3\n4,5,6\n", [3, 6]),
        (",,3\n4,5,6\n7,8,9\n", [3, 6, 9]),
        ("red,?,3\nred,5,6\nblue,8,9\n", [3, 6, 9]),
        ("1,5;2,5\n3,5;4,5\n", [2.5, 4.5]),
        ("0,1,2\n0.5,0.25,1.5\n2.5,3.5,4.5\n", [1.5, 4.5]),
        ("kind,2020,2021\na,1.5,2.5\na,3.5,4.5\n", [2.5, 4.5]),
    ],
)
def test_the_first_row_is_kept_unless_it_names_the_columns(load, content, targets):
    assert load(content).target.tolist() == targets


def test_a_table_of_words_alone_may_or_may_not_have_a_header(load):
    rows = "x,s,p\nb,s,e\nx,y,e\nb,y,p\n"
    assert load(rows, "classification").target.tolist() == [1, -1, -1, 1]
    assert load("cap,skin,class\n" + rows, "classification").target.tolist() == [1, -1, -1, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no data rows"),
        (CLEAN + "1,2\n", "line 5: 2 fields"),
        (CLEAN + "1,2,3,4\n", "line 5: 4 fields"),
        (CLEAN + "\n1,2,\n", "line 6, column 'price': the target is missing"),
        (CLEAN.replace("-2.25", "about 2"), "line 3, column 'size': 'about 2' is not a number"),
        (CLEAN.replace("-2.25", "#DIV/0!"), "line 3, column 'size'"),
        (CLEAN.replace("-2.25", "1_0"), "line 3, column 'size'"),
        (CLEAN.replace("-2.25", "10\u00b2"), "line 3, column 'size'"),
        (CLEAN.replace("-2.25", "1e999"), "line 3, column 'size': '1e999' is not a finite"),
        (CLEAN.replace("-2.25", '"2,25"'), "line 3, column 'size'.*decimal mark"),
        (CLEAN.replace("-2.25", "2%"), "line 2, column 'size'.*lacks the %"),
        (CLEAN.replace("-2.25", '"2'), "line 3.*quote"),
        ('a,b,y\n"x,1,2\nz,3,4\nw",5,6\nv,7,8\n', "line 2.*over whole rows"),
        ("a,y\n" + "1,2.5\n" * 6 + "6,15\n", "line 8.*totals row"),
        ("oops,3\n5,6\n8,9\n", "line 1, column 'x1'"),
        (CLEAN.replace("price\n", "price\n-,,-\n"), "line 2.*units"),
        (CLEAN + "Total,10,2031.25\n", "line 5.*totals row"),
        (CLEAN.replace("price\n", "price\nm2,,EUR\n"), "line 2.*units"),
        (CLEAN.replace("rooms", "size"), "line 1: more than one column is named 'size'"),
        ("a;y\n1.234;1\n2.500;2\n", "line 2, column 'a'.*1.234 or 1234.*--decimal"),
        ('a,y\n"1,234",1\n"2,500",2\n', "line 2, column 'a'.*--decimal"),
        (b"a,y\n\xcc\xee\xf1\xea\xe2\xe0,1\n", "line 2, character 1.*--encoding"),
        (gzip.compress(CLEAN.encode())[:-10], "cut short"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "one data file"),
        (b"\x80\x04K\x01.", "pickle"),
        (bytes(range(256)), "not text"),
        ("<!DOCTYPE html>\n<p>Not found", "HTML"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_fault_is_named_with_its_place(load, content, message):
    with pytest.raises(FtdrlError, match=message):
        load(content)


def test_options_and_other_columns_settle_what_is_ambiguous(load):
    assert load("a;y\n1.234;1\n2.500;2\n", decimal=",").features.ravel().tolist() == [1234, 2500]
    assert load("a;y\n1.234;1\n2.500;2\n", decimal=".").features.ravel().tolist() == [1.234, 2.5]
    assert load("a;y\n1.234;1,5\n2.500;2\n").features.ravel().tolist() == [1234, 2500]
    assert load("a,y\n1.234,1\n2.500,2\n").features.ravel().tolist() == [1.234, 2.5]
    assert load("Цена,y\n1,1\n2,2\n".encode("cp1251"), encoding="cp1251").names == ("Цена",)
    with pytest.raises(FtdrlError, match="not a text encoding"):
        load(CLEAN, encoding="zip")


@pytest.mark.parametrize(
    ("limit", "value", "content"),
    [
        ("MAX_FILE_BYTES", 10, CLEAN),
        ("MAX_FILE_BYTES", 1000, gzip.compress(b"1,2\n" * 1000)),
        ("MAX_FILE_BYTES", 1000, zipped({"a.csv": "1,2\n" * 1000})),
        ("MAX_ROUNDS", 2, CLEAN),
        ("MAX_DIMENSION", 2, CLEAN),
        ("MAX_DENSE_ENTRIES", 8, CLEAN),
    ],
    ids=["bytes", "gzip", "zip", "rows", "columns", "entries"],
)
def test_limits_are_enforced(load, monkeypatch, limit, value, content):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(FtdrlError, match=f"limit of {value:,}"):
        load(content)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t,", " ."]),
)
def test_floats_come_back_exactly(load, rows, marks):
    delimiter, decimal = marks
    lines = [delimiter.join(repr(value).replace(".", decimal) for value in row) for row in rows]
    data = load("\n".join([delimiter.join("aby"), *lines]), decimal=decimal)
    assert np.array_equal(np.column_stack([data.features, data.target]), rows)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    text=st.text('0123a ,,;:.-"\n\n\t#%e', max_size=40),
    task=st.sampled_from(["classification", "regression", "portfolio"]),
)
def test_any_text_gives_finite_numbers_or_a_deliberate_error(load, text, task):
    try:
        data = load(text, task, scale="auto")
    except FtdrlError:
        return
    assert np.isfinite(data.features.data).all()
