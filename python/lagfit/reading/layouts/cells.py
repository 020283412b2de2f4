"""Turn a user's text file into rows of text cells, whatever its encoding and separator."""

import codecs
import csv
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from lagfit.errors import InputError
from lagfit.reading.numbers import is_datum, is_missing

T = TypeVar("T")
MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 30_000_000
WHITESPACE = " "
COMMENT = re.compile(r"(?!\t+#\t)\s*(#(?!N/A|DIV/0|VALUE|NUM|REF|ID\b[,\t ])|%|//)")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass
class Cells:
    """The rows that hold anything, with their line numbers, and the comments apart from them."""

    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)
    separator: str = ""  # none for a spreadsheet
    notes: list[str] = field(default_factory=list)
    sheet: str = ""  # its name, if a workbook has several

    def between(self, start: int, end: int) -> "Cells":
        return replace(self, rows=self.rows[start:end], lines=self.lines[start:end])


def read_bytes(path: Path, limit: int) -> bytes:
    """A user's file, refused at once if it is larger than `limit`."""
    try:
        with path.open("rb") as stream:
            content = b"" if path.stat().st_size > limit else stream.read(limit + 1)
        too_large = max(len(content), path.stat().st_size) > limit
    except FileNotFoundError:
        raise InputError(f"there is no file {path}; check the path") from None
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); give a readable file") from None
    if too_large:
        raise InputError(f"{path} is over the limit of {limit / 1e6:g} MB; give a smaller file")
    return content


def text_cells(path: Path, content: bytes) -> Cells:
    text, note = decode(content)
    text = text.rstrip("\0\x1a")  # padding, as loggers and DOS leave it
    if len(re.findall(r"[\0-\x08]", text[:1000])) > 5 or content.startswith(
        (b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")
    ):
        raise InputError(f"{path} is not text, xlsx or ABF; save it as CSV or xlsx")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "\ufffd")
    check_size(path, text.count("\n"), sum(text.count(mark) for mark in ",;\t"))
    cells = Cells(notes=[note] if note else [])
    kept = []
    for number, line in _records(text):
        if line[:1].isdigit() or (line.strip() and not COMMENT.match(line)):
            kept.append((number, line))
        elif line.strip():
            cells.comments[number] = line.strip().lstrip("#%/ ")
    if kept and (declared := re.fullmatch(r'"?sep=(.)"?', kept[0][1], re.IGNORECASE)):
        cells.separator = declared[1]
        del kept[0]
    else:
        cells.separator = _separator([line[:2000] for _, line in spread_sample(kept)])
    for number, line in kept:
        row = split(line, cells.separator)
        if any(row) or len(row) == 1:  # a lone "" is a missing value
            cells.rows.append(row)
            cells.lines.append(number)
    return cells


def spread_sample(items: list[T]) -> list[T]:
    """The first, the last, and some from all along the way."""
    middle = items[200:-200]
    return items[:200] + middle[:: len(middle) // 200 + 1] + items[200:][-200:]


def decode(content: bytes) -> tuple[str, str]:
    """The text, and a note if its encoding had to be assumed."""
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    start = content.rstrip(b"\0")[:400]
    if not marked and start.count(0) > len(start) // 4:
        marked = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    try:
        return content.decode(marked[0] if marked else "utf-8-sig").replace("\ufeff", ""), ""
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so only labels can come out wrong.
        return content.decode("cp1252", "replace"), "not UTF-8, so names were read as Windows-1252"


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines, with those of a quoted cell that runs over several joined up."""
    lines, done = text.split("\n"), 0
    for i, line in enumerate(lines):
        if i < done:
            continue
        if line.count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', line):
            closing = [k for k in range(i + 1, min(i + 10, len(lines))) if '"' in lines[k]]
            if closing and re.match(r'([^"]|"")*"($|[,;\t|])', lines[closing[0]]):
                done = closing[0] + 1
                line = " ".join(lines[i:done])
        yield i + 1, line


def split(line: str, separator: str) -> list[str]:
    if separator == WHITESPACE:
        return _split_on_space(line)
    if '"' in line and len(line) < csv.field_size_limit():
        parts = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        parts = line.split(separator)
    return [part.strip() for part in parts]


def _split_on_space(line: str) -> list[str]:
    try:
        words = shlex.split(line) if '"' in line else line.split()
    except ValueError:
        words = line.split()
    if "(" not in line and "[" not in line and ":" not in line:
        return words
    cells = words[:1]
    for word in words[1:]:  # a unit belongs to its name, and a time of day to its date
        if word[:1] in ("(", "[") or (":" in word and re.fullmatch(r"\d+([-/.]\d+){2}", cells[-1])):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _separator(lines: list[str]) -> str:
    """The separator under which the lines most look like a table of numbers."""
    body = [line for line in lines if re.search(r"\d", line)]
    # Settings may outnumber the data, but they are mostly letters.
    figures = [
        line
        for line in body
        if 3 * len(re.findall(r"[A-Za-z]", line)) < len(re.findall(r"\d", line))
    ]
    body = figures if len(figures) >= 10 else body
    for separator in "\t;|":
        if 2 * sum(separator in line.strip(" ") for line in body) > len(body):
            aligned = separator == "\t" and len({line.count("\t") for line in body[-20:]}) > 1
            same_words = len({len(line.split()) for line in body[-20:]}) == 1
            return WHITESPACE if aligned and same_words else separator
    one_column = "\0"
    pairs = [re.fullmatch(r"\s*([-+\u2212]?\d+),\d+([eE][-+]?\d+)?\s*", line) for line in body]
    if 2 * sum(map(bool, pairs)) > len(body):  # "12,5": two whole numbers, or a decimal comma?
        first = next(i for i, line in enumerate(lines) if is_datum(line.strip()))
        repeats = Counter(pair[1] for pair in pairs if pair).most_common(1)[0][1] > 1
        return one_column if repeats and (first == 0 or "," not in lines[first - 1]) else ","

    sample = body[:: len(body) // 200 + 1]

    def readable(separator: str) -> int:
        cells = (cell for line in sample for cell in split(line, separator))
        return sum(is_datum(cell) and not cell.endswith(",") for cell in cells)

    def flawless(separator: str) -> int:
        rows = (split(line, separator) for line in sample)
        return sum(all(is_datum(cell) or is_missing(cell) for cell in row) for row in rows)

    return max([",", WHITESPACE], key=lambda mark: (flawless(mark), readable(mark)))


def check_size(path: Path, rows: int, cells: int) -> None:
    if rows > MAX_ROWS + 1 or cells > MAX_CELLS:
        raise InputError(
            f"{path} is over the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells; "
            "thin it or drop unused columns"
        )
