"""A sheet of a workbook as its author sees it, with its merged cells, its errors and its hidden rows."""

import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

_OPEN_XML = (".xlsx", ".xlsm")


class Sheet(NamedTuple):
    rows: list[list[object]]  # from the corner A1
    hidden: set[int]  # the numbers of those rows, from 1
    is_whole: bool  # false if its format does not show us those three


def as_seen(path: Path, name: str, values: Sequence[Sequence[object]]) -> Sheet:
    """`values` are the sheet's, where an error is blank and a merged range has a value only in its corner."""
    rows = [list(row) for row in values]
    if path.suffix.lower() not in _OPEN_XML:
        return Sheet(rows, set(), False)
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it drops
        sheet = openpyxl.load_workbook(path, data_only=True)[name]
    for cells in sheet.iter_rows(max_row=len(rows), max_col=len(rows[0])):
        for cell in (cell for cell in cells if cell.data_type == "e"):
            rows[cell.row - 1][cell.column - 1] = cell.value
    for merged in sheet.merged_cells.ranges:
        left, top, right, bottom = merged.bounds
        # One that only spreads along its row is a title, or a wide heading.
        lines = range(top - 1, min(bottom, len(rows))) if bottom > top else ()
        for row, column in product(lines, range(left - 1, min(right, len(rows[0])))):
            rows[row][column] = rows[top - 1][left - 1]
    return Sheet(rows, {number for number, row in sheet.row_dimensions.items() if row.hidden}, True)
