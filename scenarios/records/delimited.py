"""Splits lines of text into cells, and finds the separator that does so best."""

import csv
import re
from collections.abc import Iterator, Sequence

from .cells import is_value
from .layout import COMMENT, Row, filled, named_header
from .source import Source

MAX_CELL_LINES = 50

_ALIGNED = "  "  # columns parted by two spaces or more, so that names may hold one
_SEPARATORS = ("\t", ";", ",", "|", " ", _ALIGNED)
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
_PADDING = " \t\n\r\xa0\u202f\u3000\ufeff\u200b\x1a\0"


def split_line(line: str, separator: str) -> list[str]:
    if separator in (" ", _ALIGNED):
        line = line.strip(_PADDING)
        lead = comment[0] if (comment := COMMENT.match(line)) else ""
        line = line.removeprefix(lead)
        words = re.split(r"\s{2,}", line) if separator == _ALIGNED else [a or b for a, b in _WORD.findall(line)]
        return [lead + "".join(words[:1]), *words[1:]]
    quoted = '"' in line and len(line) < csv.field_size_limit()
    line = line.lstrip("\ufeff")
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if quoted else line.split(separator)
    return [cell.strip(_PADDING) for cell in cells]


def split_lines(lines: Sequence[str], separator: str, first: int = 1) -> Iterator[Row]:
    """The rows of some lines, numbered from `first`. A quoted cell may span lines."""
    opens = re.compile(rf'(?:^|{re.escape(separator)}) *"[^"]*$')
    index = 0
    while index < len(lines):
        line, end = lines[index], index + 1
        while line.count('"') % 2 and opens.search(line.replace('""', "")) and not COMMENT.match(line):
            # A stray quote must not swallow the rows of data below it.
            if end == min(len(lines), index + MAX_CELL_LINES) or _is_like(lines[end], lines[index], separator):
                line, end = lines[index], index + 1
                break
            line, end = f"{line} {lines[end]}", end + 1
        yield first + index, split_line(line, separator)
        index = end


def find_separator(lines: Sequence[str], source: Source, names: Sequence[str]) -> str:
    if source.separator:
        return source.separator
    if lines and (declared := re.fullmatch(r'"?sep=([^"])"?\W*', lines[0], re.IGNORECASE)):
        return declared[1]
    # Rows of numbers say the same again and again: keep the lines that may be a header, and the last few.
    sample = [
        line if index >= len(lines) - 20 or index < 20 or not line[:1].isdigit() else ""
        for index, line in enumerate(lines)
    ]

    def merit(separator: str) -> tuple[int, int]:
        rows = [row for row in split_lines(sample, separator) if filled(row[1])]
        count, header = named_header(rows, source, names)
        fitting = [cells for _, cells in rows[-20:] if not header or filled(cells) <= len(header[1])]
        return count, sum(is_value(cell) for cells in fitting for cell in cells)

    text = "".join(sample)
    return max((separator for separator in _SEPARATORS if separator in text or separator == "\t"), key=merit)


def _is_like(line: str, row: str, separator: str) -> bool:
    return line.count(separator) >= row.count(separator) > 0 and is_value(line.split(separator)[0].strip())
