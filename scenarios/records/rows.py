"""Turns rows of cells into times and readings: one at a time, or a whole Arrow table where nothing is in doubt."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...blocks.errors import Fault, InputError
from .cells import DAY, NANOSECONDS, CellError, DateOrderError, Numbers, is_number, is_value, read_stamp
from .layout import Row, filled, find_layout, is_comment
from .source import Source

Array = NDArray[np.float64]

# Seconds in each unit as a fraction, since 9 * 0.001 is not 9 / 1000.
_TIME_UNITS = {
    r"ns|nanos(ec(ond)?s?)?": (1, 10**9),
    r"[u\xb5\u03bc]s(ec)?|micros(ec(ond)?s?)?": (1, 10**6),
    r"ms(ecs?)?|millis(ec(ond)?s?)?": (1, 1000),
    r"s|se[ck]s?|seconds?|sekunden?|unix|epoch|utc": (1, 1),
    r"mins?|minute[sn]?": (60, 1),
    r"h|hrs?|hours?": (3600, 1),
    r"d|days?": (86_400, 1),
}
_LOOKALIKES = {
    (36_526, 55_000): ("a spreadsheet's date", "d"),
    (1e12, 3e12): ("in milliseconds since 1970", "ms"),
    (1e15, 3e15): ("in microseconds since 1970", "us"),
    (1e18, 3e18): ("in nanoseconds since 1970", "ns"),
}
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|min|max)\W*", re.IGNORECASE)


class AmbiguousDatesError(InputError):
    """The dates need an order before they can be read."""


class RowReader:
    """Reads the rows of one table in order. Each result is the time followed by the wanted readings."""

    def __init__(self, head: Sequence[Row], source: Source, names: Sequence[str], file: str, separator: str) -> None:
        self.source, self.file, self.separator = source, file, separator
        self.layout = layout = find_layout(head, source, names, file)
        body = [cells for number, cells in head if number >= layout.first and filled(cells) and not is_comment(cells)]
        self.used = sorted({*layout.columns, *(i for i in (layout.time, layout.date) if i is not None)})
        sample = body[:20] + body[20 :: 1 + len(body) // 30]
        self.numbers = Numbers(source, separator, (cells[i] for cells in sample for i in self.used if i < len(cells)))
        self.cell_count = len(body[0])
        stamp = next((cell for cells in body if is_value(cell := self._cell(cells, layout.time))), "0")
        self.clocked = not is_number(stamp)
        self.dated = layout.date is not None and self.clocked and not re.search(r"[-/]\w+[-/]|\.\d+\.", stamp)
        self.zoned = bool(re.search(r":\d\d(\.\d+)?(Z|[-+][\d:]+)$", stamp))
        self.time_unit = (source.time_unit or (layout.time is not None and layout.units[layout.time]) or "s").lower()
        self.scale = (1, 1) if self.clocked or source.period else self._scale()
        self.origin: int | None = None  # nanoseconds since 1970
        self.midnights = 0
        self.count = 0
        self.last = -math.inf
        self.footer: InputError | None = None  # a row of words, which is a fault only if data follows it
        self.blank = 0
        self.notes: dict[str, str] = {}

    def read(self, number: int, cells: list[str]) -> list[float] | None:
        layout, width = self.layout, filled(cells)
        if number < layout.first or is_comment(cells) or cells[:width] in layout.preamble:
            return None
        stamp = self._cell(cells, layout.time)
        if not width:
            self.blank = number
            return None
        if self._is_footer(cells, stamp):
            self.footer = self.footer or self._refusal(
                number, f"{_quote(stamp or cells[0])} is not a row of data; remove the row or start it with #"
            )
            self.note("footer", number, "the text from here to the end was left out")
            return None
        if self.footer:
            raise self.footer
        self._check_width(number, cells, width)
        values = [self._number(number, cells, index) for index in layout.columns]
        if self.source.period:
            if self.blank:
                self.note("blank", self.blank, "empty rows take no time; write NaN in those that are missing samples")
            time = self.count * self.source.period
        elif stamp.lower() not in self.numbers.gaps:
            time = self._time(number, cells, stamp)
        elif all(map(math.isnan, values)):
            return None
        else:
            raise self._refusal(number, "this row has readings but no time; fill it in or remove the row")
        if time < self.last:
            message = f"the time {_quote(stamp)} is earlier than the one above it; sort the rows or split the file"
            raise self._refusal(number, message)
        self.count, self.last = self.count + 1, time
        if self.numbers.grouped:
            self.note("grouped", number, f"'{self.numbers.grouped}' was read as thousands; set 'decimal' if it is not")
        return [time, *(math.nan if value in self.numbers.sentinels else value for value in values)]

    def read_table(self, table: Any) -> Array | None:
        """All rows of an Arrow table whose columns are named by index, or None if they need reading one by one."""
        import pyarrow as pa

        layout = self.layout
        if self.footer or not self.count or self.dated or not table.num_rows:
            return None
        block = np.empty((table.num_rows, 1 + len(layout.columns)))
        times, values = block[:, 0], block[:, 1:]
        for position, index in enumerate(layout.columns):
            values[:, position] = _doubles(table[str(index)])
        if self.source.period:
            times[:] = np.arange(self.count, self.count + len(block)) * self.source.period
            if not any(column.null_count == 0 for column in table.columns):
                return None
        elif (stamps := table[str(layout.time)]).null_count:
            return None
        elif self.origin is None:
            times[:] = _doubles(stamps) * self.scale[0] / self.scale[1]
        elif pa.types.is_timestamp(stamps.type) and abs(self.origin) < 2**62:
            nanoseconds = np.from_dlpack(stamps.cast(pa.timestamp("ns", stamps.type.tz)).cast("int64").combine_chunks())
            times[:] = (nanoseconds.astype(np.int64) - self.origin) / NANOSECONDS
        else:
            return None
        if np.isinf(block).any() or not (np.diff(times, prepend=self.last) >= 0).all():
            return None
        values[np.isin(values, self.numbers.sentinels)] = np.nan
        self.count, self.last = self.count + len(block), float(times[-1])
        return block

    def note(self, kind: str, number: int, message: str) -> None:
        self.notes.setdefault(kind, f"{self.file}:{number}: {message}")

    def _refusal(self, number: int, message: str, kind: type[InputError] = InputError) -> InputError:
        return kind(Fault(message, place=f"{self.file}:{number}"))

    @staticmethod
    def _cell(cells: list[str], index: int | None) -> str:
        return cells[index] if index is not None and index < len(cells) else ""

    def _scale(self) -> tuple[int, int]:
        for pattern, scale in _TIME_UNITS.items():
            if re.fullmatch(pattern, self.time_unit.rstrip(".")):
                return scale
        message = f"'{self.time_unit}' is not a unit of time; set time_unit to ns, us, ms, s, min, h or d"
        raise InputError(Fault(message, place=self.file))

    def _is_footer(self, cells: list[str], stamp: str) -> bool:
        lead = stamp or cells[0]
        if not self.count or not lead or lead[0].isdigit() or lead.lower() in self.numbers.gaps or is_value(lead):
            return False
        if _SUMMARY.fullmatch(lead):
            return True
        if self.source.period:
            return filled(cells) == 1 < self.layout.width
        return filled(cells) <= 2 and not lead[-1].isdigit() if any(map(is_number, cells)) else True

    def _check_width(self, number: int, cells: list[str], width: int) -> None:
        expected = self.layout.width
        if width > expected or (len(cells) < expected and self.separator.startswith(" ")):
            remedy = "correct the row, quote cells that hold the separator, or set 'separator' or 'header'"
            raise self._refusal(number, f"this row has {width} cells where {expected} are expected; {remedy}")
        if self.used and len(cells) <= self.used[-1] and self.separator:
            self.note("short", number, "this row ends early; the cells that such rows lack count as missing")

    def _number(self, number: int, cells: list[str], index: int) -> float:
        cell = self._cell(cells, index)
        try:
            return self.numbers.read(cell)
        except CellError as error:
            raise self._refusal(number, f"{_quote(cell)} in {self.layout.label(index)} {error}") from None

    def _time(self, number: int, cells: list[str], stamp: str) -> float:
        assert self.layout.time is not None
        if not self.clocked:
            time = self._number(number, cells, self.layout.time)
            if not (self.count or self.source.time_unit or self.layout.units[self.layout.time]):
                for (low, high), (meaning, unit) in _LOOKALIKES.items():
                    if low < time < high:
                        message = f"the time {stamp} was read as seconds; if it is {meaning}, set time_unit: {unit}"
                        self.note("unit", number, message)
            return time * self.scale[0] / self.scale[1]
        if self.dated:
            stamp = f"{self._cell(cells, self.layout.date).removesuffix('T00:00:00')} {stamp}"
        try:
            moment, has_date = read_stamp(stamp, self.source.date_order, self.time_unit.startswith(("mm:ss", "min")))
        except CellError as error:
            kind = AmbiguousDatesError if isinstance(error, DateOrderError) else InputError
            raise self._refusal(number, f"{_quote(stamp)} {error}", kind) from None
        if self.origin is None:
            self.origin = moment
            if re.fullmatch(r"\d+:\d\d", stamp) and self.time_unit == "s":
                self.note("clock", number, f"'{stamp}' was read as hours and minutes; if not, set time_unit: mm:ss")
        elapsed = moment - self.origin + self.midnights * DAY
        if not has_date and DAY / 2 < self.last * NANOSECONDS - elapsed < DAY:
            self.midnights, elapsed = self.midnights + 1, elapsed + DAY
        return float(elapsed) / NANOSECONDS


def _doubles(column: Any) -> Array:
    """An Arrow column with NaN for its nulls. Arrow's own to_numpy would import pandas."""
    array = column.cast("float64", safe=False).combine_chunks()
    values = np.frombuffer(array.buffers()[1], count=len(array), offset=8 * array.offset)
    return np.where(np.from_dlpack(array.is_null().cast("uint8")), np.nan, values) if array.null_count else values


def _quote(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else f"{cell[:60]}...")
