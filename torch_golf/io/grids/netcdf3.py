"""How long a classic NetCDF file should be (CDF-1, 2 and 5). The library reads what is missing as zeros."""

from __future__ import annotations

import math
from pathlib import Path
from typing import BinaryIO

_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # of the external types, by their numbers


def _padded(size: int) -> int:
    return size + -size % 4


def _end_of_data(stream: BinaryIO, version: int) -> int:
    def number(width: int = 8 if version == 5 else 4) -> int:
        if len(found := stream.read(width)) < width:
            raise EOFError
        return int.from_bytes(found, "big")

    def named_items() -> range:
        number(4)  # the list's tag
        return range(number())

    def skip_name() -> None:
        stream.seek(_padded(number()), 1)

    def skip_attributes() -> None:
        for _ in named_items():
            skip_name()
            stream.seek(_padded(_SIZES[number(4)] * number()), 1)

    records, lengths, fixed, in_records = number(), [], [0], []
    for _ in named_items():
        skip_name()
        lengths.append(number())
    skip_attributes()
    for _ in named_items():
        skip_name()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _SIZES[number(4)] * math.prod(filter(None, shape))
        number()  # its padded size, which large variables overflow
        begin = number(4 if version == 1 else 8)
        if 0 in shape:
            in_records.append((begin, size))
        else:
            fixed.append(begin + size)
    record = sum(_padded(size) if len(in_records) > 1 else size for _, size in in_records)
    counted = records not in (0, 2**32 - 1, 2**64 - 1)  # a stream does not count its records
    return max(fixed + [begin + (records - 1) * record + size for begin, size in in_records if counted])


def is_cut_short(path: Path) -> bool:
    with path.open("rb") as stream:
        magic = stream.read(4)
        try:
            return magic in (b"CDF\x01", b"CDF\x02", b"CDF\x05") and path.stat().st_size < _end_of_data(
                stream, magic[3]
            )
        except (EOFError, IndexError, OverflowError):
            return True
