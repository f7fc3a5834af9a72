"""Parquet files."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...grids.storing import as_stored
from ...options import ReadOptions
from ...source import needing
from ..sheet import Convention, Edit, Sheet

SUFFIXES = (".parquet", ".pq")


def _kind(column: Any) -> str | None:
    """Strings are read as in a text file, but never as measurements."""
    types = needing("parquet", "pyarrow").types
    if types.is_integer(column.type) or types.is_floating(column.type) or types.is_decimal(column.type):
        return "number"
    if types.is_timestamp(column.type) or types.is_date(column.type):
        return "date"
    return "clock" if types.is_time(column.type) else None


def _texts(column: Any) -> list[str]:
    arrow = needing("parquet", "pyarrow")
    try:
        wide = column.cast("float64") if arrow.types.is_floating(column.type) else column
        return wide.cast("string").fill_null("").to_pylist()
    except (arrow.ArrowNotImplementedError, arrow.ArrowInvalid):  # lists, structs and bytes
        return ["other"] * len(column)


@dataclass(frozen=True, kw_only=True)
class Parquet(Sheet):
    table: Any
    metadata: Any

    @property
    def convention(self) -> Convention:
        kinds = {place: _kind(column) or "string" for place, column in enumerate(self.table.columns)}
        return Convention("Parquet", 0, data=range(1, len(self.rows)), kinds=kinds)

    def _with_added_rows(self) -> Any:
        arrow, table = needing("parquet", "pyarrow"), self.table.take(np.array(self.origins[1:]) - 1)
        for place, column in enumerate(table.columns):
            changed = [
                k in self.added and row[place] != self.rows[self.added[k]][place]
                for k, row in enumerate(self.rows)
            ]
            texts = [row[place] or None for row, is_new in zip(self.rows, changed, strict=True) if is_new]
            new = (
                arrow.array(texts, "string").cast(column.type)
                if any(texts)
                else arrow.nulls(len(texts), column.type)
            )
            picks = np.where(changed[1:], len(column) + np.cumsum(changed[1:]) - 1, np.arange(len(column)))
            table = table.set_column(
                place,
                table.field(place).with_nullable(True),
                arrow.chunked_array([*column.chunks, new]).take(picks),
            )
        return table

    def _notes(self, table: Any) -> dict[bytes, bytes]:
        """pandas keeps its own account of the types and of the index."""
        notes = dict(self.table.schema.metadata or {})
        if b"pandas" in notes and (self.added or table.schema != self.table.schema):
            account = json.loads(notes[b"pandas"])
            for each in account["columns"]:
                if table.field(each["field_name"]).type != self.table.field(each["field_name"]).type:
                    each |= {"pandas_type": "float64", "numpy_type": "float64", "metadata": None}
            account["index_columns"] = [
                each for each in account["index_columns"] if isinstance(each, str) or not self.added
            ]
            notes[b"pandas"] = json.dumps(account).encode()
        return notes

    def write(self, path: Path, edits: Sequence[Edit], keep_type: bool) -> None:
        arrow, table = needing("parquet", "pyarrow"), self._with_added_rows() if self.added else self.table
        for place, rows, values, _ in (edit for edit in edits if len(edit.rows)):
            column, kind = table.column(place), table.field(place).type
            if not (arrow.types.is_floating(kind) or (keep_type and arrow.types.is_integer(kind))):
                column, kind = column.cast("float64", safe=False), arrow.float64()
            new = arrow.array(as_stored(values, kind.to_pandas_dtype()), kind, mask=np.isnan(values))
            picks = np.arange(len(column))
            picks[rows - 1] = len(column) + np.arange(len(rows))
            field = (
                table.field(place)
                .with_type(kind)
                .with_nullable(table.field(place).nullable or new.null_count > 0)
            )
            table = table.set_column(place, field, arrow.chunked_array([*column.chunks, new]).take(picks))
        group = self.metadata.row_group(0)
        codecs = {
            each.path_in_schema: each.compression.replace("UNCOMPRESSED", "NONE")
            for each in map(group.column, range(group.num_columns))
        }
        needing("parquet", "pyarrow.parquet").write_table(
            table.replace_schema_metadata(self._notes(table)),
            path,
            row_group_size=group.num_rows,
            version=self.metadata.format_version,
            compression=codecs,
        )


def read_sheet(path: Path, options: ReadOptions) -> Parquet:
    arrow = needing("parquet", "pyarrow")
    try:
        with needing("parquet", "pyarrow.parquet").ParquetFile(path, page_checksum_verification=True) as file:
            table, metadata = file.read(), file.metadata
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(
            f"{path} is not a readable Parquet file: it is truncated, or in another format."
        ) from error
    rows = [list(table.column_names), *map(list, zip(*map(_texts, table.columns), strict=True))]
    return Parquet(rows=rows, lines=list(range(len(rows))), table=table, metadata=metadata)
