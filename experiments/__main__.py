"""Runs cases by name, each in a fresh process. It prints and saves their rows."""

from __future__ import annotations

import inspect

import click
import pandas as pd

from .cases import Case
from .report import rewrite_pages


def _show(case: Case, result: dict) -> None:
    click.echo(f"\n{case}: {inspect.getdoc(case.function)}")
    click.echo(f"({result['seconds']} s in all, peak {result['peak GB']} GB)")
    for title, rows in (("", result["rows"]), ("Published:\n", case.settings.get("published"))):
        if rows:
            click.echo(
                title + pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4g}".format)
            )


@click.command()
@click.argument("names", nargs=-1)
@click.option("--device", default="cpu", help="Cases that take no device are skipped unless this is cpu.")
def main(names: tuple[str, ...], device: str) -> None:
    """Run the cases with these NAMES, and rewrite the manual's tables.

    A name is `config.case`, a whole `config`, `headline` or `all`. With none, only the tables are rewritten.
    """
    try:
        cases = [case for name in names for case in Case.named(name)]
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    for case in cases:
        if device == "cpu" or case.takes_device:
            _show(case, case.run(device))
    rewrite_pages()


if __name__ == "__main__":
    main()
