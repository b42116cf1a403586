"""Parquet and Arrow files."""

from typing import Any

from ftdrl.data.formats.frames import read_frame
from ftdrl.data.messages import check_bytes, check_shape
from ftdrl.data.table import Table, check_distinct
from ftdrl.exceptions import FtdrlError

_PARQUET = b"PAR1"
_ARROW_FILE = b"ARROW1"
_ARROW_STREAM = b"\xff\xff\xff\xff"


def is_columnar(content: bytes) -> bool:
    # A header of text can begin as Parquet does, but has a line's end or a delimiter where that has a page's type.
    is_parquet = content.startswith(_PARQUET) and (content.endswith(_PARQUET) or content[4:5] == b"\x15")
    return is_parquet or content.startswith((_ARROW_FILE + b"\0", _ARROW_STREAM))


def read_columnar(content: bytes, source: str) -> Table:
    import pyarrow as pa  # It is slow to import, and needed only here.

    try:
        columns = _parquet(content, source) if content.startswith(_PARQUET) else _arrow(content, source)
        while any(pa.types.is_struct(field.type) for field in columns.schema):
            columns = columns.flatten()
        check_distinct(source, columns.column_names)
        for place, field in enumerate(columns.schema):
            if pa.types.is_decimal(field.type):
                columns = columns.set_column(place, field.name, columns[place].cast(pa.float64()))
        nested = [field.name for field in columns.schema if pa.types.is_nested(field.type)]
        frame = columns.drop_columns(nested).to_pandas(date_as_object=False)
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise FtdrlError(f"Cannot read {source}; it may be damaged or cut short: {error}") from None
    table = read_frame(frame, source)
    table.lines = range(1, len(table) + 1)
    table.note_lists(nested)
    return table


def _parquet(content: bytes, source: str) -> Any:
    import pyarrow as pa
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    about = file.metadata
    check_shape(source, about.num_rows, about.num_columns)
    check_bytes(source, sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
    return file.read()


def _arrow(content: bytes, source: str) -> Any:
    import pyarrow as pa

    if content.startswith(_ARROW_FILE):
        reader = pa.ipc.open_file(pa.BufferReader(content))
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        batches = reader = pa.ipc.open_stream(pa.BufferReader(content))
    kept = []
    size = 0
    for batch in batches:
        kept.append(batch)
        size += batch.nbytes
        check_bytes(source, size)
    columns = pa.Table.from_batches(kept, reader.schema)
    columns.validate(full=True)
    return columns
