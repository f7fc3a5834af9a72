"""Reruns the cases that the manual shows, and rewrites its tables.

A table stands between ``<!-- config.case -->`` and ``<!-- end -->``. The first comment may name several
cases, whose rows then share the table, and after a colon the columns to show.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click

from torch_golf.files import atomic

from .cases import Case
from .measure import ROOT

PAGES = (ROOT / "docs" / "results.md", ROOT / "README.md")
TABLE = re.compile(r"(<!-- ([\w. ]+?)(?:: ([^>]*))? -->\n).*?(<!-- end -->)", re.DOTALL)
_ROUGH = re.compile(r"second|cpu|\b(ms|s|ns|GB)\b|ratio|times|cover|ess|GFLOP", re.IGNORECASE)


def cases_of(names: str) -> list[Case]:
    pairs = (name.split(".") for name in names.split())
    return [Case.all_in(ROOT / "configs" / f"{config}.toml")[name] for config, name in pairs]


def _cell(column: str, value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.{3 if _ROUGH.search(column) else 4}g}"


def markdown(rows: list[dict[str, Any]], columns: list[str] | None = None) -> str:
    columns = columns or list(dict.fromkeys(column for row in rows for column in row))
    lines = [[name.replace("_", " ") for name in columns], ["---"] * len(columns)]
    lines += [[_cell(column, row.get(column)) for column in columns] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _published(cases: list[Case]) -> Iterator[str]:
    for row in (row for case in cases for row in case.settings.get("published", ())):
        figures = [f"{key.replace('_', ' ')} {_cell(key, value)}" for key, value in list(row.items())[1:]]
        yield ": ".join(filter(None, [str(next(iter(row.values()))).rstrip("."), ", ".join(figures)]))


def _machine(saved: dict[str, Any]) -> str:
    threads = "one thread" if saved["threads"] == 1 else f"{saved['threads']} threads"
    return f"{threads} ({re.sub(r'[(]R[)]| Processor', '', saved['processor'])})"


def _block(found: re.Match[str], with_method: bool) -> str:
    cases, columns = cases_of(found[2]), found[3] and found[3].split(", ")
    saved = [case.saved for case in cases]
    if not all(saved):
        click.echo(f"{found[2]} has no saved result, so its table is left as it is.")
        return found[0]
    rows = [
        {"run": case.name} | row if len(cases) > 1 else row
        for case, each in zip(cases, saved, strict=True)
        for row in each["rows"]
    ]
    text = markdown(rows, columns)
    if with_method:
        text += f"\n`{found[2]}`, on {' and '.join(dict.fromkeys(map(_machine, saved)))}.\n"
        if published := dict.fromkeys(_published(cases)):
            text += f"Published. {'. '.join(published)}.\n"
    return f"{found[1]}\n{text}\n{found[4]}"


def rewrite(page: Path, with_method: bool = True) -> None:
    text = TABLE.sub(lambda found: _block(found, with_method), page.read_text())
    with atomic(page) as draft:
        draft.write_text(text)


def _run(case: Case) -> None:
    click.echo(f"Running {case.config}.{case.name}")
    case.run()


@click.command()
@click.option("--saved", is_flag=True, help="Run nothing, and show whatever results are saved.")
def main(saved: bool) -> None:
    """Run each case that has no result from today's package, then rewrite the tables."""
    shown = [
        case for page in PAGES for found in TABLE.finditer(page.read_text()) for case in cases_of(found[2])
    ]
    due = {(case.config, case.name): case for case in shown if not (saved or case.is_current)}.values()
    paired = [case for case in due if case.settings.get("threads") == 1 and "commit" not in case.settings]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(_run, paired))
    for case in (case for case in due if case not in paired):
        _run(case)
    for page in PAGES:
        rewrite(page, page.name != "README.md")


if __name__ == "__main__":
    main()
