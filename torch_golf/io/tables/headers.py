"""The headers of loggers and agencies, and what each says about its gaps."""

from __future__ import annotations

import re

from .columns import Convention

# Why the USGS has no value: ice, equipment, backwater, flood, maintenance and the like.
_RDB_GAPS = ("ice", "eqp", "bkw", "fld", "mnt", "pr", "rat", "tst", "ssn", "dis", "***")
_RDB_REASONS = ("dry", "zfl")  # there was no water, or no flow
_FLUX_STAMP = re.compile(r"timestamp([ _](start|end))?", re.IGNORECASE)
_NDBC_CODES = (
    dict.fromkeys(("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE"), 99.0)
    | dict.fromkeys(("WDIR", "MWD", "ATMP", "WTMP", "DEWP"), 999.0)
    | {"PRES": 9999.0}
)
_MOST_TITLES = 10  # rows


def _campbell(rows: list[list[str]], used: list[int]) -> Convention | None:
    """A line about the logger, then the names; TOA5 adds the units, and how each value was processed."""
    name = rows[used[0]][0].strip()
    length = {"TOA5": 4, "TOACI1": 2}.get(name)
    if length is None or len(used) <= length:
        return None
    # Files that were joined repeat their headers.
    starts = [number for number, k in enumerate(used) if rows[k][0].strip() == name]
    if any(rows[used[start + 1]] != rows[used[1]] for start in starts if start + 1 < len(used)):
        raise ValueError(
            "This file joins tables with different columns. Split it where the second header starts."
        )
    skipped = {start + step for start in starts for step in range(length)}
    data = [k for number, k in enumerate(used) if number not in skipped]
    units = used[2] if length > 2 else None
    return Convention(
        f"Campbell {name}", used[1], units, data, words=("inf", "-inf"), codes=(7999, -7999, 6999, -6999)
    )


def _rdb(rows: list[list[str]], used: list[int]) -> Convention | None:
    """Names, then each column's width and type. A download of several sites repeats both."""

    def is_types(number: int) -> bool:
        row = [cell.strip() for cell in rows[used[number]]]
        return len(row) > 1 and all(re.fullmatch(r"\d*[snd]", cell, re.IGNORECASE) for cell in row)

    if len(used) < 3 or not is_types(1):
        return None
    types = [number for number in range(1, len(used)) if is_types(number)]
    # Each site's columns begin with its own number for the series.
    heads = {tuple(re.sub(r"^\d+_(?=\d{5})", "", name) for name in rows[used[k - 1]]) for k in types}
    if len(heads) > 1:
        raise ValueError("The sites in this file have different columns. Download each to a file of its own.")
    skipped = {*types, *(each - 1 for each in types)}
    data = [k for number, k in enumerate(used) if number not in skipped]
    names = rows[used[0]]
    kinds = {place: "text" for place, name in enumerate(names) if re.search(r"_(cd|no|nm)$", name)}
    return Convention("USGS RDB", used[0], None, data, kinds, _RDB_GAPS, (-999999,), _RDB_REASONS)


def _is_flux_time(text: str) -> bool:
    return bool(re.fullmatch(r"(19|20)\d\d(\d\d|\d{4}|\d{8})?", re.sub(r"\.0$|[.,\s]", "", text)))


def _flux(rows: list[list[str]], used: list[int]) -> Convention | None:
    """AmeriFlux, FLUXNET and ICOS."""
    for k in used[:_MOST_TITLES]:
        for place, name in enumerate(rows[k]):
            below = (
                "".join(rows[each][place : place + 1]).strip() for each in used[:_MOST_TITLES] if each > k
            )
            if _FLUX_STAMP.fullmatch(name.strip()) and any(map(_is_flux_time, below)):
                return Convention("AmeriFlux or FLUXNET", codes=(-9999, -6999))
    return None


def _ndbc(rows: list[list[str]], used: list[int]) -> Convention | None:
    """The names and the units are comments. Its historical files have codes, which differ by column."""
    if rows[0][:2] != ["#YY", "MM"]:
        return None
    return Convention("NDBC", 0, 1 if used[0] > 1 else None, used, words=("mm",), column_codes=_NDBC_CODES)


def convention_of(rows: list[list[str]], used: list[int]) -> Convention:
    """``used`` are the rows that are neither empty nor comments."""
    found = (each(rows, used) for each in (_campbell, _rdb, _flux, _ndbc))
    return next(filter(None, found), Convention())
