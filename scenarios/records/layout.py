"""Finds the header, the units, the first row of data and the wanted columns among a table's first rows."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from ...blocks.errors import Fault, InputError, refuse, suggest
from .cells import GAPS, is_value
from .source import Source

Row = tuple[int, list[str]]  # its number in the file, and its trimmed cells

HEAD_ROWS = 1000
COMMENT = re.compile(r"(?:#(?!N/?A\b|NV\b|DIV/0|VALUE!|NUM!)|%|//)+\s*", re.IGNORECASE)

_TIME_NAMES = ("time", "t", "timestamp", "time stamp", "datetime", "date time", "date/time", "elapsed time", "date")
_UNIT = re.compile(r"(.*?)\s*(?:\((.*)\)|\[(.*)\])")
_TIME_UNIT = re.compile(r"(.+?)(?:_| in | ?/ ?| )(ns|us|\u03bcs|ms|s|secs?|seconds|min|minutes|h|hours|days)", re.I)
_NUMERIC_START = re.compile(r"(?!1/[^\d])[-+.,]*\d")


class NoRowsError(InputError):
    """The rows hold no data, or none yet."""


@dataclass(frozen=True)
class Layout:
    headers: list[str]  # empty if the table has none
    units: list[str | None]
    preamble: list[list[str]]  # the header and unit rows, which come again in logs that were joined
    first: int  # number of the first row of data
    width: int
    time: int | None
    date: int | None  # a column of dates beside one of times
    columns: list[int]

    def label(self, index: int) -> str:
        return f"column '{self.headers[index]}'" if self.headers and self.headers[index] else f"column {index + 1}"


def filled(cells: list[str]) -> int:
    """The number of cells up to the last one that holds anything."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def is_comment(cells: list[str]) -> bool:
    return bool(cells and COMMENT.match(cells[0]))


def named_header(rows: Sequence[Row], source: Source, names: Sequence[str]) -> tuple[int, Row | None]:
    """The row that holds most of the wanted names, and how many it holds."""
    wanted = [column for name in names if isinstance(column := source.column(name).column, str)]
    groups = [{_spellings(name)[-1]} for name in wanted]
    if source.period is None and not isinstance(source.time, int):
        groups.append({_spellings(name)[-1] for name in ([source.time] if source.time else _TIME_NAMES)})
    best, header = (0, False, False), None
    for number, cells in rows:
        if source.header in (None, number) and filled(cells):
            cells, plain = _uncommented(cells), not is_comment(cells)
            spelled = {_spellings(cell)[-1] for cell in cells if not _NUMERIC_START.match(cell) or cell in wanted}
            count = sum(not group.isdisjoint(spelled) for group in groups)
            if (count or source.header) and (
                (score := (count, not any(map(is_value, cells)), plain)) > best or not header
            ):
                best, header = score, (number, cells)
    return best[0], header


def find_layout(rows: Sequence[Row], source: Source, names: Sequence[str], file: str) -> Layout:
    rows = [row for row in rows if filled(row[1])]
    header = named_header(rows, source, names)[1] or _unnamed_header(rows, source)
    number, headers = header or (0, [])
    body = [row for row in rows if row[0] > number]
    extras: list[list[str]] = []
    while body and (is_comment(body[0][1]) or (_is_wordy(body[0][1], source) and (not header or len(extras) < 3))):
        cells = body.pop(0)[1]
        if header and (not is_comment(cells) or (len(cells) > 1 and len(cells) == len(headers))):
            extras.append(_uncommented(cells))
    if not body:
        raise NoRowsError(Fault("there are no rows of data; check that this is the right file", place=file))
    sample = [cells for _, cells in body[:50] if not is_comment(cells)]
    width = len(headers) or len(sample[0])
    headers = [" ".join(cell.split()) for cell in headers]
    units = [_split_unit(cell)[1] for cell in headers] or [None] * width
    unit_row = next((cells for cells in extras if not re.fullmatch("[-=_:+]*", "".join(cells))), [])
    if width == 1 or len(unit_row) > 1:
        for index, cell in enumerate(unit_row[:width]):
            if cell.lower() not in GAPS:
                units[index] = cell[1:-1] if cell[0] + cell[-1] in ("()", "[]") else cell

    faults: list[Fault] = []

    def find(wanted: str | int | None, remedy: str = "") -> int:
        found = [wanted - 1] if isinstance(wanted, int) else _matches(str(wanted), headers)
        if len(found) == 1 and 0 <= found[0] < width:
            return found[0]
        if isinstance(wanted, int):
            message = f"there is no column {wanted}; the columns are numbered 1 to {width}"
        elif found:
            message = f"'{wanted}' fits columns {' and '.join(str(i + 1) for i in found)}; choose one by its number"
        elif not headers:
            message = f"there is no header to find '{wanted}' in; give the column's number{remedy}"
        else:
            near = suggest(wanted, headers)
            listed = ", ".join(f"'{cell[:60]}'" for cell in headers[:40] if cell) + ", ..." * (width > 40)
            message = f"there is no column '{wanted}' among {listed}{remedy}{near if 'did you' in near else ''}"
        faults.append(Fault(message, place=f"{file}:{number}" if number else file))
        return 0

    time = date = None
    if source.period is None:
        usual = next((name for name in _TIME_NAMES if _matches(name, headers)), "time")
        time = find(usual if source.time is None else source.time, "; set 'time' to the time column, or give 'period'")
        date = next((i for name in ("date", "datum") for i in _matches(name, headers) if i != time), None)
    columns = [find(source.column(name).column) for name in names]
    refuse(faults)
    preamble = [cells[: filled(cells)] for cells in (header[1], *extras)] if header else []
    return Layout(headers, units, preamble, body[0][0], width, time, date, columns)


