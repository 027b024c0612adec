"""Delimited text, as people, spreadsheets and Clampfit (ATF) save it."""

import math
import re
from collections import Counter
from itertools import pairwise, zip_longest
from pathlib import Path

import numpy as np

from mljax.errors import InputError
from mljax.recordings import units
from mljax.recordings.formats.columns import Column, add_columns
from mljax.recordings.formats.decoding import decode_lines
from mljax.recordings.formats.dialect import COMMENT, Dialect, count_numbers, sniff
from mljax.recordings.formats.headings import find_headings
from mljax.recordings.raw import RawChannel, RawFile

_BLANK = re.compile(r'[\s,;|"]*')
_RULE = re.compile(r"[\s|:+]*[-=]{3}[-=\s|:+]*")

_MOST_SETTINGS = 20
_PATCHMASTER_TITLE = re.compile(r'\s*"?(Series|Sweep)(_\d+){2,3}\b')

Row = list[float | None]


def _first_data_row(rows: list[Row]) -> int:
    """Rows above it are titles, settings and headings, some of which hold a number or two."""
    patterns = [tuple(value is None for value in row) for row in rows[:2000] if count_numbers(row)]
    if not patterns or (len(patterns) == 1 and any(patterns[0])):
        raise InputError(
            "found no rows of numbers. A text trace needs a column of voltages, one sample per line."
        )
    usual = Counter(patterns[len(patterns) // 2 :]).most_common(1)[0][0]

    def is_data(row: Row) -> bool:
        text_as_usual = all(kind or value is not None for value, kind in zip(row, usual, strict=False))
        return count_numbers(row) > 0 and text_as_usual and len(row) >= len(usual) - usual[::-1].count(True)

    first = next(i for i, row in enumerate(rows) if is_data(row))
    # So many rows of this width that hold numbers are samples, whatever is wrong with them.
    alike = [len(row) == len(rows[first]) > 1 and row[0] is not None for row in rows[:first]]
    if len(alike) >= _MOST_SETTINGS and all(alike[-_MOST_SETTINGS:]):
        return first - [*alike[::-1], False].index(False)
    # A damaged first row has samples beside its text; a heading at most numbers its sweeps.
    above = rows[max(first - 2, 0) : first]
    if above and len(above[-1]) == len(rows[first]) and not count_numbers(above[0] if len(above) > 1 else []):
        first -= any(x is not None and x < 0 for x in above[-1])
    # pandas heads unnamed columns 0, 1, 2, ...
    counted = [value for value in rows[first] if value is not None and not math.isnan(value)]
    return first + (len(counted) > 1 and counted == list(range(len(counted))) and len(rows) > first + 1)


def _is_label_column(rows: list[Row], k: int, example: str, dialect: Dialect) -> bool:
    """Text throughout. Numbers with a unit in each cell are data gone wrong, and must not be passed over."""
    cells = [row[k] for row in rows if len(row) > k]
    if cells.count(None) <= 20 * count_numbers(cells):
        return False
    cell = "".join(dialect.split(example)[k : k + 1])
    return not units.is_known(cell.strip().lstrip("+-0123456789.,"))


def _table(rows: list[Row], lines: list[tuple[int, str]], dialect: Dialect, notes: list[str]) -> np.ndarray:
    """Text is allowed in a column of labels and in a footer, and is an error elsewhere."""
    width = Counter(len(row) for row in rows[:5]).most_common(1)[0][0]
    if all(len(row) == width and None not in row for row in rows):
        return np.array(rows, float)
    labels = {k for k in range(width) if _is_label_column(rows, k, lines[0][1], dialect)}
    worded = [any(value is None and k not in labels for k, value in enumerate(row[:width])) for row in rows]
    end = len(rows)
    while end > 1 and (not count_numbers(rows[end - 1]) or (worded[end - 1] and rows[end - 1][0] is None)):
        if None not in rows[end - 1]:
            break
        end -= 1
    if end < len(rows):
        notes.append(f"Left out the text after the data, from line {lines[end][0]} on.")
    table = np.full((end, width), np.nan)
    for i, (row, (number, line)) in enumerate(zip(rows[:end], lines, strict=False)):
        if worded[i]:
            cell = next(c for k, c in enumerate(dialect.split(line)) if row[k] is None and k not in labels)
            raise InputError(
                f"line {number}: {cell.strip()[:40]!r} is not a number. Correct that line; "
                "units belong in the header."
            )
        if count_numbers(row[width:]):
            raise InputError(
                f"line {number} has {len(row)} values where others have {width}. Correct or remove it."
            )
        table[i, : len(row)] = np.array(row[:width], float)
    return table


def _refuse_if_cut_off(rows: list[Row], last: tuple[int, str]) -> None:
    """A last line with no line break, and fewer values than the one before."""
    short = len(rows[-1]) < len(rows[-2]) or count_numbers(rows[-1]) < count_numbers(rows[-2])
    if short and count_numbers(rows[-1][:1]):
        raise InputError(
            f"the file is truncated: line {last[0]} stops short. Copy it again, or remove that line."
        )


def _turned(lines: list[str], dialect: Dialect) -> list[str] | None:
    """A table with a sweep in each row, as one with a sweep in each column. None for any other."""
    rows = [dialect.split(line) for line in lines] if len(lines) < 2000 else [[]]
    if max(map(len, rows)) <= max(20, 4 * len(rows)):
        return None
    rows = [row for row in rows if len(row) > 20]
    # R leaves out the corner above its row names.
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1:
        rows[0].insert(0, "")
    firsts = [dialect.number(row[0]) for row in rows]
    counted = len(rows) > 1 and firsts in (list(range(len(rows))), list(range(1, len(rows) + 1)))
    if counted or any(first is None or math.isnan(first) for first in firsts):
        for row, first in zip(rows, firsts, strict=True):
            row[0] = row[0] if first is None or math.isnan(first) else f"sweep {row[0].strip()}"
    return ["\t".join(cells) for cells in zip_longest(*rows, fillvalue="")] + [""]


def _read_columns(lines: list[str], *, turned: bool = False) -> tuple[list[Column], bool, list[str]]:
    numbered = [
        (n, line)
        for n, line in enumerate(lines, 1)
        if not _BLANK.fullmatch(line) and not _RULE.fullmatch(line)
    ]
    content = [(n, line.partition(" # ")[0]) for n, line in numbered if not COMMENT.match(line)]
    if not content:
        raise InputError("the file is empty: it holds no samples. Check that it was saved in full.")
    dialect = sniff([line for _, line in content])
    if not turned and (upright := _turned([line for _, line in content], dialect)):
        return _read_columns(upright, turned=True)
    rows = [dialect.numbers(line) for _, line in content]
    first = _first_data_row(rows)
    above = [line for n, line in numbered if n < content[first][0]]
    # Joined or paged exports repeat their heading.
    kept = [i for i in range(first, len(rows)) if None not in rows[i] or content[i][1] not in above]
    rows, content = [rows[i] for i in kept], [content[i] for i in kept]
    if len(rows) > 1 and content[-1][0] == len(lines):
        _refuse_if_cut_off(rows, content[-1])
    notes: list[str] = []
    table = _table(rows, content, dialect, notes)
    width = table.shape[1]
    filled = width - int(np.argmax(np.isfinite(table).any(0)[::-1]))
    headings = find_headings(above, dialect, width) or find_headings(above, dialect, filled)
    named = headings is not None
    headings = (headings or []) + [("", "")] * table.shape[1]
    columns = [(*headings[k], table[:, k]) for k in range(table.shape[1]) if k < filled or headings[k][0]]
    return columns, named, notes


def _group_signals(raw: RawFile, lines: list[str]) -> RawFile:
    """An ATF file names the signal of each column; columns of one signal are its sweeps."""
    record = next((line for line in lines[:200] if line.startswith('"Signals=')), None)
    names = re.findall(r'"([^"]*)"', record)[1:] if record else []
    if len(names) != len(raw.channels) - 1:
        return raw
    grouped: dict[tuple[str, str], RawChannel] = {}
    for name, column in zip(names, raw.channels[1:], strict=True):
        grouped.setdefault((name, column.unit), RawChannel(name, column.unit, [])).sweeps += column.sweeps
    raw.channels, raw.columns_are_sweeps = list(grouped.values()), False
    return raw


def add_lines(raw: RawFile, lines: list[str], prefix: str = "") -> None:
    columns, named, notes = _read_columns(lines)
    add_columns(raw, columns, named=named, prefix=prefix)
    raw.notes += notes


def _patchmaster(lines: list[str], titles: list[int]) -> RawFile:
    """Its text export has a titled table for each sweep."""
    raw, channels = RawFile([], columns_are_sweeps=True), dict[tuple[str, str], RawChannel]()
    for title, stop in pairwise([*titles, len(lines)]):
        if not any(line.strip() for line in lines[title + 1 : stop]):
            continue
        raw.channels = []
        # Blank lines in front keep the lines' numbers for any message.
        add_lines(raw, [""] * (title + 1) + lines[title + 1 : stop] + [""] * (stop < len(lines)))
        for channel in (one for one in raw.channels if one.is_signal):
            channel.sweeps[0].name = re.split(r"[,;\t]", lines[title])[0].strip('" ')
            empty = RawChannel(channel.name, channel.unit, [])
            channels.setdefault((channel.name, channel.unit), empty).sweeps += channel.sweeps
    raw.channels, raw.columns_are_sweeps = list(channels.values()), False
    return raw


def read_text(path: Path) -> RawFile:
    lines = decode_lines(path.read_bytes())
    if any(map(_PATCHMASTER_TITLE.match, lines[:3])) and any(re.match(r'\s*"?Index', x) for x in lines[:20]):
        return _patchmaster(lines, [k for k, line in enumerate(lines) if _PATCHMASTER_TITLE.match(line)])
    raw, is_atf = RawFile([], columns_are_sweeps=True), bool(re.match(r"ATF\s", lines[0]))
    # An ATF file's second line counts its records and columns, and would pass for data.
    add_lines(raw, ["", "", *lines[2:]] if is_atf else lines)
    return _group_signals(raw, lines) if is_atf else raw
