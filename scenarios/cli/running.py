"""run, simulate and check."""

from pathlib import Path
from typing import Any

import click

from ..loader import load
from .options import (
    checkpoint_option,
    default_out,
    out_option,
    resume_option,
    scenario_argument,
    seed_option,
    set_option,
)


@click.command()
@scenario_argument
@out_option
@set_option
@seed_option
@resume_option
@checkpoint_option
def run(scenario: str, out: Path | None, changes: dict[str, Any], seed: int | None, **options: Any) -> None:
    """Estimate. SCENARIO is a YAML file or the name of a shipped one."""
    out = default_out(scenario, out)
    click.echo(f"{load(scenario, changes, seed).run(out, progress=True, **options)}\n\nResults are in {out}")


@click.command()
@scenario_argument
@out_option
@set_option
@seed_option
@click.option(
    "--estimates", type=click.Path(path_type=Path), help="Use the parameters estimated by the run in this folder."
)
@resume_option
@checkpoint_option
def simulate(
    scenario: str, out: Path | None, changes: dict[str, Any], seed: int | None, estimates: Path | None, **options: Any
) -> None:
    """Run forward only. With a record, that is a free run scored against its readings."""
    out, loaded = default_out(scenario, out, "-simulated"), load(scenario, changes, seed)
    if estimates:
        loaded.adopt(estimates)
    click.echo(f"{loaded.simulate(out, progress=True, **options)}\n\nResults are in {out}")


@click.command()
@scenario_argument
@set_option
@seed_option
@click.option("--out", hidden=True)  # so that any run's command line can be checked as it is
def check(scenario: str, changes: dict[str, Any], seed: int | None, out: str | None) -> None:
    """Report a scenario's faults and warnings without running it."""
    for warning in load(scenario, changes, seed).check():
        click.echo(f"warning: {warning}")
    click.echo(f"{scenario} is ready to run")
