"""Delimited text, plain or gzipped, read and written in the file's own dialect."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import math
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import charset_normalizer

from ....errors import DataWarning
from ....memory import require_memory
from ...checking import confirm
from ...limits import MOST, check_size
from ...options import ReadOptions
from .. import cells
from ..sheet import Edit, Rows, by_row, digits_of

_PLAIN_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".rdb")
SUFFIXES = (*_PLAIN_SUFFIXES, *(f"{each}.gz" for each in _PLAIN_SUFFIXES), ".gz")
# Latin-1 stands for every other code page. The bytes are written back as they came, so that changes nothing.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_MARK = "\N{ZERO WIDTH NO-BREAK SPACE}"  # of the byte order
_SEPARATORS = "\t;|, "  # on a tie the earlier wins, since decimal commas can pass for separators
_SNIFFED_LINES = 500
_MEMORY_PER_BYTE = 25


def as_text(row: list[str]) -> list[str]:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    return [
        f"'{cell}" if cell.lstrip().startswith(tuple("=+-@")) and _is_text(cell) else cell for cell in row
    ]


def _is_text(cell: str) -> bool:
    cell = cells.clean(cell)
    return cell.lower() not in cells.MISSING and cells.kind_of(cell) != "number"


def _opened(path: Path, mode: str) -> Any:
    return gzip.GzipFile(path, mode, 6, mtime=0) if path.suffix.lower() == ".gz" else path.open(mode)


def _content(path: Path) -> bytes:
    try:
        with _opened(path, "rb") as stream:
            # Seeking in a gzipped file unpacks it without keeping it.
            size = (
                stream.seek(MOST["bytes"] + 1) if isinstance(stream, gzip.GzipFile) else path.stat().st_size
            )
            check_size(path, bytes=size)
            require_memory(_MEMORY_PER_BYTE * size, f"Reading {path.name}", advice="Split the table.")
            stream.seek(0)
            return stream.read()
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise ValueError(
            f"{path} is not a readable gzip file: it is truncated, or in another format."
        ) from error


@dataclass(frozen=True, kw_only=True)
class Text(Rows):
    raw: list[str]  # each row of the file, so that whatever is untouched is written back exactly
    encoding: str
    mark: str

    def _fields(self, line: str) -> list[str]:
        """Each field as it is written, with its padding and quotes. Whatever follows the last is one more."""
        pieces, fields = iter(line.split(self.separator)), []
        for cell in next(_reader([line], self.separator)):
            own = [next(pieces)]
            while self.separator == " " and not own[-1]:
                own.append(next(pieces))
            fields.append(self.separator.join([*own, *islice(pieces, cell.count(self.separator))]))
        return [*fields, *pieces]

    def _changed(self, raw: str, texts: dict[int, str], quoted: dict[int, bool]) -> str:
        """A cell is quoted as its column's numbers are, or else as it was."""
        line = raw.rstrip("\r\n")
        fields = self._fields(line)
        fields += [""] * (max(texts) + 1 - len(fields))
        for place, text in texts.items():
            old, text = fields[place].lstrip(" "), text or "NA" * (self.separator == " ")
            if set(text) & {*'"\r\n', self.separator} or (text and quoted.get(place, old[:1] == '"')):
                text = '"' + text.replace('"', '""') + '"'
            fields[place] = fields[place].removesuffix(old) + text
        return self.separator.join(fields) + raw[len(line) :]

    def _manners(self, places: list[int]) -> tuple[dict[int, bool], dict[int, str]]:
        """Whether each of these columns has its numbers quoted, and any percent sign that follows them."""
        quoted, endings = {}, {}
        fields = cache(lambda k: self._fields(self.raw[self.origins[k]].rstrip("\r\n")))
        for place in places:
            texts = ((k, row[place]) for k, row in enumerate(self.rows) if place < len(row))
            sample = dict(islice(((k, text) for k, text in texts if cells.is_number(cells.clean(text))), 50))
            quoted[place] = bool(sample) and fields(max(sample))[place].lstrip(" ").startswith('"')
            endings[place] = "%" * any(text.endswith("%") for text in sample.values())
        return quoted, endings

    def write(self, path: Path, edits: Sequence[Edit], keep_type: bool) -> None:
        quoted, endings = self._manners([edit.place for edit in edits])
        marks, numbers, texts, escaped = {edit.place: edit.mark for edit in edits}, by_row(edits), [], 0
        for k, (row, origin) in enumerate(zip(self.rows, self.origins, strict=True)):
            safe, raw = as_text(row), self.raw[origin]
            old = next(_reader([raw], self.separator)) if k in self.added else row
            new = {place: cell for place, cell in enumerate(safe) if cell != old[place]}
            for place, value in numbers.get(k, {}).items():
                new[place] = (
                    "" if math.isnan(value) else digits_of(value).replace(".", marks[place]) + endings[place]
                )
            texts.append(self._changed(raw, new, quoted) if new else raw)
            escaped += safe != row
        ending = self.raw[0][len(self.raw[0].rstrip("\r\n")) :]
        texts[:-1] = [text if text.endswith(("\n", "\r")) else text + ending for text in texts[:-1]]
        content = "".join([self.mark, *texts]).encode(self.encoding)
        with _opened(path, "wb") as stream:
            stream.write(content)
        confirm(
            path,
            lambda: (
                _content(path) == content and sum(1 for _ in _reader(texts, self.separator)) == len(texts)
            ),
        )
        if escaped:
            warnings.warn(
                f"In {escaped} row(s), text that a spreadsheet would run as a formula now starts with an "
                "apostrophe.",
                DataWarning,
                stacklevel=2,
            )


