"""A validated record, kept as rows of doubles in memory or, when long, in an anonymous temporary file."""

import weakref
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np

from ...blocks.errors import Fault, InputError, refuse
from .cells import NANOSECONDS
from .formats import open_table
from .rows import AmbiguousDatesError, Array
from .source import Source

MEMORY_BYTES = 1 << 24


class Record:
    """The wanted columns of one file, at strictly increasing times in seconds. Made by `open_record`."""

    def __init__(self, source: Source, path: Path, names: Collection[str]) -> None:
        self.name = path.name
        self.names = list(dict.fromkeys(names))
        self.rows = 0
        self._source = source
        self._spool = SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115 (it lives as long as the record)
        weakref.finalize(self, self._spool.close)
        self._first = np.full(len(self.names), np.nan)
        with ExitStack() as stack:
            reader, blocks = open_table(path, source, self.names, stack)
            for block in _merged(blocks):
                self._append(block)
        if not self.rows:
            raise InputError(Fault("there are no rows of data; check that this is the right file", place=self.name))
        layout = reader.layout
        refuse(
            Fault(f"{layout.label(index)} holds no readings; choose another column", place=self.name)
            for index, first in zip(layout.columns, self._first, strict=True)
            if np.isnan(first)
        )
        self._units = {name: layout.units[index] for name, index in zip(self.names, layout.columns, strict=True)}
        self.start, self.stop = (float(self.read(row, 1)[0][0]) for row in (0, self.rows - 1))
        self.origin = None if reader.origin is None else reader.origin / NANOSECONDS
        self.notes = list(reader.notes.values())
        if repeats := reader.count - self.rows:
            self.notes.append(
                f"{self.name}: repeated time stamps were merged ({repeats} of {reader.count} rows), keeping each "
                "column's last reading; if the clock is coarser than the sampling, give 'period' in place of 'time'"
            )

    def unit(self, name: str) -> str | None:
        """The declared unit, or else the one in the file's unit row or header."""
        return self._source.column(name).unit or self._units[name]

    def hold(self, name: str) -> str:
        return self._source.column(name).hold or self._source.hold

    def first(self, name: str) -> float:
        """The first reading that is not missing."""
        return float(self._first[self.names.index(name)])

    def read(self, first_row: int, count: int) -> tuple[Array, Array]:
        """The times and readings (NaN where missing) of up to `count` rows, counted from 0."""
        width = 1 + len(self.names)
        self._spool.seek(first_row * width * 8)
        data = self._spool.read(max(0, min(count, self.rows - first_row)) * width * 8)
        block = np.frombuffer(data).reshape(-1, width)
        return block[:, 0].copy(), block[:, 1:].copy()

    def _append(self, block: Array) -> None:
        for column in np.flatnonzero(np.isnan(self._first)):
            readings = block[:, 1 + column]
            self._first[column] = readings[np.argmax(~np.isnan(readings))]
        self._spool.write(block.tobytes())
        self.rows += len(block)


def open_record(source: Source, folder: Path, names: Collection[str]) -> Record:
    """Read and validate the columns `names` (aliases or headers) of a file, whose path is relative to `folder`."""
    path = folder / Path(source.file).expanduser()
    try:
        return Record(source, path, names)
    except AmbiguousDatesError as doubt:
        return _in_either_order(source, path, names, doubt)


def read_columns(path: Path, names: Collection[str], **source_options: Any) -> dict[str, Array]:
    """Whole columns of a small file by name, with its times under "time"."""
    record = open_record(Source(file=str(path), **source_options), Path(), [name for name in names if name != "time"])
    times, values = record.read(0, record.rows)
    return {"time": times, **dict(zip(record.names, values.T.copy(), strict=True))}


def _in_either_order(source: Source, path: Path, names: Collection[str], doubt: InputError) -> Record:
    """Read the dates both ways: a day past the 12th rules one out, and within a single day both give the same times."""
    records, errors = [], []
    for order in ("dmy", "mdy"):
        try:
            records.append(Record(source.model_copy(update={"date_order": order}), path, names))
        except InputError as error:
            errors.append(error)
    if not records:
        # The order that got further down the file is the one whose fault is real.
        raise max(errors, key=_row_of) from None
    if len(records) == 2 and records[0].stop != records[1].stop:
        raise InputError(*doubt.faults) from None
    if records[0].origin != records[-1].origin:
        records[0].notes.append(f"{doubt} if it is to line up with other records (it was read day first)")
    return records[0]


def _row_of(error: InputError) -> float:
    with suppress(ValueError):
        return int(error.faults[0].place.rpartition(":")[2])
    return np.inf


def _merged(blocks: Iterator[Array]) -> Iterator[Array]:
    """Merge rows of equal time, across blocks too, keeping each column's last reading."""
    held = None
    for block in blocks:
        rows = block if held is None else np.concatenate([held, block])
        starts = np.flatnonzero(np.diff(rows[:, 0], prepend=-np.inf))
        if len(starts) < len(rows):
            present = np.where(np.isnan(rows), -1, np.arange(len(rows))[:, None])
            latest = np.maximum(np.maximum.reduceat(present, starts), starts[:, None])
            rows = np.take_along_axis(rows, latest, axis=0)
        if len(rows) > 1:
            yield rows[:-1]
        held = rows[-1:]
    if held is not None:
        yield held
