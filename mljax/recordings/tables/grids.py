"""From a CSV file or a workbook to rows of text under their headings."""

import csv
import datetime
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, NoReturn

from mljax import limits
from mljax.errors import InputError, listed
from mljax.recordings.formats.decoding import decode_lines, plain
from mljax.recordings.formats.dialect import Dialect, sniff
from mljax.recordings.formats.workbooks import WORKBOOK_SUFFIXES, visible_sheets
from mljax.recordings.tables.sheets import Sheet, as_seen

_DELIMITERS = "\t;|,"
_HEADING_LINES = 50
_END = "\x04"  # a line after the last, which only an open quote can swallow
_PEEKED_BYTES, _PEEKED_ROWS = 2**15, 1000

_UNSEEN = (
    "In this kind of workbook hidden rows count, and an error or the rest of a merged range reads as blank. "
    "If it has any of those, save it as .xlsx."
)

# Words for no value, which can name a group; and 2D3 or 1E4, which are names sooner than powers of ten.
_NO_NUMBER = re.compile(r"(?i:none|na|-+|.*[0-9]d[-+0-9].*)|[0-9]+E[0-9]+")


class Line(NamedTuple):
    number: int  # from 1, as an editor or a spreadsheet shows it
    cells: list[str]


class Grid(NamedTuple):
    lines: list[int]
    columns: dict[str, list[str]]  # by `key_of` their headings
    notes: list[str]
    warnings: list[str]
    hidden: Collection[int] = ()  # of the lines


def loosely(text: str) -> str:
    """What two spellings of one name have in common."""
    return unicodedata.normalize("NFKC", _text(text)).casefold()


def key_of(heading: str) -> str:
    """Headings match whatever their case, spaces and punctuation are."""
    return re.sub(r"[\W_]+", "_", loosely(heading)).strip("_")


def _text(cell: object) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    text = f"{cell:.15g}" if isinstance(cell, float) else " ".join(plain(str(cell)).split())
    text = unicodedata.normalize("NFC", text)
    # Both are ways to make a spreadsheet keep a cell as text.
    return re.sub(r'^="(.*)"$', r"\1", text.removeprefix("'"))


def _refuse_open_quote(number: int) -> NoReturn:
    raise InputError(
        f"line {number} opens a quotation mark that it does not close, so the rows after it would be lost. "
        "Close the quote, or remove it."
    )


