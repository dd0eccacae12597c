"""fit."""

import math
from pathlib import Path
from typing import Any

import click

from .. import fitting
from ..fitting.unknowns import Bounds
from .options import default_out, scenario_argument, seed_option, set_option


def _free(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, Bounds]:
    free = {}
    for text in texts:
        key, equals, bounds = text.partition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in (bounds if equals else ":").split(":"))
            if any(math.isnan(end or 0) for end in (low, high)):
                raise ValueError
        except ValueError:
            raise click.BadParameter(f"'{text}' should be KEY or KEY=LOW:HIGH, where either end may be empty") from None
        free[key.strip()] = low, high
    return free


@click.command()
@scenario_argument
@set_option
@click.option(
    "--free", multiple=True, metavar="KEY[=LOW:HIGH]", callback=_free, help="Also fit this parameter or start value."
)
@click.option(
    "--fix", multiple=True, metavar="KEY", help="Keep this noise level, or all that a pattern with * matches."
)
@click.option("--starts", default=3, show_default=True, type=click.IntRange(1, 10_000), help="Searches to make.")
@seed_option
@click.option("--out", type=click.Path(path_type=Path), help="A YAML file, or a folder for fitted.yaml [out/NAME].")
def fit(scenario: str, changes: dict[str, Any], out: Path | None, **options: Any) -> None:
    """Choose noise levels, and more if asked, by maximum likelihood, and write a new scenario."""
    out = out or default_out(scenario, None) / "fitted.yaml"
    result = fitting.fit(scenario, changes, out=out, progress=True, **options)
    click.echo(f"{result}\n\nThe fitted scenario is {result.file}")
