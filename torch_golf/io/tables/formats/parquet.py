"""Parquet files."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ...checking import are_equal, confirm
from ...grids.storing import as_stored
from ...limits import check_size
from ...options import ReadOptions
from ...source import needing
from ..columns import TYPED_ROWS, Body, Column, Convention, tidied, usual_kind
from ..sheet import Edit, NewRows, Sheet

SUFFIXES = (".parquet", ".pq")
_CODECS = ("SNAPPY", "GZIP", "BROTLI", "ZSTD", "LZ4")  # Arrow reads Hadoop's LZ4 too, but cannot write it
_NEWEST = "2.6"  # the version that has every type


def _arrow(module: str = "") -> Any:
    return needing("parquet", f"pyarrow.{module}".rstrip("."))


def _cells(column: Any) -> tuple[str | None, np.ndarray]:
    """The column's kind, if its type tells it, and its cells."""
    arrow, kind = _arrow(), column.type
    if arrow.types.is_integer(kind):
        return "number", column.to_numpy()
    if arrow.types.is_floating(kind) or arrow.types.is_decimal(kind):
        return "number", _as_floats(column).to_numpy()
    if arrow.types.is_timestamp(kind) or arrow.types.is_date(kind):
        return "date", column.cast(arrow.timestamp(getattr(kind, "unit", "ms"))).to_numpy()
    if arrow.types.is_time(kind):
        return "clock", column.cast("time64[ns]").cast("int64").cast("duration[ns]").to_numpy()
    try:
        return None, column.cast("large_string").fill_null("").to_numpy()
    except (arrow.ArrowNotImplementedError, arrow.ArrowInvalid):  # lists, structs and bytes
        return "text", np.full(len(column), "other", object)


def _as_floats(column: Any) -> Any:
    """Arrow's own cast of a decimal can miss the nearest float."""
    return (column.cast("string") if _arrow().types.is_decimal(column.type) else column).cast(
        "float64", safe=False
    )


def _with_values(column: Any, rows: np.ndarray, new: Any) -> Any:
    """``new`` goes in those rows, counted from zero."""
    picks = np.arange(len(column))
    picks[rows] = len(column) + np.arange(len(rows))
    return _arrow().chunked_array([*column.chunks, new.cast(column.type)]).take(picks)


def _with_columns(table: Any, new: dict[int, Any]) -> Any:
    """``new`` has some columns by their places."""
    fields, columns = list(table.schema), table.columns
    for place, column in new.items():
        is_nullable = fields[place].nullable or column.null_count > 0
        fields[place], columns[place] = (
            fields[place].with_type(column.type).with_nullable(is_nullable),
            column,
        )
    return _arrow().table(columns, _arrow().schema(fields, table.schema.metadata))


def _fits_floats(column: Any) -> bool:
    """Whether float64 holds every one of a column's integers or decimals."""
    try:
        return bool(_as_floats(column).cast(column.type).equals(column))
    except _arrow().ArrowInvalid:
        return False


def _edited(column: Any, edit: Edit, keep_type: bool) -> Any:
    """Any but floats become float64, unless their type is to be kept or that would change a value."""
    arrow, rows = _arrow(), edit.rows - 1
    if not arrow.types.is_floating(column.type):
        column = _with_values(column, rows, arrow.nulls(len(rows)))  # a string may have any word for a gap
        is_exact = arrow.types.is_integer(column.type) or arrow.types.is_decimal(column.type)
        if not is_exact or (not keep_type and _fits_floats(column)):
            column = _as_floats(column)
    stored = (
        edit.values
        if arrow.types.is_decimal(column.type)
        else as_stored(edit.values, column.type.to_pandas_dtype())
    )
    return _with_values(column, rows, arrow.array(stored, mask=np.isnan(edit.values)))


def _is_same(found: Any, meant: Any) -> bool:
    """Of two tables. Arrow holds NaN unequal to itself, and nested columns may have NaN anywhere."""
    types = _arrow().types
    return found.schema.equals(meant.schema) and all(
        are_equal(a.to_numpy(), b.to_numpy())
        if types.is_floating(a.type)
        else len(a) == len(b) and (types.is_nested(a.type) or types.is_dictionary(a.type) or a.equals(b))
        for a, b in zip(found.columns, meant.columns, strict=True)
    )


