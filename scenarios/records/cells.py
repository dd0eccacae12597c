"""What one cell says: a number, a gap, a date or a time of day."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from functools import lru_cache

from .source import Source

GAPS = frozenset(
    {"", "nan", "-nan", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "null", "none", "nil", "missing"}
    | {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", ".", "\\n", "nat", "#div/0!", "#value!", "#num!"}
)
NANOSECONDS = 10**9
DAY = 86_400 * NANOSECONDS

_SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_PLAIN = str.maketrans("\N{MINUS SIGN}\N{EN DASH}dD\xa0\u202f\u2009'\u2019", "--ee     ")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_TIME = re.compile(
    r"(?:(?P<date>.+?)(?:T|[ ,_]+))??(?P<hour>\d+):(?P<minute>[0-5]?\d)(?::(?P<second>[0-5]?\d))?"
    r"(?:[.,:](?P<fraction>\d+))? ?(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?:Z|UTC|GMT)? ?(?:(?P<zone>[-+]\d\d):?(?P<rest>\d\d)?)?",
    re.IGNORECASE,
)
_DATE = re.compile(r"(?:[a-z]{3,9},? )?(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d\d?|[a-z]{3,9})[-/., ]+(\d{1,4})")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


class CellError(ValueError):
    """A cell cannot be read. The message goes after the quoted cell."""


class DateOrderError(CellError):
    """A date reads both day first and month first."""


class Exact(str):
    """A number that its file stored as a number, so that decimal marks do not apply."""


def is_value(cell: str) -> bool:
    """Whether a cell has the shape of a number, date or time."""
    return bool(_marks(cell) or _TIME.fullmatch(cell) or _DATE.fullmatch(cell.lower()))


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def _marks(cell: str) -> list[str]:
    """The decimal marks under which a cell is a number."""
    plain = cell.translate(_PLAIN)
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(plain)]


class Numbers:
    """Reads numbers. A cell such as 1,234 follows the decimal mark that the file's other cells show."""

    def __init__(self, source: Source, separator: str, sample: Iterable[str]) -> None:
        self.gaps = GAPS | {gap.strip().lower() for gap in source.gaps if isinstance(gap, str)}
        self.sentinels = [float(gap) for gap in source.gaps if _NUMBER["."].fullmatch(str(gap))]
        self.declared = source.decimal
        self.usual = "," if separator == ";" else "."
        self.shown = {marks[0] for cell in sample if len(marks := _marks(cell)) == 1 and not isinstance(cell, Exact)}
        self.grouped = ""  # the first cell whose only mark was taken to part thousands

    @property
    def mark(self) -> str | None:
        """The decimal mark, or None if the file shows both."""
        return self.declared or (None if len(self.shown) > 1 else next(iter(self.shown), self.usual))

    def read(self, cell: str) -> float:
        if isinstance(cell, Exact) or (self.mark == "." and "_" not in cell):
            with suppress(ValueError):
                if math.isfinite(number := float(cell)):
                    return number
        if (word := cell.lower()) in self.gaps:
            return math.nan
        if word in _SWITCHES:
            return _SWITCHES[word]
        if not (marks := _marks(cell)):
            raise CellError("is not a number; correct it, or list it under 'gaps' if it marks a missing reading")
        mark = self._choose(cell, marks)
        digits = cell.translate(_PLAIN).replace(" ", "").replace("," if mark == "." else ".", "")
        if math.isinf(number := float(digits.replace(",", "."))):
            raise CellError("is too large a number; correct it, or list it under 'gaps'")
        return number

    def _choose(self, cell: str, marks: list[str]) -> str:
        if len(marks) == 1:
            if self.declared not in (None, marks[0]):
                raise CellError(f"is not a number with the decimal mark '{self.declared}'; correct it or 'decimal'")
            self.shown.add(marks[0])
            return marks[0]
        if "." not in cell and "," not in cell:
            return "."
        mark = self.mark
        if mark is None or not (mark in cell or self.declared or self.shown):
            raise CellError("may have a decimal mark or a thousands separator; set decimal: '.' or decimal: ','")
        if mark not in cell and not self.declared:
            self.grouped = self.grouped or cell
        return mark


def read_stamp(cell: str, order: str | None, minutes_first: bool = False) -> tuple[int, bool]:
    """A date, time or both as nanoseconds since 1970 (UTC unless it has an offset), and whether it has a date."""
    if not (parts := _TIME.fullmatch(" ".join(cell.split()))):
        return _read_date(cell, order), True
    day, hour, minute, second, fraction, half, zone, rest = parts.groups()
    if second is None and not day and (fraction or minutes_first):
        hour, minute, second = "0", hour, minute
    if len(hour) > 9 or int(hour) > (12 if half else 24 if day else math.inf):
        raise CellError("has an impossible hour; correct it")
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    offset = int(zone) * 60 + int(zone[0] + (rest or "0")) if zone else 0
    seconds = (hours * 60 + int(minute) - offset) * 60 + int(second or 0)
    stamp = seconds * NANOSECONDS + int((fraction or "")[:9].ljust(9, "0"))
    return (stamp + _read_date(day, order), True) if day else (stamp, False)


@lru_cache(maxsize=64)
def _read_date(text: str, order: str | None) -> int:
    if not (parts := _DATE.fullmatch(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.lower()))):
        raise CellError("is not a time like those above it; write seconds, 12:30:05 or 2026-03-01 12:30:05")
    first, mark, second, third = parts.groups()
    if first.isalpha():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif second.isalpha() or mark == ".":
        order = order if order == "ymd" or (order and second.isdigit()) else "dmy"
    elif order is None:
        raise DateOrderError("may have the day or the month first; set date_order to dmy, mdy or ymd")
    fields = dict(zip(order, (first, second, third), strict=True))
    try:
        month = _MONTHS.index(fields["m"][:3]) + 1 if fields["m"].isalpha() else int(fields["m"])
        year = int(fields["y"])
        year += 0 if year > 99 else 1900 if year > 68 else 2000
        return (date(year, month, int(fields["d"])) - date(1970, 1, 1)).days * DAY
    except ValueError:
        raise CellError(f"is not a date in the order {order}; correct it or set date_order") from None
