"""Writes tables for other programs to read."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from episweep.analysis.interface.tables import columns_of

_FORMULA_START = re.compile(r"^(?=[=+\-@\t\r])")


def table_of(result: xr.Dataset) -> pd.DataFrame:
    """A row for each point of a result, and for any time: its labels, and then its variables."""
    if "time" in result.dims or "date" in result.dims:
        return result.to_dataframe().reset_index()
    return pd.DataFrame(columns_of(result))


def write_table(
    parts: Iterable[pd.DataFrame], file: Path, metadata: Mapping[str, Any] | None = None
) -> None:
    """Parquet, with the metadata, if the file's name says so; otherwise CSV."""
    if file.suffix.lower() == ".parquet":
        _write_parquet(parts, file, metadata or {})
        return
    with file.open("wb") as stream:
        stream.writelines(csv_of(part, header=number == 0) for number, part in enumerate(parts))


def csv_of(table: pd.DataFrame, header: bool = True) -> bytes:
    return as_text(table).to_csv(header=header, index=False).encode()


def no_formula(label: str) -> str:
    return _FORMULA_START.sub("'", label)


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before each label or header that a spreadsheet would run as a formula."""

    def guarded(labels: pd.Series) -> pd.Series:
        return labels.replace(_FORMULA_START, "'", regex=True)

    table = table.copy()
    for name in table.select_dtypes(include=["object", "string", "category"]):
        table[name] = guarded(table[name].astype(object))
    return table.set_axis(guarded(pd.Series(table.columns, dtype=object)), axis="columns")


def _write_parquet(parts: Iterable[pd.DataFrame], file: Path, metadata: Mapping[str, Any]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (pa.Table.from_pandas(part, preserve_index=False) for part in parts)
    first = next(tables)
    schema = first.schema.with_metadata({"episweep": json.dumps(dict(metadata))})
    with pq.ParquetWriter(file, schema, compression="zstd") as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
