"""Text files in whatever encoding and line ends they were saved with."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from ..blocks.errors import Fault, InputError, suggest

_HEAD_BYTES = 1 << 16
_NO_ENCODING = "'{}' is not an encoding; try utf-8, utf-16 or cp1252"
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "gb18030", "cp932", "cp949", "cp950"]
# UTF-32 comes first: its little-endian mark begins like that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A file can be plain ASCII for megabytes before its first legacy degree sign.
codecs.register_error("cosigma.western", _as_western)


def read_head(path: Path) -> bytes:
    """The first bytes of a file, or a refusal that says why it cannot be read."""
    try:
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except FileNotFoundError:
        near = suggest(path.name, sorted(entry.name for entry in path.parent.glob("*")))
        message = f"there is no such file in {path.absolute().parent}{near if 'did you' in near else ''}"
    except (OSError, ValueError) as error:
        message = f"cannot be read ({getattr(error, 'strerror', error)})"
    raise InputError(Fault(message, place=str(path)))


def open_text(path: Path, encoding: str | None = None, expected: Iterable[str] = ()) -> TextIO:
    """Open a file for reading, with every kind of line end turned into a newline.

    Words `expected` near its start settle which legacy code page it is in, where that would be a guess.
    """
    head = read_head(path)
    encoding = _marked(head) or encoding or _guess_encoding(head, [word for word in expected if not word.isascii()])
    try:
        text = io.TextIOWrapper(io.BytesIO(head), encoding, "replace").read()
    except (LookupError, UnicodeError):
        raise InputError(Fault(_NO_ENCODING.format(encoding), place=path.name)) from None
    # A logger that loses power leaves runs of zeros; other files have control bytes throughout.
    if len(re.findall(r"[\x00-\x08]+", text)) > 1 + len(text) / 200:
        raise InputError(Fault("this is not a text file; save it as UTF-8 text", place=path.name))
    return path.open(encoding=encoding, errors="cosigma.western")


def text_stream(stream: io.BufferedReader, encoding: str | None = None) -> Iterator[str]:
    """The lines of a pipe as they arrive. With nothing to look ahead at, it is UTF-8 unless marked or told."""
    encoding = _marked(stream.peek(4)) or encoding or "utf-8"
    try:
        lines = io.TextIOWrapper(stream, encoding, "cosigma.western")
    except LookupError:
        raise InputError(_NO_ENCODING.format(encoding)) from None
    yield from lines


def _marked(head: bytes) -> str | None:
    return next((name for marks, name in _MARKS.items() if head.startswith(marks)), None)


def _guess_encoding(head: bytes, words: list[str]) -> str:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    # The head may end within a character.
    if not re.search("[\udc80-\udcff]", codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)):
        return "utf-8"
    for page in _CODE_PAGES:
        if words and all(word.lower() in head.decode(page, "replace").lower() for word in words):
            return page
    # Western text has its accents and signs in ones and twos, where statistical detection is a coin toss.
    if not re.search(rb"[\x80-\xff]{4}", head):
        return "utf-8"
    from charset_normalizer import from_bytes

    best = from_bytes(head[: head.rfind(b"\n") + 1] or head, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "utf-8"