def _split(lines: Sequence[str], delimiter: str) -> Iterator[Line]:
    """A quoted cell may go on over several lines, unless those look like rows."""
    ended = (f"{line}\n" for line in (*lines, _END))
    reader, number = csv.reader(ended, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            for place, cell in enumerate(cells):
                if any(x == _END or x.count(delimiter) >= max(place, 1) for x in cell.split("\n")[1:]):
                    _refuse_open_quote(number)
            yield Line(number, list(map(_text, cells)))
            number = reader.line_num + 1
    except csv.Error:
        _refuse_open_quote(number)


def _heading(lines: Sequence[Line], wanted: Collection[str]) -> Line | None:
    """The fullest of the first lines that have a wanted heading, since a title may hold the same word."""
    found = [line for line in lines[:_HEADING_LINES] if any(key_of(cell) in wanted for cell in line.cells)]
    return max(found, key=lambda line: sum(map(bool, line.cells)), default=None)


def _of_text(data: bytes, wanted: Collection[str], *, peek: bool) -> list[Line]:
    """A `peek` takes no quotation mark seriously."""
    lines = decode_lines(data)
    loose = [Line(k, re.split(f"[{_DELIMITERS}]", line)) for k, line in enumerate(lines[:_HEADING_LINES])]
    if not (heading := _heading(loose, wanted)):
        return []
    if peek:
        lines = [line.replace('"', "") for line in lines]
    return list(_split(lines, sniff([lines[heading.number]], _DELIMITERS).delimiter))


def _lines(rows: Sequence[Sequence[object]]) -> list[Line]:
    return [Line(number, list(map(_text, row))) for number, row in enumerate(rows, 1)]


def _sheet_of(path: Path, wanted: Collection[str]) -> tuple[Sheet, list[str]]:
    """Also a note on the other sheets."""
    try:
        sheets = visible_sheets(path, from_corner=True)[0]
        tables = [name for name, rows in sheets.items() if _heading(_lines(rows[:_HEADING_LINES]), wanted)]
        sheet = as_seen(path, tables[0], sheets[tables[0]]) if tables else Sheet([], set(), True)
    except InputError:
        raise
    except Exception:  # a damaged file can make another library raise anything
        raise InputError("cannot read it as a workbook. Save it again, or as CSV.") from None
    if len(tables) > 1:
        raise InputError(
            f"the sheets {listed(tables)} all list cells. Put the cells on one sheet, and hide the others."
        )
    others = [name for name in sheets if name not in tables]
    return sheet, [f"Left out the sheet(s) {listed(others)}."] * bool(others)


def _is_entry(line: Line, heading: Line) -> bool:
    keys = [[key_of(cell) for cell in one.cells if cell] for one in (line, heading)]
    return any(line.cells) and keys[0] != keys[1] and not line.cells[0].startswith("```")


def _is_remark(line: Line, heading: Line) -> bool:
    """A comment, or a line of units: right under the headings, without a digit, and with no file."""
    text = " ".join(line.cells).strip()
    are_units = bool(re.fullmatch(r"|-|[(\[].*[)\]]", line.cells[0])) and not re.search(r"\d", text)
    return text.startswith("# ") or (line.number == heading.number + 1 and are_units)


def _under(heading: Line, rows: Sequence[Line]) -> dict[str, list[str]]:
    keys = list(map(key_of, heading.cells))
    if twice := [key for k, key in enumerate(keys) if key and key in keys[:k]]:
        raise InputError(f"two columns are headed {twice[0]!r}. Rename one of them.")
    if long := [row.number for row in rows if any(row.cells[len(keys) :])]:
        raise InputError(
            f"line {long[0]} has more values than there are headings. Put a list such as 3,4,5 in quotation "
            "marks, or add the heading."
        )
    return {
        key: [row.cells[k] if k < len(row.cells) else "" for row in rows] for k, key in enumerate(keys) if key
    }


def read_grid(path: Path, wanted: Collection[str], *, peek: bool = False) -> Grid | None:
    """None unless an early line has a heading that is `wanted`. A `peek` is at those lines, and forgives."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.TABLE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot open it: {error.strerror or error}. Check the path.") from None
    if len(data) > limits.TABLE_BYTES:
        raise InputError(f"it exceeds the limit of {limits.TABLE_BYTES:,} bytes for a table. Split it.")
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        sheet, notes = _sheet_of(path, wanted)
        lines, hidden, warnings = _lines(sheet.rows), sheet.hidden, [_UNSEEN] * (not sheet.is_whole)
    else:
        lines = _of_text(data[: _PEEKED_BYTES if peek else None], wanted, peek=peek)
        hidden, notes, warnings = set(), [], []
    if not (heading := _heading(lines, wanted)):
        return None
    rows = [line for line in lines if line.number > heading.number and _is_entry(line, heading)]
    remarks = [row for row in rows if _is_remark(row, heading)]
    notes += [f"Left out line {row.number}, as a comment or a line of units." for row in remarks]
    rows = [row for row in rows if row not in remarks]
    if peek:
        rows = [Line(row.number, row.cells[: len(heading.cells)]) for row in rows[:_PEEKED_ROWS]]
    return Grid([row.number for row in rows], _under(heading, rows), notes, warnings, hidden)


def numbers_or_text(grid: Grid, key: str) -> list[object]:
    """A column with numbers wherever it has them, in the decimal mark that the whole table uses."""
    marks = [Dialect(";", mark) for mark in ".,"]
    everything = {text for column in grid.columns.values() for text in column}
    telling = [
        sum(a.number(x) is not None and b.number(x) is None for x in everything)
        for a, b in (marks, marks[::-1])
    ]
    values = list[object]()
    for line, text in zip(grid.lines, grid.columns[key], strict=True):
        point, comma = (mark.number(text) for mark in marks)
        if point is None or comma is None:
            value = comma if point is None else point
        elif abs(point - comma) > 0 and "," in text and not any(telling):
            raise InputError(
                f"line {line}: {text!r} could be {point:g} or {comma:g}. Write it without the comma."
            )
        else:
            value = comma if telling[1] > telling[0] else point
        values.append(text if value is None or _NO_NUMBER.fullmatch(text) else value)
    return values
