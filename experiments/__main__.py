"""Runs a config's cases, each in a fresh process, and prints our figures beside the published ones."""

from __future__ import annotations

import inspect
from pathlib import Path

import click
import pandas as pd

from .cases import Case


@click.command()
@click.argument("config", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--only", multiple=True, help="Run just the cases with these names.")
@click.option("--device", default="cpu", help="Cases that take no device are skipped unless this is cpu.")
def main(config: Path, only: tuple[str, ...], device: str) -> None:
    """Run the experiment or benchmark that CONFIG describes."""
    cases = Case.all_in(config)
    if set(only) - set(cases):
        raise click.BadParameter(f"the cases are {', '.join(cases)}", param_hint="--only")
    for case in (cases[name] for name in only or cases):
        if device != "cpu" and not case.takes_device:
            continue
        found = case.run(device)
        click.echo(f"\n{case.name}: {inspect.getdoc(case.function)}")
        click.echo(f"({found['seconds']:.0f} s in all, peak {found['peak']:.2f} GB)")
        for title, part in (("", found["rows"]), ("Published:\n", case.settings.get("published"))):
            if part:
                click.echo(
                    title + pd.DataFrame(part).to_string(index=False, na_rep="", float_format="{:.4g}".format)
                )


if __name__ == "__main__":
    main()
