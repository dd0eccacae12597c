"""Reads a record line by line, as it is written."""

from collections.abc import Collection

import numpy as np

from ...blocks.errors import InputError
from .cells import NANOSECONDS, is_value
from .delimited import find_separator, split_line, split_lines
from .layout import HEAD_ROWS, NoRowsError
from .rows import Array, RowReader
from .source import Source


class LineReader:
    """Takes the lines of a text record one at a time. A repeated time stamp is passed on, not merged."""

    def __init__(self, source: Source, names: Collection[str]) -> None:
        self.names = list(dict.fromkeys(names))
        self._source = source
        self._head: list[str] = []
        self._number = 0
        self._reader: RowReader | None = None

    @property
    def origin(self) -> float | None:
        """POSIX seconds of time 0, once a clock time has been read."""
        return self._reader.origin / NANOSECONDS if self._reader and self._reader.origin is not None else None

    @property
    def started(self) -> bool:
        """Whether the lines above the data are behind it."""
        return self._reader is not None

    @property
    def notes(self) -> list[str]:
        """Warnings about the lines so far."""
        return list(self._reader.notes.values()) if self._reader else []

    def unit(self, name: str) -> str | None:
        """The declared unit, or else the stream's own once its first sample has been read."""
        layout = self._reader.layout if self._reader else None
        found = layout.units[layout.columns[self.names.index(name)]] if layout else None
        return self._source.column(name).unit or found

    def feed(self, line: str) -> tuple[float, Array] | None:
        """The time and readings of a line, or None for a title, header, unit, comment or empty line."""
        line = line.rstrip("\r\n").replace("\r", " ").replace("\n", " ")
        self._number += 1
        reader = self._reader = self._reader or self._start(line)
        if reader is None:
            return None
        try:
            row = reader.read(self._number, split_line(line, reader.separator))
        except InputError:
            reader.count += 1  # a spoiled sample still takes its period
            raise
        if footer := reader.footer:
            reader.footer = None
            del reader.notes["footer"]  # a stream has no end for it to stand at
            raise footer
        return (row[0], np.array(row[1:])) if row else None

    def _start(self, line: str) -> RowReader | None:
        self._head.append(line)
        separator = find_separator(self._head, self._source, self.names)
        rows = list(split_lines(self._head, separator))
        cells = rows[-1][1]
        try:
            reader = RowReader(rows, self._source, self.names, self._source.file, separator)
        except InputError as error:
            # Until a line of numbers arrives, the header may still be to come.
            numbers = sum(map(is_value, cells)) > 1 and not isinstance(error, NoRowsError)
            if numbers or len(self._head) >= HEAD_ROWS:
                raise
            return None
        used = [cells[index] for index in reader.used if index < len(cells)]
        readings = all(is_value(cell) or cell.lower() in reader.numbers.gaps for cell in used)
        return reader if readings or is_value(cells[0]) or len(reader.layout.headers) > 1 else None
