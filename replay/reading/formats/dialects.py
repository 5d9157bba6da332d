"""Finding the delimiter and the header of a text table from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from replay.reading.columns import names_known
from replay.reading.options import ReadOptions
from streamfilter.errors import InputError

SPACES = " "
MAX_COLUMNS = 2000
SNIFFED_LINES = 200
# In order of preference: a decimal comma makes a comma the weakest sign.
_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_NUMERIC = re.compile(r"[-+$]?[.,]?\d")
# A spreadsheet's #DIV/0! at the start of a row does not make it a comment.
_FILLER = re.compile(r"\s*+(#\s|#(?![A-Z/0]+[!?]|N/A|#+[,;\t])|//|END\||[-=+|,;\"\s]*$)")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header: list[str] | None
    width: int
    lines_above: int
    """Titles and the header."""
    omits_blanks: bool
    """Whether rows leave out their last cells when those are blank."""


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one row."""
    if delimiter == SPACES:
        line = re.sub("[\t\xa0]", " ", line).strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def is_filler(line: str) -> bool:
    """Whether this is a blank row, a rule, a comment or Daily TAQ's trailer."""
    return bool(_FILLER.match(line))


def find_dialect(lines: list[str], options: ReadOptions, note: Callable[[str], None]) -> Dialect:
    if sum("\0" in line for line in lines) > len(lines) / 4:
        raise InputError("this is not text, Parquet or DBN")
    candidates = [_fit(lines, delimiter, options) for delimiter in _candidates(lines, options)]
    dialect = max(candidates, key=lambda fit: fit[0])[1]
    if not 2 <= dialect.width <= MAX_COLUMNS:
        raise InputError(f"this is not a table of 2 to {MAX_COLUMNS} columns; if it is, pass its --delimiter")
    above = lines[: dialect.lines_above - bool(dialect.header)]
    if titles := [line for line in above if not is_filler(line)]:
        note(f"took {len(titles)} line(s) above the table for a title: {titles[0].strip()[:60]!r}")
    return dialect


def _candidates(lines: list[str], options: ReadOptions) -> tuple[str, ...]:
    if options.delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": SPACES}.get(options.delimiter, options.delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
            raise InputError('--delimiter takes one ASCII character, "tab" or "space"')
        return (delimiter,)
    declared = re.fullmatch(r'"?sep=([\t -!#-~])"?\s*', lines[0], re.IGNORECASE)
    return (declared[1],) if declared else _DELIMITERS


def _fit(lines: list[str], delimiter: str, options: ReadOptions) -> tuple[tuple[int, float], Dialect]:
    """Return the dialect that this delimiter implies, and a score of how well it fits."""
    rows = [split(line.lstrip("# ") if line.startswith("#") else line, delimiter) for line in lines]
    known = [names_known(row, options.columns) if _numbers(row) < 2 or _is_wide(row) else 0 for row in rows]
    best = max(known)
    start = known.index(best) + 1 if best >= 2 else _first_data_row(rows, lines)
    body = [row for row, line in zip(rows[start:], lines[start:], strict=True) if not is_filler(line)]
    widths = Counter(map(len, body))
    usual, count = widths.most_common(1)[0] if body else (0, 0)
    header = rows[start - 1] if best >= 2 else _unknown_header(rows[:start], usual)
    if header:
        header = _completed(header, body, usual)
    width = len(header) if header else usual
    short = sum(count for cells, count in widths.items() if cells < width)
    omits_blanks = header is not None and delimiter != SPACES and short >= max(3, len(body) / 20)
    score = (best if best >= 2 else 0, round(count / len(body), 1) if body and usual > 1 else 0)
    return score, Dialect(delimiter, header, width, start, omits_blanks)


def _numbers(row: list[str]) -> int:
    return sum(bool(_NUMERIC.match(cell)) for cell in row)


def _is_wide(row: list[str]) -> bool:
    """Whether the row is mostly words, as a header with a few names such as 24h_volume is."""
    return _numbers(row) < len(row) / 3


def _first_data_row(rows: list[list[str]], lines: list[str]) -> int:
    data = (at for at, row in enumerate(rows) if _numbers(row) >= 2 and not is_filler(lines[at]))
    return next(data, 0)


def _unknown_header(above: list[list[str]], width: int) -> list[str] | None:
    last = next((row for row in reversed(above) if any(row)), [])
    return last if len(last) == width and sum(map(bool, last)) >= width / 2 > 0 else None


def _completed(header: list[str], body: list[list[str]], usual: int) -> list[str]:
    """Name the cells that the rows have and the header lacks, where it is plain which they are."""
    rows = [row for row in body if len(row) == usual]
    if usual <= len(header):
        return header
    if not any(any(row[len(header) :]) for row in rows):
        return header + [""] * (usual - len(header))
    if usual == len(header) + 1:
        if [row[0] for row in rows[:3]] in (["1", "2", "3"], ["0", "1", "2"]):
            return ["", *header]  # R's row names
        for at, name in enumerate(header):
            if names_known([name], None) and all(re.match(r"\d\d?:\d\d", row[at + 1]) for row in rows):
                return [*header[:at], "date", "time", *header[at + 1 :]]
    return header
