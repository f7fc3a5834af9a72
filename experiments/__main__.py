"""Runs a config's cases, each in a fresh process, and prints our figures beside the published ones."""

from __future__ import annotations

import inspect
import time
import tomllib
from importlib import import_module
from pathlib import Path
from typing import Any

import click
import pandas as pd

from .measure import isolated, rows_of


@click.command()
@click.argument("config", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--only", multiple=True, help="Run just the cases with these names.")
@click.option("--device", default="cpu", help="Cases that take no device are skipped unless this is cpu.")
def main(config: Path, only: tuple[str, ...], device: str) -> None:
    """Run the experiment or benchmark that CONFIG describes."""
    cases: dict[str, Any] = tomllib.loads(config.read_text())
    if set(only) - set(cases):
        raise click.BadParameter(f"the cases are {', '.join(cases)}", param_hint="--only")
    for name in only or cases:
        settings = dict(cases[name])
        module, function = settings.pop("run").split(".")
        run, published = (
            getattr(import_module(f"experiments.{module}"), function),
            settings.pop("published", []),
        )
        if "device" in inspect.signature(run).parameters:
            settings["device"] = device
        elif device != "cpu":
            continue
        began = time.perf_counter()
        rows, peak = isolated(rows_of, run, **settings)
        click.echo(
            f"\n{name}: {inspect.getdoc(run)}\n({time.perf_counter() - began:.0f} s "
            f"in all, peak {peak:.2f} GB)"
        )
        for title, part in (("", rows), ("Published:\n", published)):
            if part:
                click.echo(
                    title + pd.DataFrame(part).to_string(index=False, na_rep="", float_format="{:.4g}".format)
                )


if __name__ == "__main__":
    main()
