"""learn-law."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ...blocks import learned
from ...blocks.errors import InputError
from ..records import read_columns

_MOTION = ("displacements", "velocities", "accelerations")


@click.command("learn-law")
@click.argument("record", type=click.Path(path_type=Path))
@click.option("--force", required=True, metavar="COLUMN", help="The force of the link on body B.")
@click.option("--displacements", nargs=2, metavar="A B", help="The columns of the two bodies; needs --velocities.")
@click.option("--velocities", nargs=2, metavar="A B", help="The columns of the two bodies.")
@click.option("--accelerations", nargs=2, metavar="A B", help="To integrate, in place of the two pairs above.")
@click.option("--time", metavar="COLUMN", help="The column of times, if it is not called time.")
@click.option(
    "--term",
    "terms",
    multiple=True,
    default=learned.TERMS,
    show_default=True,
    metavar="EXPR",
    help="A candidate in dx and dv, A minus B; repeat it for each.",
)
@click.option("--threshold", default=0.03, show_default=True, help="The least RMS of a term, over the force's.")
@click.option("--cutoff", default=0.3, show_default=True, help="The high-pass for accelerations, in Hz.")
@click.option("--trim", type=float, help="Seconds to drop at each end [2.4/cutoff with accelerations, else 0].")
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The model file to write.")
def learn_law(record: Path, time: str | None, out: Path, **options: Any) -> None:
    """Fit the force between two bodies to a RECORD, and write it as a model file."""
    if out.resolve() == record.resolve():
        raise InputError(f"--out would overwrite the record {record}; choose another file")
    table = read_columns(
        record, [options["force"], *(name for kind in _MOTION for name in options[kind] or ())], time=time
    )
    try:
        law = learned.learn_law(table, **options)
    except InputError as error:
        raise InputError(*(replace(fault, place=record.name) for fault in error.faults)) from error
    law.save(out, f"Made by: {shlex.join(_words(click.get_current_context()))}")
    click.echo(f"{law}\n\nThe law is in {out}")


def _words(context: click.Context) -> list[str]:
    """The command line again, with only the options that were typed."""
    words = ["cosigma", "learn-law"]
    for parameter in context.command.params:
        name = str(parameter.name)
        if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
            flag = parameter.opts if isinstance(parameter, click.Option) else []
            for value in context.params[name] if parameter.multiple else [context.params[name]]:
                words += [*flag, *map(str, value if parameter.nargs > 1 else [value])]
    return words
