"""Delimited text as rows of strings, read and written in the file's own dialect."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]
_SEPARATORS = "\t;|, "  # on a tie the earlier wins, since decimal commas can pass for separators
_SNIFFED_LINES = 500


@dataclass(frozen=True)
class Sheet:
    rows: list[list[str]]
    lines: list[int]  # where each row starts
    raw: list[str]  # each row's text, so that untouched rows are written back exactly
    separator: str
    encoding: str
    mark: bytes

    def write(self, path: Path, changed: dict[int, list[str]]) -> None:
        buffer = io.StringIO()
        writer = csv.writer(buffer, delimiter=self.separator, lineterminator="\r\n")
        texts = list(self.raw)
        for number, row in changed.items():
            buffer.seek(0), buffer.truncate()
            writer.writerow(row)
            texts[number] = buffer.getvalue()[:-2] + texts[number][len(texts[number].rstrip("\r\n")) :]
        path.write_bytes(self.mark + "".join(texts).encode(self.encoding, "surrogateescape"))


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


def read_sheet(path: Path, encoding: str | None, separator: str | None) -> Sheet:
    text, encoding, mark = _decode(path, encoding)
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
    return Sheet(rows, starts, raw, separator, encoding, mark)
