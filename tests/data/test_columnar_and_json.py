import decimal
import gzip
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import ftdrl

FRAME = pd.DataFrame(
    {
        "at": pd.to_datetime(["2030-01-03", "2030-01-01", "2030-01-02", "2030-01-04"]),
        "size": [1.5, None, 2.0, 4.0],
        "shop": ["north", "süd", "north", "süd"],
        "units": [3, 1, 2, 5],
    }
)


def as_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=2)


def as_json(**options):
    return lambda frame, path: frame.to_json(path, date_format="iso", force_ascii=False, **options)


WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "parquet with an index": lambda frame, path: frame.set_index("at").to_parquet(path),
    "packed parquet": lambda frame, path: path.write_bytes(gzip.compress(frame.to_parquet())),
    "arrow": lambda frame, path: feather.write_feather(frame, path),
    "arrow stream": as_stream,
    "lines": as_json(orient="records", lines=True),
    **{form: as_json(orient=form, indent=2) for form in ("records", "columns", "index", "split", "table")},
}


def loaded(source, **options):
    return ftdrl.load_data(source, "regression", target="units", scale="none", **options)


@pytest.mark.parametrize("form", WRITERS)
def test_each_form_gives_the_rounds_of_the_frame(form, tmp_path):
    WRITERS[form](FRAME, tmp_path / "table")
    data = loaded(tmp_path / "table", time_column="at")
    assert data.names == ("size", "shop=süd", "intercept")
    np.testing.assert_allclose(data.features, [[2.5, 1, 1], [2, 0, 1], [1.5, 0, 1], [4, 1, 1]])
    assert data.target.tolist() == [1, 2, 3, 5]


@pytest.mark.parametrize("form", ["parquet", "arrow", "arrow stream", "records", "lines"])
def test_a_file_that_is_cut_short_is_refused(form, tmp_path):
    path = tmp_path / "table"
    WRITERS[form](FRAME, path)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(ftdrl.FtdrlError, match=r"damaged|table, line \d+, character"):
        loaded(path)


@pytest.mark.parametrize("form", ["parquet", "json"])
def test_inner_objects_become_columns_and_lists_are_left_out(form, tmp_path):
    rows = [{"user": {"age": 20 + t}, "tags": [t], "price": decimal.Decimal(t) / 4, "units": t} for t in range(3)]
    if form == "parquet":
        parquet.write_table(pa.Table.from_pylist(rows), tmp_path / "table")
    else:
        (tmp_path / "table").write_text(json.dumps({"rows": rows, "count": 3}, default=str))
    data = loaded(tmp_path / "table")
    assert data.names == ("user.age", "price", "intercept")
    np.testing.assert_allclose(data.features[2], [22, 0.5, 1])
    assert any("Left out 'tags'" in note for note in data.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            '{"a": 1, "units": 1}\n\n{"a": "x", "units": 2}\n{"a": 3, "units": 2}',
            "line 3, column 'a': 'x' is not a number",
        ),
        ('{"a": 1, "a": 2, "units": 1}', "more than one column is named 'a'"),
        ('{"a": 1, "units": 1}\n[1, 2]', "line 2: '.1, 2.' is not an object"),
        ('{"a": [1, 2], "units": [1]}', "differ in length"),
        ("[]", "has no rows"),
    ],
)
def test_faults_in_json_are_named(text, message, tmp_path):
    (tmp_path / "table").write_text(text)
    with pytest.raises(ftdrl.FtdrlError, match=message):
        loaded(tmp_path / "table")
