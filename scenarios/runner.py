"""Streams a job's rows into tables, scores and plots, and sums it up."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..blocks.errors import Fault, InputError, refuse, suggest
from .job import Job
from .records import Source
from .results import (
    SUMMARY_VERSION,
    Collector,
    Metrics,
    ResultFolder,
    Rows,
    Sketch,
    describe,
    draw_estimates,
    draw_figures,
    read_table,
    save_figure,
)
from .results.diagnostics import Diagnostics, diagnose
from .results.tables import Tabulator

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

PLOT = "estimates"


@dataclass
class Result:
    """A finished run. `summary` is what summary.json holds; printing it gives the terminal's summary."""

    summary: dict[str, Any]
    sketch: Sketch
    store: Path | Collector

    @cached_property
    def table(self) -> "DataFrame":
        """Time, then each variable and its standard deviation."""
        return self._table("results")

    @cached_property
    def truth(self) -> "DataFrame":
        return self._table("truth")

    @cached_property
    def sensors(self) -> "DataFrame":
        return self._table("sensors")

    def _table(self, name: str) -> "DataFrame":
        if isinstance(self.store, Path):
            return read_table(self.store, name)
        tables = self.store.tables()
        if name not in tables:
            raise InputError(f"this run has no table '{name}'{suggest(name, tables)}")
        return tables[name]

    def plot(self) -> "Figure":
        return draw_estimates(self.sketch, self.summary["scenario"])

    def __str__(self) -> str:
        return describe(self.summary)


def check_outputs(job: Job) -> None:
    """Refuse together all that is wrong with the choice of tables, scores and plots."""
    layout, output, faults = job.layout, job.scenario.output, []
    if PLOT in output.figures:
        faults.append(Fault(f"'{PLOT}' is the main plot's name; choose another", ("output", "figures", PLOT)))
    for make in (
        partial(Metrics, layout, job.scenario.metrics),
        partial(Sketch, layout, output),
        partial(Tabulator, layout, output, False),
    ):
        try:
            make()
        except InputError as error:
            faults += error.faults
    refuse(faults)


def carry_out(job: Job, out: Path | None, progress: bool) -> Result:
    scenario, layout = job.scenario, job.layout
    check_outputs(job)
    metrics, sketch = Metrics(layout, scenario.metrics), Sketch(layout, scenario.output)
    folder = out and ResultFolder(out, layout, scenario.output, sensors=not layout.estimated)
    tables = folder or Collector(layout, scenario.output)
    summary = summarize(job, metrics, [tables, sketch], progress)
    if isinstance(tables, Collector):
        return Result(summary, sketch, tables)
    result = Result(summary, sketch, tables.out)
    figures = draw_figures(sketch) | ({} if scenario.output.plot is False else {PLOT: result.plot()})
    with tables.writing():
        for name, figure in figures.items():
            save_figure(figure, tables.staging / f"{name}.png")
    tables.finish(summary, [Path(source.file) for source in scenario.data.values() if isinstance(source, Source)])
    return result


def summarize(
    job: Job, metrics: Metrics, consumers: list[ResultFolder | Collector | Sketch], progress: bool = False
) -> dict[str, Any]:
    """Run a job and give its summary. No row is kept, but by the `consumers`."""
    layout, diagnostics = job.layout, Diagnostics(job.layout)
    with progress_bar(layout.stop - layout.start, job.scenario.name, progress) as bar:
        for rows in job.rows():
            metrics.add(rows)
            diagnostics.add(rows)
            for consumer in consumers:
                consumer.add(rows)
            bar.update(rows.time[-1] - layout.start - bar.n)
    summary = _summary(job, rows, metrics)
    if layout.estimated and layout.sensors:
        summary["diagnostics"] = diagnostics.result(job.log_likelihood, job.priors())
        summary["warnings"] = [*job.warnings, *diagnose(summary["diagnostics"])]
    return summary


def progress_bar(total: float, label: str, shown: bool) -> Any:
    """It shows only on a terminal, and only once the work has taken a while."""
    from tqdm import tqdm

    form = "{desc} {percentage:3.0f} % |{bar}| {elapsed}, {remaining} left"
    return tqdm(total=total, desc=label, disable=None if shown else True, delay=1, leave=False, bar_format=form)


def _summary(job: Job, last: Rows, metrics: Metrics) -> dict[str, Any]:
    columns = job.layout.columns
    stds = [math.nan] * len(columns) if last.std is None else last.std[-1].tolist()
    final = zip(columns, last.mean[-1].tolist(), stds, strict=True)
    return {
        "version": SUMMARY_VERSION,
        "scenario": job.scenario.name,
        "command": job.command,
        "seed": job.scenario.seed,
        "final": {column.name: {"mean": mean, "std": None if math.isnan(std) else std} for column, mean, std in final},
        "parameters": [column.name for column in columns if column.kind == "parameter"],
        "states": [column.name for column in columns if column.kind == "state"],
        "units": {column.name: column.unit for column in columns if column.unit},
        "metrics": metrics.result(),
        "warnings": job.warnings,
        "timing": job.timing,
    }
