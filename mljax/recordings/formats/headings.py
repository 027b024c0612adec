"""Column names and units, from the lines above a text file's data."""

import re

from mljax.recordings import units
from mljax.recordings.formats.dialect import COMMENT, Dialect

_LINES_SEARCHED = 20


def _cells(line: str, dialect: Dialect, width: int) -> list[str]:
    line = COMMENT.sub("", line, count=1) if COMMENT.match(line) else line
    cells = dialect.split(line)
    if '"' not in line and (dialect.delimiter == " " or len(cells) == 1 < width):
        # A heading may hold a space itself, most often before its unit.
        cells = re.split(r"\s{2,}|\t", line.strip())
        if len(cells) != width:
            cells = re.split(r"\s+(?![\s(\[])", line.strip())
    cells = [cell.strip() for cell in cells]
    while len(cells) > width and not cells[-1]:
        cells.pop()
    return cells


def _is_row_of_units(cells: list[str]) -> bool:
    known = [cell for cell in cells if units.is_known(cell)]
    return (
        bool(known)
        and all(len(cell) <= 4 or cell in known for cell in cells)
        and not {"t", "time"} & set(map(str.lower, cells))
    )


def _of_labchart(lines: list[str], width: int) -> list[tuple[str, str]] | None:
    """Each line is a setting with a value for each channel. Without a UnitName, the Range has the unit."""
    settings = {key.strip(): cells for key, *cells in (line.split("\t") for line in lines)}
    if not (names := [name.strip() for name in settings.get("ChannelTitle=", ())]):
        return None
    stated, ranges = (settings.get(key, []) + [""] * len(names) for key in ("UnitName=", "Range="))
    own = (unit.strip("* ") or span.rpartition(" ")[2] for unit, span in zip(stated, ranges, strict=False))
    channels = [(name, unit) for name, unit in zip(names, own, strict=False) if name]
    return [("time", "s")] * (width > len(channels)) + channels


def _stacked(rows: list[list[str]], width: int) -> list[tuple[str, str]] | None:
    """A line for each column, with its unit."""
    alone = (cells[0].strip() for cells in rows if len(cells) == 1)
    headings = (("", text) if units.is_known(text) else units.split_heading(text) for text in alone)
    found = [heading for heading in headings if units.is_known(heading[1])]
    return found if len(found) == width > 1 else None


def find_headings(lines: list[str], dialect: Dialect, width: int) -> list[tuple[str, str]] | None:
    """Each column's name and unit, or None if no line fits. Units may have a line of their own."""
    if labchart := _of_labchart(lines[-_LINES_SEARCHED:], width):
        return labchart
    rows = [
        cells
        for line in lines[-_LINES_SEARCHED:]
        if "".join(cells := _cells(line, dialect, width)).strip("-")
    ]
    fitting = [cells for cells in rows if len(cells) == width]
    if not fitting and (stacked := _stacked(rows, width)):
        return stacked
    if not fitting and width > 2:
        # R leaves the column of row names without a heading.
        fitting = [["", *cells] for cells in rows[-1:] if len(cells) == width - 1]
    if not fitting:
        return None
    last = [cell.strip("()[] ") for cell in fitting[-1]]
    if len(fitting) > 1 and _is_row_of_units(last):
        named = map(units.split_heading, fitting[-2])
        return [(name, own or below.strip("-")) for (name, own), below in zip(named, last, strict=True)]
    return [units.split_heading(cell) for cell in fitting[-1]]
