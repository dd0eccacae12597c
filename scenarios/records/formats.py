"""Reads text, xlsx and Parquet files in blocks of bounded size."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import date, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ...blocks.errors import Fault, InputError, suggest
from ..text import open_text, read_head
from .cells import Exact
from .delimited import MAX_CELL_LINES, find_separator, split_lines
from .layout import HEAD_ROWS, Row
from .rows import Array, RowReader
from .source import Source

BLOCK_CHARACTERS = 1 << 22
BLOCK_ROWS = 1 << 16
ARROW_CHARACTERS = 1 << 19  # less is read sooner than pyarrow is imported

Table = tuple[RowReader, Iterator[Array]]


def open_table(path: Path, source: Source, names: Sequence[str], stack: ExitStack) -> Table:
    """A file's reader and its blocks of rows. The kind of file is told by its content; `stack` closes it."""
    head = read_head(path)
    if head.startswith(b"PAR1"):
        stack.enter_context(_damage_refused(path, "Parquet file"))
        return _open_parquet(path, source, names, stack)
    if head.startswith(b"PK\x03\x04"):
        stack.enter_context(_damage_refused(path, "xlsx workbook"))
        return _open_workbook(path, source, names, stack)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(Fault("this is an old or encrypted workbook; save it as xlsx or CSV", place=path.name))
    headers = [str(column) for column in (source.time, *(source.column(name).column for name in names))]
    file = stack.enter_context(open_text(path, source.encoding, headers))
    lines = _lines(_complete("".join(islice(file, HEAD_ROWS)), file))
    separator = find_separator(lines, source, names)
    rows = list(split_lines(lines, separator))
    reader = RowReader(rows, source, names, path.name, separator)
    return reader, chain(_one_by_one(reader, rows), _text_blocks(reader, file, len(lines) + 1))


@contextmanager
def _damage_refused(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries report damage with a dozen unrelated classes
        raise InputError(Fault(f"this is not a readable {kind} ({error}); save it again", place=path.name)) from error


def _one_by_one(reader: RowReader, rows: Iterable[Row]) -> Iterator[Array]:
    results = filter(None, (reader.read(number, cells) for number, cells in rows))
    while block := list(islice(results, BLOCK_ROWS)):
        yield np.array(block)


def _lines(text: str) -> list[str]:
    return text.removesuffix("\n").split("\n")


def _complete(text: str, file: TextIO) -> str:
    """Extend some text to the end of a row."""
    if not text.endswith("\n"):
        text += file.readline()
    quotes, rest = text.count('"'), list[str]()
    while quotes % 2 and len(rest) < MAX_CELL_LINES:
        rest.append(file.readline())
        quotes += rest[-1].count('"')
    return text + "".join(rest)


def _text_blocks(reader: RowReader, file: TextIO, number: int) -> Iterator[Array]:
    while text := _complete(file.read(BLOCK_CHARACTERS), file):
        if len(text) >= ARROW_CHARACTERS and (block := _parse_at_once(reader, text)) is not None:
            yield block
        else:
            yield from _one_by_one(reader, split_lines(_lines(text), reader.separator, number))
        number += text.count("\n")


def _parse_at_once(reader: RowReader, text: str) -> Array | None:
    """Parse a block with pyarrow. Whatever is irregular is left to the row reader, which can name the row."""
    import pyarrow as pa
    from pyarrow import csv

    layout, mark = reader.layout, reader.numbers.mark
    commented = any(sign in text and (text.startswith(sign) or f"\n{sign}" in text) for sign in "#%/")
    if commented or mark is None or len(reader.separator.encode()) > 1 or not reader.used:
        return None
    if not reader.source.period:
        text = text.lstrip("\n").replace("\n\n", "\n")
    spare = [str(index) for index in range(layout.width, reader.cell_count)]  # from trailing separators
    types = {str(index): pa.float64() for index in layout.columns} | dict.fromkeys(spare, pa.null())
    if layout.time is not None:
        zone = "UTC" if reader.zoned else None
        types[str(layout.time)] = pa.timestamp("ns", zone) if reader.clocked else pa.float64()
    gaps = {spelling for gap in reader.numbers.gaps for spelling in (gap, gap.upper(), gap.title(), f" {gap}")}
    with suppress(pa.ArrowException):
        table = csv.read_csv(
            pa.py_buffer(text.encode()),
            csv.ReadOptions(column_names=[str(index) for index in range(reader.cell_count)], use_threads=False),
            csv.ParseOptions(delimiter=reader.separator),
            csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=gaps, decimal_point=mark),
        )
        if table.num_rows == text.count("\n") + (not text.endswith("\n")):
            return reader.read_table(table)
    return None


def _cell(value: Any) -> str:
    """A stored value as the text that the row reader takes."""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, rest = divmod(value, timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{rest.seconds:02}.{rest.microseconds:06}"
    if isinstance(value, str | bool):
        return str(value).strip()
    return "" if value is None else Exact(value)


def _open_workbook(path: Path, source: Source, names: Sequence[str], stack: ExitStack) -> Table:
    import openpyxl

    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, never values
    book = openpyxl.load_workbook(stack.enter_context(path.open("rb")), read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if source.sheet is not None:
        titled = [sheet for sheet in book.worksheets if sheet.title.strip().lower() == str(source.sheet).lower()]
        sheets = titled or [sheet for number, sheet in enumerate(book.worksheets, 1) if number == source.sheet]
    faults: list[Fault] = []
    tables: dict[str, Table] = {}
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers record a wrong size
        rows = ((number, list(map(_cell, cells))) for number, cells in enumerate(sheet.values, 1))
        head = list(islice(rows, HEAD_ROWS))
        width = max((len(cells) for _, cells in head), default=0)
        head = [(number, cells + [""] * (width - len(cells))) for number, cells in head]
        try:
            reader = RowReader(head, source, names, f"{path.name}[{sheet.title}]", "")
            tables[sheet.title] = reader, _one_by_one(reader, chain(head, rows))
        except InputError as error:
            faults += error.faults
    if not tables:
        unknown = f"there is no sheet '{source.sheet}'{suggest(source.sheet, book.sheetnames)}"
        raise InputError(*faults or [Fault(unknown, place=path.name)])
    if len(tables) > 1:
        message = f"the sheets {', '.join(map(repr, tables))} all hold these columns; choose one with 'sheet'"
        raise InputError(Fault(message, place=path.name))
    return next(iter(tables.values()))


def _open_parquet(path: Path, source: Source, names: Sequence[str], stack: ExitStack) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    def rows(batch: Any, first: int) -> Iterator[Row]:
        cells = zip(*(map(_cell, column.to_pylist()) for column in batch.columns), strict=True)
        return enumerate(map(list, cells), first)

    file = stack.enter_context(parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False))
    head = [row for batch in islice(file.iter_batches(HEAD_ROWS), 1) for row in rows(batch, 2)]
    source = source.model_copy(update={"header": 1})
    reader = RowReader([(1, file.schema_arrow.names), *head], source, names, path.name, "")
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_timestamp)
    numeric = all(any(kind(file.schema_arrow.types[index]) for kind in kinds) for index in reader.used)

    def blocks() -> Iterator[Array]:
        yield from _one_by_one(reader, head)
        number = 2
        for whole in file.iter_batches(BLOCK_ROWS):
            skipped = max(0, 2 + len(head) - number)
            batch = whole.slice(skipped)
            block = reader.read_table(pa.table({str(i): batch.column(i) for i in reader.used})) if numeric else None
            yield from _one_by_one(reader, rows(batch, number + skipped)) if block is None else [block]
            number += whole.num_rows

    return reader, blocks()
