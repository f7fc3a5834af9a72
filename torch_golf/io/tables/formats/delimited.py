"""Delimited text as rows of strings, read and written in the file's own dialect."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ....errors import DataWarning
from ...options import ReadOptions
from .. import cells
from ..sheet import Edit, Sheet, by_row

SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".rdb")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]
_SEPARATORS = "\t;|, "  # on a tie the earlier wins, since decimal commas can pass for separators
_SNIFFED_LINES = 500


def as_text(row: list[str]) -> list[str]:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    risky = [
        cell.lstrip()[:1] in tuple("=+-@") and cells.clean(cell).lower() not in cells.MISSING for cell in row
    ]
    return [
        f"'{cell}" if risk and cells.kind_of(cells.clean(cell)) != "number" else cell
        for cell, risk in zip(row, risky, strict=True)
    ]


@dataclass(frozen=True, kw_only=True)
class Text(Sheet):
    raw: list[str]  # each row of the file, so that whatever is untouched is written back exactly
    encoding: str
    mark: bytes

    @property
    def ends_abruptly(self) -> bool:
        return not self.raw[-1].endswith(("\n", "\r"))

    def _fields(self, line: str) -> list[list[str]]:
        """Each field's padding, its text with any quotes, and what follows up to the next."""
        mark, quoted = re.escape(self.separator), r'"(?:[^"]|"")*"'
        if self.separator == " ":
            return [[*found, ""] for found in re.findall(rf"( *)({quoted}[^ ]*|[^ ]+)", line)]
        found = re.findall(rf"( *)({quoted}[^{mark}]*|[^{mark}]*)({mark})", line + self.separator)
        return [[*each[:2], each[2] * (k < len(found) - 1)] for k, each in enumerate(found)]

    def _changed(self, raw: str, texts: dict[int, str], quoted: dict[int, bool]) -> str:
        """A cell is quoted as its column's numbers are, or else as it was."""
        line = raw.rstrip("\r\n")
        fields = self._fields(line)
        for place, text in texts.items():
            while len(fields) <= place:
                fields[-1][2] = self.separator
                fields.append(["", "", ""])
            pad, old, _ = fields[place]
            text = text or "NA" * (self.separator == " ")
            if re.search(rf'["\r\n{re.escape(self.separator)}]', text) or (
                text and quoted.get(place, old[:1] == '"')
            ):
                text = '"' + text.replace('"', '""') + '"'
            fields[place][:2] = pad, text
        return "".join(map("".join, fields)) + raw[len(line) :]

    def write(self, path: Path, edits: Sequence[Edit], keep_type: bool) -> None:
        origins, quoted, styles = self.origins, {}, {}
        for place, *_, mark in edits:
            rows = (
                k
                for k, row in enumerate(self.rows)
                if place < len(row) and cells.marks(cells.clean(row[place]))
            )
            sample = list(itertools.islice(rows, 50))
            last = self._fields(self.raw[origins[sample[-1]]].rstrip("\r\n"))[place][1] if sample else ""
            quoted[place] = last[:1] == '"'
            styles[place] = (mark, "%" * any(self.rows[k][place].endswith("%") for k in sample))
        texts, numbers, escaped = [], by_row(edits), 0
        for k, row in enumerate(self.rows):
            safe = as_text(row)
            old = self.rows[self.added.get(k, k)]
            new = {place: cell for place, cell in enumerate(safe) if old[place : place + 1] != [cell]}
            for place, value in numbers.get(k, {}).items():
                new[place] = (
                    ""
                    if math.isnan(value)
                    else f"{value:.10g}".replace(".", styles[place][0]) + styles[place][1]
                )
            texts.append(self._changed(self.raw[origins[k]], new, quoted) if new else self.raw[origins[k]])
            escaped += safe != row
        ending = self.raw[0][len(self.raw[0].rstrip("\r\n")) :]
        texts[:-1] = [text if text.endswith(("\n", "\r")) else text + ending for text in texts[:-1]]
        path.write_bytes(self.mark + "".join(texts).encode(self.encoding, "surrogateescape"))
        if escaped:
            warnings.warn(
                f"In {escaped} row(s), text that a spreadsheet would run as a formula now starts with an "
                "apostrophe.",
                DataWarning,
                stacklevel=2,
            )


def _decode(path: Path, asked: str | None) -> tuple[str, str, bytes]:
    content = path.read_bytes()
    mark, encoding = next((pair for pair in _MARKS if content.startswith(pair[0])), (b"", asked))
    content = content[len(mark) :]
    if encoding is None and content.count(0) > len(content) / 4:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{asked!r} is not a known encoding.") from None
    except UnicodeError:
        if encoding is not None:
            raise ValueError(
                f"{path} is not valid {encoding} text: it is truncated, or needs another --encoding."
            ) from None
        # The bytes are written back as they came, so a wrong guess at the code page changes nothing.
        text, encoding = content.decode("cp1252", "surrogateescape"), "cp1252"
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise ValueError(
            f"{path} is not a text table. Give it the extension of its real format, or export it as CSV."
        )
    return text, encoding or "utf-8", mark


def _reader(lines: list[str], separator: str) -> Any:
    if separator == " ":
        lines = [line.strip(" \r\n") + "\n" for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _sniff(lines: list[str]) -> str:
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    if declared:
        return declared[1]
    sample = [line for line in lines[:_SNIFFED_LINES] if line.strip() and not line.startswith("#")]

    def agreement(separator: str) -> float:
        widths = [len(row) for row in _reader(sample, separator) if len(row) > 1]
        if len(widths) < len(sample) / 2:
            return 0.0
        # Spaces also occur inside dates and names, so they count only if nothing else does.
        return (
            (len(widths) + 0.01 * Counter(widths).most_common(1)[0][1]) * (0.4 if separator == " " else 1)
            if widths
            else 0.0
        )

    best = max(_SEPARATORS, key=agreement)
    first: list[str] = next(_reader(sample[:1], best), [])
    one_column = (
        best == ","
        and len(first) == 1
        and all(re.fullmatch(r"(-?\d+(,\d+)?|\D*)\s*", line) for line in sample[1:])
    )
    return ";" if one_column or not agreement(best) else best


def read_sheet(path: Path, options: ReadOptions) -> Text:
    (text, encoding, mark), separator = _decode(path, options.encoding), options.separator
    lines = io.StringIO(text, newline="").readlines()
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and len(separator) != 1:
        raise ValueError(f"--separator must be one character, 'tab' or 'space'; got {separator!r}.")
    rows, starts, raw, start = [], [], [], 0
    try:
        separator = separator or _sniff(lines)
        reader = _reader(lines, separator)
        for row in reader:
            rows.append(row)
            starts.append(start + 1)
            raw.append("".join(lines[start : reader.line_num]))
            start = reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {start + 1}: {error}. A quotation mark is probably not closed."
        ) from None
    if raw[-1].count('"') % 2 and (
        raw[-1].count("\n") > 1 or raw[-1].rsplit(separator, 1)[-1].startswith('"')
    ):
        raise ValueError(
            f"{path}, line {starts[-1]}: a quotation mark is never closed. The file may be truncated."
        )
    return Text(rows=rows, lines=starts, raw=raw, separator=separator, encoding=encoding, mark=mark)
