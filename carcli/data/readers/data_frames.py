"""pandas DataFrames and Parquet files, whose columns carry their own types."""

import io
from typing import Any

import numpy as np

from carcli.arrays import Floats
from carcli.data.readers.grid import Parsed, check_size, column_names, damage_reported
from carcli.errors import InputError
from carcli.spec.text.decoding import FALLBACK_ENCODING
from carcli.spec.text.labels import Value, label_of, text_of_cells

PARQUET = (".parquet", ".pq")


def read_parquet(content: bytes, name: str) -> Parsed:
    """Read a Parquet file, which needs the optional pyarrow."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{name}: reading Parquet needs pyarrow. Install carcli with its parquet extra.") from None
    import pandas as pd

    with damage_reported(name, "Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        check_size(name, file.metadata.num_rows, file.metadata.num_columns)
        # By default a null turns whole numbers into floats, which cannot hold a long ID.
        whole_numbers = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
        return read_frame(file.read().to_pandas(ignore_metadata=True, types_mapper=whole_numbers.get), name)


def read_frame(frame: Any, name: str) -> Parsed:
    """Read a DataFrame's numeric columns as numbers, and its other columns as labels."""
    check_size(name, *frame.shape)
    if not len(frame):
        raise InputError(f"{name}: has no rows. Add a row for each patient.")
    names = column_names([label_of(column) for column in frame.columns], name)
    # Doubles need no conversion, and taking them all at once is far quicker in a wide table.
    is_double = [dtype == np.float64 for dtype in frame.dtypes]
    doubles = iter(np.array(frame.iloc[:, is_double].to_numpy(float).T, order="C"))
    columns = {
        column: next(doubles)[None] if is_double[position] else _column(frame.iloc[:, position])
        for position, column in enumerate(names)
    }
    return Parsed(columns, np.arange(1, len(frame) + 1), "row")


def widened(values: Floats, size: int) -> Floats:
    """Convert floats of `size` bytes to doubles by way of their decimals, so that 7.1 is not below a cut at 7.1."""
    distinct, positions = np.unique(values.astype(f"f{size}"), return_inverse=True)
    return distinct.astype(str).astype(float)[positions].reshape(values.shape)


def _column(series: Any) -> Value:
    if series.dtype == "category" and series.cat.categories.dtype.kind == "f":
        series = series.astype(series.cat.categories.dtype)
    if series.dtype.kind in "fiu":
        numbers = series.to_numpy(float, na_value=np.nan)[None]
        if series.dtype.kind == "f":
            return widened(numbers, series.dtype.itemsize) if series.dtype.itemsize < 8 else numbers
        if not (np.abs(numbers) >= 2**53).any():  # long IDs do not fit a float
            return numbers
    cells = ["" if missing else _cell(cell) for cell, missing in zip(series.tolist(), series.isna(), strict=True)]
    return text_of_cells(cells)


def _cell(value: object) -> str:
    if not isinstance(value, bytes):
        return label_of(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode(FALLBACK_ENCODING, "backslashreplace")
