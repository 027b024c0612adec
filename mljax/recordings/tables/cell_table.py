"""A table with a row for each file or folder, checked in full before any recording is opened."""

import contextlib
import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from mljax import limits
from mljax.errors import InputError, listed
from mljax.recordings.formats.workbooks import WORKBOOK_SUFFIXES
from mljax.recordings.tables import known_columns
from mljax.recordings.tables.entries import Entry, make_entry
from mljax.recordings.tables.grids import Grid, numbers_or_text, read_grid
from mljax.recordings.tables.known_columns import NAMING, PARTS, with_usual_headings
from mljax.recordings.tables.paths import Finder

_SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)
_FAULTS_SHOWN = 20


class CellTable(NamedTuple):
    entries: list[Entry]
    grid: Grid  # without the columns that went into the entries, and the rows that are left out
    shared: set[Path]  # the files that several rows name, if only rows that are left out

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


def _without_unwanted(grid: Grid) -> Grid:
    """Rows that are hidden, or that a column `include` or `exclude` turns down."""
    columns, lines = dict(grid.columns), grid.lines
    shown = [k for k, line in enumerate(lines) if line not in grid.hidden]
    kept, notes, warnings = set(shown), list(grid.notes), list(grid.warnings)
    if hidden := [str(line) for line in lines if line in grid.hidden]:
        warnings.append(f"Left out the hidden row(s) {listed(hidden, 8)}. Unhide any that should count.")
    for key in [key for key in ("include", "exclude") if key in columns]:
        column = columns.pop(key)
        ticks = known_columns.ticked(key, [column[k] for k in shown], [lines[k] for k in shown])
        if unwanted := [k for k, tick in zip(shown, ticks, strict=True) if tick == (key == "exclude")]:
            kept -= set(unwanted)
            notes.append(
                f"Left out line(s) {listed([str(lines[k]) for k in unwanted], 8)}, by the column {key!r}."
            )
    if not kept:
        raise InputError(f"no row is left. {' '.join(warnings + notes)}")
    columns = {key: [column[k] for k in sorted(kept)] for key, column in columns.items()}
    return Grid([lines[k] for k in sorted(kept)], columns, notes, warnings)


def _shared(files: Sequence[str], finder: Finder) -> set[Path]:
    uses = Counter[Path]()
    for file in files:
        with contextlib.suppress(InputError):  # a row that is left out may name what is gone
            uses[finder.find(file).resolve()] += 1
    return {path for path, count in uses.items() if count > 1}


def _table(path: Path, whole: Grid) -> CellTable:
    if not whole.lines:
        raise InputError("it has headings, but no rows. Add one for each recording.")
    if len(whole.lines) > limits.RECORDINGS:
        raise InputError(f"it exceeds the limit of {limits.RECORDINGS:,} rows. Split it.")
    whole = whole._replace(columns=with_usual_headings(whole.columns))
    grid = _without_unwanted(whole)
    columns, blank = dict(grid.columns), [""] * len(grid.lines)
    files, parts = columns.pop("file", None) or columns["cell"], [columns.pop(key, blank) for key in PARTS]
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
    grid = grid._replace(columns=columns, warnings=grid.warnings + known_columns.passed_over(columns))
    return CellTable(entries, grid, _shared(whole.columns.get("file") or whole.columns["cell"], finder))


def read_cell_table(path: Path) -> CellTable:
    """Without a column of files, each cell's file lies beside the table and has the cell's name."""
    try:
        if not (grid := read_grid(path, NAMING)):
            raise InputError(
                "no column is headed 'file' or 'cell'. Give a table with a row for each recording, and "
                "headings such as: file, animal, genotype."
            )
        return _table(path, grid)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def lists_cells(path: Path) -> bool:
    """Is this such a table, and no recording? Then it names files that exist; or else its rows have different
    names, and none is all numbers.
    """
    try:
        grid = read_grid(path, NAMING, peek=True) if path.suffix.lower() in _SUFFIXES else None
    except InputError:
        return False
    if not grid:
        return False
    columns, finder = with_usual_headings(grid.columns), Finder(path.parent)
    files = columns.get("file") or columns["cell"]
    with contextlib.suppress(InputError):
        if 4 * len(set(files)) >= len(files) > 0 and all(finder.find(name) != path for name in files[:3]):
            return True
    names = {name for name in files if any(map(str.isalpha, name)) or name.count(".") > 1}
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
            values = [math.nan if value == "NA" else value for value in values]
            if all(isinstance(value, float) for value in values):
                columns[key] = [x if isinstance(x, float) and math.isfinite(x) else None for x in values]
    return [
        {"file": os.path.relpath(entry.path, path.parent)}
        | {key: column[k] for key, column in columns.items()}
        | {key: getattr(entry, key) for key in PARTS}
        for k, entry in enumerate(table.entries)
    ]