@dataclass(frozen=True, kw_only=True)
class Parquet(Sheet):
    """Its first row is the columns' names. ``int96`` is the unit in which Spark's timestamps were read."""

    table: Any
    metadata: Any
    int96: str | None

    def body(self, options: ReadOptions) -> Body:
        convention, columns = Convention("Parquet"), []
        for place, (name, column) in enumerate(zip(self.table.column_names, self.table.columns, strict=True)):
            kind, written = _cells(column)
            cells = tidied(written, convention.gap_words(options, name))
            if kind is None:  # strings are read as in a text file, but never as measurements
                kind = usual_kind(list(cells[:: len(cells) // TYPED_ROWS + 1]) * 2).replace("number", "text")
            columns.append(
                Column(place, " ".join(name.split()) or f"column {place + 1}", kind, written, cells)
            )
        rows = range(1, len(self.table) + 1)
        return Body(rows, rows, columns, convention)

    def with_rows(self, new: NewRows) -> Self:
        arrow = _arrow()
        origins, rows = new._replace(before=new.before - 1, like=new.like - 1).merged(len(self.table))
        table, changed = self.table.take(origins), {}
        for place, column in enumerate(table.columns):
            if place in new.times:
                times = arrow.array(pd.Series(new.times[place]))
                if arrow.types.is_time(column.type):
                    times = times.cast("duration[ns]").cast("int64").cast("time64[ns]")
                changed[place] = _with_values(column, rows, times)
            elif place not in new.copied:
                changed[place] = _with_values(column, rows, arrow.nulls(len(rows), column.type))
        return replace(self, table=_with_columns(table, changed), added=rows + 1)

    def _notes(self, table: Any) -> dict[bytes, bytes]:
        """pandas keeps its own account of the types and of the index."""
        notes = dict(self.table.schema.metadata or {})
        changed = {
            new.name for new, old in zip(table.schema, self.table.schema, strict=True) if new.type != old.type
        }
        if b"pandas" in notes and (len(self.added) or changed):
            account = json.loads(notes[b"pandas"])
            for each in account["columns"]:
                if each["field_name"] in changed:
                    each |= {"pandas_type": "float64", "numpy_type": "float64", "metadata": None}
            if len(self.added):
                account["index_columns"] = [
                    each for each in account["index_columns"] if isinstance(each, str)
                ]
            notes[b"pandas"] = json.dumps(account).encode()
        return notes

    @property
    def _storage(self) -> dict[str, Any]:
        group = self.metadata.row_group(0)
        codecs = {
            each.path_in_schema: {"UNCOMPRESSED": "NONE"}.get(each.compression)
            or (each.compression if each.compression in _CODECS else "LZ4")
            for each in map(group.column, range(group.num_columns))
        }
        decimals = [each.physical_type for each in self.metadata.schema if each.converted_type == "DECIMAL"]
        return {
            "row_group_size": group.num_rows or None,
            "compression": codecs,
            "use_deprecated_int96_timestamps": self.int96 is not None,
        } | ({"store_decimal_as_integer": True} if {"INT32", "INT64"} & set(decimals) else {})

    def write(self, path: Path, edits: Sequence[Edit], keep_type: bool) -> None:
        parquet, columns = _arrow("parquet"), self.table.columns
        changed = {
            each.place: _edited(columns[each.place], each, keep_type) for each in edits if len(each.rows)
        }
        table = _with_columns(self.table, changed)
        table = table.replace_schema_metadata(self._notes(table))
        # A footer's version does not say which types its file uses, and an old one cannot hold them all.
        is_old = not any(
            str(each).startswith(("uint32", "timestamp[ns", "time64[ns")) for each in table.schema.types
        )
        parquet.write_table(
            table, path, version=self.metadata.format_version if is_old else _NEWEST, **self._storage
        )
        confirm(path, lambda: _is_same(_read(path, self.int96), table))


def _read(path: Path, int96: str | None) -> Any:
    options = {"page_checksum_verification": True, "coerce_int96_timestamp_unit": int96}
    with _arrow("parquet").ParquetFile(path, **options) as file:
        return file.read()


def _read_int96(path: Path) -> tuple[Any, str]:
    """In nanoseconds, unless a date lies beyond the centuries that those can count."""
    fine, coarse = _read(path, "ns"), _read(path, "us")
    pairs = [
        (a, b)
        for a, b in zip(fine.columns, coarse.columns, strict=True)
        if str(a.type).startswith("timestamp")
    ]
    fits = all(are_equal(a.to_numpy().astype("M8[D]"), b.to_numpy().astype("M8[D]")) for a, b in pairs)
    return (fine, "ns") if fits else (coarse, "us")


def read_sheet(path: Path, options: ReadOptions) -> Parquet:
    arrow = _arrow()
    try:
        metadata = _arrow("parquet").read_metadata(path)
        rows, columns = metadata.num_rows, metadata.num_columns
        size = sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups))
        check_size(path, rows=rows, columns=columns, cells=rows * columns, bytes=size)
        has_int96 = any(each.physical_type == "INT96" for each in metadata.schema)
        table, int96 = _read_int96(path) if has_int96 else (_read(path, None), None)
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise ValueError(
            f"{path} is not a readable Parquet file: it is truncated, or in another format."
        ) from error
    if not len(table):
        raise ValueError("The file has no rows of data.")
    return Parquet(table=table, metadata=metadata, int96=int96)
