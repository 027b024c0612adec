"""From the table named on the command line to an experiment's design, and each cell's sweeps."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from mljax import checks
from mljax.errors import InputError, OptionError
from mljax.jobs.fit.problems import CellSweeps
from mljax.jobs.population.design.grouping import Grouping, distinct_names, make_grouping
from mljax.jobs.population.design.nesting import CELL
from mljax.jobs.population.pooling import cell_sweeps, copies
from mljax.recordings.read_options import ReadOptions
from mljax.recordings.reading import Window
from mljax.recordings.tables.cell_table import CellTable, read_cell_table, together
from mljax.recordings.tables.entries import read_entry
from mljax.recordings.tables.grids import key_of, numbers_or_text
from mljax.recordings.trace import Trace

_log = logging.getLogger("mljax")


class Listed(NamedTuple):
    table: CellTable
    names: list[str]
    grouping: Grouping


def _columns(table: CellTable, named: Sequence[str], numeric: Sequence[str]) -> dict[str, Sequence[object]]:
    """Under the caller's spelling of their headings. Only those that are `numeric` can hold numbers."""
    columns: dict[str, Sequence[object]] = dict(table.grid.columns)
    for name in named:
        key = checks.known_name(key_of(name), table.grid.columns, "column")
        values = numbers_or_text(table.grid, key) if name in numeric else table.grid.columns[key]
        if key != CELL:
            columns.pop(key, None)
            columns[name] = values
    return columns


def read_design(
    path: Path, by: list[str], within: list[str], groups: list[str], reference: Mapping[str, object]
) -> Listed:
    table, spelled = read_cell_table(path), {key_of(name): name for name in by}
    within, groups = ([spelled.get(key_of(name), name) for name in names] for names in (within, groups))
    reference = {spelled.get(key_of(name), name): value for name, value in reference.items()}
    firsts = [group[0] for group in table.groups()]
    if len(firsts) < 2:
        raise InputError(f"{path} lists one cell, and a population needs several. Use `mljax fit` for it.")
    try:
        every = _columns(table, [*by, *within], [name for name in by if name not in groups])
        columns = {name: [column[k] for k in firsts] for name, column in every.items()}
        files = [table.entries[k].path for k in firsts]
        names = [str(x) for x in columns.get(CELL, [x.stem if x.is_file() else x.name for x in files])]
        rows = [f"{name} on line {table.entries[k].line}" for name, k in zip(names, firsts, strict=True)]
        grouping = make_grouping(columns, by, within, reference, rows, groups)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    pooled = ["Rows that name the same cell and agree in all other columns are fitted as one."]
    notes = [*table.grid.notes, *pooled * (len(firsts) < len(table.entries)), *grouping.notes]
    warnings = table.grid.warnings + grouping.warnings
    return Listed(table, distinct_names(names, grouping), grouping._replace(notes=notes, warnings=warnings))


def read_rows(table: CellTable, options: ReadOptions, window: Window) -> list[list[Trace]]:
    """The sweeps of each row. All files are tried before any is refused."""
    _log.info("Reading the recordings")
    rows, faults = [], []
    for entry in table.entries:
        try:
            rows.append(read_entry(entry, options, window, shares_file=entry.path.resolve() in table.shared))
        except (InputError, OptionError) as error:
            faults.append(f"Line {entry.line}: {error}")
    if faults:
        raise together(faults)
    return rows


def read_cells(
    listed: Listed, options: ReadOptions, window: Window, hold_out: bool
) -> tuple[list[CellSweeps], list[str]]:
    """Also the warnings about them, such as one for each sweep that is left out."""
    rows, cells, warnings, faults = read_rows(listed.table, options, window), [], [], []
    for name, group in zip(listed.names, listed.table.groups(), strict=True):
        try:
            sweeps, left_out = cell_sweeps(name, [trace for k in group for trace in rows[k]], None, hold_out)
            cells.append(sweeps)
            warnings += left_out
        except (InputError, OptionError) as error:
            faults.append(f"Line {listed.table.entries[group[-1]].line}: {error}")
    if faults:
        raise together(faults)
    return cells, warnings + copies(listed.names, cells)