def _decoded(path: Path, asked: str | None) -> tuple[str, str]:
    """The text, with any mark of its byte order, and an encoding that gives its bytes back."""
    content = _content(path)
    matches = charset_normalizer.from_bytes(content, threshold=math.inf, cp_isolation=_ENCODINGS)
    found = max(matches, key=lambda each: "\n" in str(each) or "\r" in str(each))  # a table has lines
    try:
        encoding = codecs.lookup(asked if asked and not found.bom else found.encoding).name.removesuffix(
            "-sig"
        )
        if encoding in ("utf-16", "utf-32"):
            encoding += "-be" if content.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)) else "-le"
        text = content.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"{path} cannot be read as {asked} text ({error}). Pass another --encoding."
        ) from None
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise ValueError(
            f"{path} is not a text table, or it is truncated. Give it the extension of its real format, or "
            "export it as CSV."
        )
    return text, encoding


def _reader(lines: list[str], separator: str) -> Any:
    if separator == " ":
        lines = [line.strip(" \r\n") + "\n" for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _widths(lines: list[str], separator: str) -> list[int]:
    try:
        return [len(row) for row in _reader(lines, separator)]
    except csv.Error:  # under the wrong separator, a wide row is one cell that is too long
        return []


def _sniff(lines: list[str]) -> str:
    """``csv.Sniffer`` is misled by titles, short rows and decimal commas."""
    if declared := re.fullmatch(r'"?sep=([^"\r\n])"?\s*', lines[0], re.IGNORECASE):
        return declared[1]
    sample = [line for line in lines[:_SNIFFED_LINES] if line.strip() and not line.startswith("#")]

    def agreement(separator: str) -> float:
        widths = [width for width in _widths(sample, separator) if width > 1]
        if not widths or len(widths) < len(sample) / 2:
            return 0.0
        # Spaces also occur inside dates and names, so they count only if nothing else does.
        return (len(widths) + 0.01 * max(Counter(widths).values())) * (0.4 if separator == " " else 1)

    best = max(_SEPARATORS, key=agreement)
    is_one_column = (best, _widths(sample[:1], best)) == (",", [1]) and all(
        re.fullmatch(r"-?\d+(,\d+)?|\D*", line.rstrip()) for line in sample[1:]
    )
    return ";" if is_one_column or not agreement(best) else best


def read_sheet(path: Path, options: ReadOptions) -> Text:
    text, encoding = _decoded(path, options.encoding)
    if not text.removeprefix(_MARK).strip():
        raise ValueError(f"{path} is empty.")
    check_size(path, rows=max(map(text.count, "\r\n")))
    lines = io.StringIO(text.removeprefix(_MARK), newline="").readlines()
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(options.separator or "", options.separator)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise ValueError(f"--separator must be one character, 'tab' or 'space'; got {separator!r}.")
    separator = separator or _sniff(lines)
    reader, rows, starts, raw, start, width = _reader(lines, separator), [], [], [], 0, 0
    try:
        for row in reader:
            if len(row) > width:
                width = len(row)
                check_size(path, columns=width, cells=width * len(lines))
            rows.append(row)
            starts.append(start + 1)
            raw.append("".join(lines[start : reader.line_num]))
            start = reader.line_num
    except csv.Error:
        cause = (
            "A quotation mark is probably not closed"
            if '"' in lines[start]
            else "Shorten it, or pass --separator"
        )
        raise ValueError(
            f"{path}, line {start + 1}: a cell has more than {csv.field_size_limit():,} characters, which is "
            f"the limit. {cause}."
        ) from None
    if raw[-1].count('"') % 2 and (
        raw[-1].count("\n") > 1 or raw[-1].rsplit(separator, 1)[-1].startswith('"')
    ):
        raise ValueError(
            f"{path}, line {starts[-1]}: a quotation mark is never closed. The file may be truncated."
        )
    return Text(
        rows=rows,
        lines=starts,
        origins=range(len(rows)),
        ends_abruptly=not raw[-1].endswith(("\n", "\r")),
        separator=separator,
        raw=raw,
        encoding=encoding,
        mark=_MARK * text.startswith(_MARK),
    )
