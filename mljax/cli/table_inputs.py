"""From the table named on the command line to an experiment's design, and each cell's sweeps."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from mljax import checks
from mljax.api.populations import cell_sweeps
from mljax.errors import InputError, OptionError
from mljax.populations.grouping import CELL, Grouping, distinct_names, make_grouping
from mljax.recordings.read_options import ReadOptions
from mljax.recordings.reading import Window
from mljax.recordings.tables.cell_table import CellTable, read_cell_table, together
from mljax.recordings.tables.entries import read_entry
from mljax.recordings.tables.grids import key_of, numbers_or_text
from mljax.workflows.problems import CellSweeps

_log = logging.getLogger("mljax")


class Listed(NamedTuple):
    table: CellTable
    names: list[str]
    grouping: Grouping


def _columns(table: CellTable, by: Sequence[str], within: Sequence[str]) -> dict[str, Sequence[object]]:
    """Under the caller's spelling of their headings. Only a column of `by` can hold numbers."""
    columns: dict[str, Sequence[object]] = dict(table.grid.columns)
    for name in (*by, *within):
        key = checks.known_name(key_of(name), table.grid.columns, "column")
        values = numbers_or_text(table.grid, key) if name in by else table.grid.columns[key]
        if key != CELL:
            columns.pop(key, None)
            columns[name] = values
    return columns


def read_design(path: Path, by: list[str], within: list[str], reference: Mapping[str, object]) -> Listed:
    table = read_cell_table(path)
    firsts = [group[0] for group in table.groups()]
    if len(firsts) < 2:
        raise InputError(f"{path} lists one cell, and a population needs several. Use `mljax fit` for it.")
    try:
        columns = {name: [x[k] for k in firsts] for name, x in _columns(table, by, within).items()}
        files = [table.entries[k].path for k in firsts]
        names = [str(x) for x in columns.get(CELL, [x.stem if x.is_file() else x.name for x in files])]
        rows = [f"{name} on line {table.entries[k].line}" for name, k in zip(names, firsts, strict=True)]
        grouping = make_grouping(columns, by, within, reference, rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    pooled = ["Rows that name the same cell and agree in all other columns are fitted as one."]
    notes = [*table.grid.notes, *pooled * (len(firsts) < len(table.entries)), *grouping.notes]
    return Listed(table, distinct_names(names, grouping), grouping._replace(notes=notes))


def read_cells(
    listed: Listed, options: ReadOptions, window: Window, hold_out: bool
) -> tuple[list[CellSweeps], list[str]]:
    """Also a warning for each sweep that is left out. All files are tried before any is refused."""
    _log.info("Reading the recordings")
    entries, cells, warnings, faults = listed.table.entries, [], [], []
    uses = Counter(entry.path.resolve() for entry in entries)
    for name, group in zip(listed.names, listed.table.groups(), strict=True):
        traces = []
        try:
            for entry in (entries[k] for k in group):
                traces += read_entry(entry, options, window, shares_file=uses[entry.path.resolve()] > 1)
            sweeps, left_out = cell_sweeps(name, traces, None, hold_out)
            cells.append(sweeps)
            warnings += left_out
        except (InputError, OptionError) as error:
            faults.append(f"Line {entry.line}: {error}")
    if faults:
        raise together(faults)
    return cells, warnings
