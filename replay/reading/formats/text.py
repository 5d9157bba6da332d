"""From bytes in any encoding, with any line ends, to blocks of whole lines that end in a line feed."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain, pairwise
from typing import IO

import numpy as np

from replay.reading.sources import pieces_of
from streamfilter.errors import InputError

BLOCK_BYTES = 8 << 20
MAX_LINE_BYTES = 1 << 20
# A quoted cell may run over this many lines.
MAX_CELL_LINES = 20
# UTF-32's marks come first because one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNMARKED = {rb"([^\0]\0){4}": "utf-16-le", rb"(\0[^\0]){4}": "utf-16-be"}


class Lines:
    """Whole lines of UTF-8, and the number of the first."""

    def __init__(self, data: bytes, first: int) -> None:
        self.data = data
        self.first = first
        self.count = count_byte(data, "\n")

    @cached_property
    def each(self) -> list[bytes]:
        return self.data.split(b"\n")[:-1]

    def text(self, line: int) -> str:
        return self.each[line - self.first].decode(errors="replace")

    def cut(self, count: int) -> tuple[Lines, Lines]:
        """Return the first `count` lines and the rest."""
        rest = self.data.split(b"\n", count)[-1]
        head = Lines(self.data[: len(self.data) - len(rest)], self.first)
        return head, Lines(rest, self.first + head.count)


def count_byte(data: bytes, character: str) -> int:
    # Several times quicker than `bytes.count`.
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def text_pieces(stream: IO[bytes], head: bytes, encoding: str | None) -> Iterator[bytes]:
    """Yield the stream as UTF-8 with line feeds. Bytes that should be UTF-8 and are not pass unchanged."""
    pieces = pieces_of(stream, BLOCK_BYTES)
    encoding = _encoding_of(head) or encoding or "utf-8"
    if _codec(encoding).name not in ("utf-8", "utf-8-sig"):
        pieces = _transcoded(pieces, encoding)
    return _with_line_feeds(pieces)


def read_lines(pieces: Iterator[bytes], first: int = 1) -> Iterator[Lines]:
    """Gather text into blocks of whole lines."""
    rest = b""
    for piece, following in pairwise(chain(filter(None, pieces), [b""])):
        data = rest + piece
        _refuse_long_lines(data, first)
        if not following:
            # Some Windows programs end a file with Ctrl-Z.
            data = data.rstrip(b"\x1a\n") + b"\n"
        end = _end_of_rows(data) if following else len(data)
        rest = data[end:]
        if end:
            lines = Lines(_without_marks(data[:end]), first)
            first += lines.count
            yield lines


def as_utf8(lines: Lines, note: Callable[[str], None]) -> Lines:
    """Take each byte that is not UTF-8 for Windows-1252."""
    if lines.data.isascii():
        return lines
    text = lines.data.decode(errors="surrogateescape")
    mended, count = re.subn("[\udc80-\udcff]+", lambda stray: _from_windows(stray[0]), text)
    if count:
        note("some text is not UTF-8 and was read as Windows-1252; --encoding names another code page")
    return Lines(mended.encode(), lines.first)


def _from_windows(escaped: str) -> str:
    return escaped.encode(errors="surrogateescape").decode("cp1252", "replace")


def _encoding_of(head: bytes) -> str | None:
    marked = (name for mark, name in _MARKS.items() if head.startswith(mark))
    unmarked = (name for pattern, name in _UNMARKED.items() if re.match(pattern, head))
    return next(marked, None) or next(unmarked, None)


def _codec(encoding: str) -> codecs.CodecInfo:
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"--encoding {encoding} is unknown; use a name such as cp1252 or utf-16") from None
    return codecs.lookup(encoding)


def _transcoded(pieces: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    try:
        yield from (text.encode() for text in codecs.iterdecode(pieces, encoding))
    except UnicodeError:
        raise InputError(f"the text is not valid {encoding}; name its encoding with --encoding") from None


def _with_line_feeds(pieces: Iterator[bytes]) -> Iterator[bytes]:
    held = b""
    for piece in pieces:
        piece, held = held + piece, b""
        if b"\r" in piece:
            # A return at the end may be the first half of a Windows line end.
            piece, held = (piece[:-1], b"\r") if piece.endswith(b"\r") else (piece, b"")
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield piece


def _without_marks(data: bytes) -> bytes:
    # Files that were joined end to end have a byte-order mark at the start of each.
    if b"\xef" not in data:
        return data
    return data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")


def _refuse_long_lines(data: bytes, first: int) -> None:
    start = 0
    while len(data) - start > MAX_LINE_BYTES:
        end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            line = first + data.count(b"\n", 0, start)
            raise InputError(f"line {line} is longer than the limit of {MAX_LINE_BYTES >> 20} MiB")
        start = end + 1


def _end_of_rows(data: bytes) -> int:
    """Return the end of the last whole line, or of an earlier one if that is inside a quoted cell."""
    end = earlier = data.rfind(b"\n") + 1
    if b'"' not in data:
        return end
    quotes = count_byte(data, '"') - data.count(b'"', end)
    for _ in range(MAX_CELL_LINES):
        if quotes % 2 == 0:
            return earlier
        start = data.rfind(b"\n", 0, max(earlier - 1, 0)) + 1
        quotes, earlier = quotes - data.count(b'"', start, earlier), start
    return end
