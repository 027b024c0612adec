"""A table with a row for each file or folder, checked in full before any recording is opened."""

import contextlib
import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from mljax import limits
from mljax.errors import InputError
from mljax.recordings.formats.workbooks import WORKBOOK_SUFFIXES
from mljax.recordings.tables.entries import Entry, make_entry
from mljax.recordings.tables.grids import Grid, numbers_or_text, read_grid
from mljax.recordings.tables.paths import Finder

# The columns that mljax reads by itself, each with the headings that it may have.
_HEADINGS = {
    "file": (
        "file",
        "path",
        "folder",
        "filename",
        "file_name",
        "file_path",
        "filepath",
        "files",
        "recording",
    ),
    "cell": ("cell", "cell_id", "cell_name", "neuron"),
    "sweeps": ("sweeps", "sweep"),
    "steps": ("steps", "steps_pa"),
    "step_times": ("step_times", "step_times_ms"),
    "window": ("window", "window_ms"),
}
_NAMING = (*_HEADINGS["file"], *_HEADINGS["cell"])
_PARTS = ("sweeps", "steps", "step_times", "window")
_SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)
_FAULTS_SHOWN = 20


class CellTable(NamedTuple):
    entries: list[Entry]
    grid: Grid  # without the columns that went into the entries

    def groups(self) -> list[list[int]]:
        """The rows that are fitted as one: those that name the same cell, and agree in all other columns."""
        columns, places = self.grid.columns, defaultdict(list)
        for k in range(len(self.entries)):
            places[tuple(column[k] for column in columns.values()) if "cell" in columns else k].append(k)
        return list(places.values())


def together(faults: Sequence[str]) -> InputError:
    """One error for all, so that a table is corrected in one go."""
    more = len(faults) - _FAULTS_SHOWN
    return InputError(" ".join(faults[:_FAULTS_SHOWN]) + " There are more such faults." * (more > 0))


def _with_usual_headings(columns: dict[str, list[str]]) -> dict[str, list[str]]:
    """A column of folders beside one of files is the first part of their paths."""
    found = {usual: [key for key in keys if key in columns] for usual, keys in _HEADINGS.items()}
    if "folder" in columns and (files := [key for key in found["file"] if key not in ("folder", "path")]):
        parts = zip(columns["folder"], columns[files[0]], strict=True)
        columns, found["file"] = columns | {files[0]: ["/".join(filter(None, x)) for x in parts]}, files
    usual = {keys[0]: name for name, keys in found.items() if keys}
    return {usual.get(key, key): column for key, column in columns.items()}


def _overlap(first: Entry, second: Entry) -> bool:
    sweeps = not (first.sweeps and second.sweeps) or bool({*first.sweeps} & {*second.sweeps})
    (start, stop), (other_start, other_stop) = (one.window or (0, math.inf) for one in (first, second))
    return sweeps and start < other_stop and other_start < stop


def _repeated(entries: Sequence[Entry]) -> list[str]:
    by_file, faults = defaultdict(list), dict[int, str]()
    for entry in entries:
        by_file[entry.path.resolve()].append(entry)
    for first, second in (pair for same in by_file.values() for pair in combinations(same, 2)):
        if second.line not in faults and _overlap(first, second):
            faults[second.line] = (
                f"Line {second.line}: it repeats sweeps of {first.path.name!r} from line {first.line}, which "
                "would count twice. Remove one row, or give each its own sweeps."
            )
            if len(faults) > _FAULTS_SHOWN:
                break
    return list(faults.values())


def _table(path: Path, grid: Grid) -> CellTable:
    if not grid.lines:
        raise InputError("it has headings, but no rows. Add one for each recording.")
    if len(grid.lines) > limits.RECORDINGS:
        raise InputError(f"it exceeds the limit of {limits.RECORDINGS:,} rows. Split it.")
    columns, blank = _with_usual_headings(grid.columns), [""] * len(grid.lines)
    files, parts = columns.pop("file", None) or columns["cell"], [columns.pop(key, blank) for key in _PARTS]
    entries, faults, finder = list[Entry](), list[str](), Finder(path.parent)
    for line, file, *texts in zip(grid.lines, files, *parts, strict=True):
        try:
            entries.append(make_entry(line, finder.find(file), *texts))
        except InputError as error:
            faults.append(f"Line {line}: {error}")
        if len(faults) > _FAULTS_SHOWN:
            break
    if faults := faults + _repeated(entries):
        raise together(faults)
    return CellTable(entries, grid._replace(columns=columns))


def read_cell_table(path: Path) -> CellTable:
    """Without a column of files, each cell's file lies beside the table and has the cell's name."""
    try:
        if not (grid := read_grid(path, _NAMING)):
            raise InputError(
                "no column is headed 'file' or 'cell'. Give a table with a row for each recording, and "
                "headings such as: file, animal, genotype."
            )
        return _table(path, grid)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def lists_cells(path: Path) -> bool:
    """Is this such a table, and no recording? Then its rows have different names, and none is all numbers."""
    try:
        grid = read_grid(path, _NAMING, peek=True) if path.suffix.lower() in _SUFFIXES else None
    except InputError:
        return False
    if not grid:
        return False
    columns = _with_usual_headings(grid.columns)
    names = {name for name in columns.get("file") or columns["cell"] if any(map(str.isalpha, name))}
    has_samples = any(
        not re.search(r"[^\W\deE]", "".join(row)) for row in zip(*columns.values(), strict=True)
    )
    return 4 * len(names) >= len(grid.lines) and not has_samples


def describe_table(table: CellTable, path: Path) -> list[dict[str, object]]:
    """What `mljax info` prints. A column that has only numbers is given as numbers."""
    columns: dict[str, Sequence[object]] = dict(table.grid.columns)
    for key in columns.keys() - {"cell"}:
        with contextlib.suppress(InputError):
            values = numbers_or_text(table.grid, key)
            if all(isinstance(value, float) for value in values):
                columns[key] = [x if isinstance(x, float) and math.isfinite(x) else None for x in values]
    return [
        {"file": os.path.relpath(entry.path, path.parent)}
        | {key: column[k] for key, column in columns.items()}
        | {key: getattr(entry, key) for key in _PARTS}
        for k, entry in enumerate(table.entries)
    ]