def _uncommented(cells: list[str]) -> list[str]:
    if not is_comment(cells):
        return cells
    return [COMMENT.sub("", cells[0], count=1) or cells[0], *cells[1:]]


def _is_wordy(cells: list[str], source: Source) -> bool:
    """Whether a row holds words and nothing that is, or was meant to be, a reading."""
    known = GAPS | {"true", "false", "on", "off"} | {str(gap).lower() for gap in source.gaps}
    words = [cell for cell in cells if cell.lower() not in known]
    return bool(words) and not any(_NUMERIC_START.match(cell) or is_value(cell) for cell in words)


def _unnamed_header(rows: Sequence[Row], source: Source) -> Row | None:
    """With no name to go by: the last row above the data that is not one of units, if it is wide enough."""
    rows = [row for row in rows if not is_comment(row[1])]
    valued = [cells for _, cells in rows[-20:] if any(map(is_value, cells))]
    if source.header == 0 or not valued:
        return None
    typical = max(valued, key=lambda cells: sum(map(is_value, cells)))
    key = next(index for index, cell in enumerate(typical) if is_value(cell))
    above: list[Row] = []
    for number, cells in rows:
        if len(cells) > key and (len(cells) > 1 or len(typical) == 1):
            cell = cells[key]
            if is_value(cell) or _NUMERIC_START.match(cell) or (cell.lower() in GAPS and not _is_wordy(cells, source)):
                break
            above.append((number, cells))
    wide = [row for row in above[-2:] if len(row[1]) >= filled(typical)]
    return next((row for row in wide if _is_wordy(row[1], source) and filled(row[1]) > 1), wide[-1] if wide else None)


def _split_unit(header: str) -> tuple[str, str | None]:
    if bracketed := _UNIT.fullmatch(unicodedata.normalize("NFKC", header)):
        return bracketed[1], (bracketed[2] or bracketed[3] or "").strip() or None
    if (timed := _TIME_UNIT.fullmatch(header)) and timed[1].lower().replace("_", " ") in (*_TIME_NAMES, "elapsed"):
        # 'T_s' is a surface temperature as often as a time.
        return (header, None) if timed[1] == "T" else (timed[1], timed[2])
    return header, None


@lru_cache(maxsize=4096)
def _spellings(header: str) -> tuple[str, ...]:
    """A name in ever looser spellings."""
    exact = " ".join(unicodedata.normalize("NFKC", header).replace("\u200b", "").split())
    bare = _split_unit(exact)[0]
    return exact, exact.casefold(), bare, bare.casefold(), re.sub(r"[\s_-]", "", bare.casefold())


def _matches(name: str, headers: list[str]) -> list[int]:
    """The columns that fit a name most closely. A header with another unit than the one asked for does not fit."""
    unit = _split_unit(_spellings(name)[1])[1]
    fitting = [
        (index, _spellings(header))
        for index, header in enumerate(headers)
        if (unit is None or _split_unit(_spellings(header)[1])[1] in (None, unit))
        and not (name == "t" and _spellings(header)[2] == "T")
    ]
    for level, spelling in enumerate(_spellings(name)):
        if found := [index for index, spellings in fitting if spellings[level] == spelling]:
            return found
    return []
