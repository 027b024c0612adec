"""Tidy CSV tables: one row for each trace or replicate."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from mljax.presentation import large_arrays
from mljax.presentation.frames import Columns
from mljax.presentation.plain import plain


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r"))
    return f"'{cell}" if risky else cell


def to_csv(rows: Iterable[Mapping[str, object]], headings: Iterable[str] = ()) -> str:
    rows = list(map(plain, rows))
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(dict.fromkeys(chain(headings, *rows))))
    writer.writerow({key: _as_text(key) for key in writer.fieldnames})
    writer.writerows({key: _as_text(cell) for key, cell in row.items()} for row in rows)
    return buffer.getvalue()


def rows_of(table: Columns) -> Iterator[dict[str, object]]:
    return (dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True))


def table_csv(table: Columns) -> str:
    return to_csv(rows_of(table), table)


def csv_line(cells: Iterable[object]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="").writerow(map(_as_text, cells))
    return buffer.getvalue()


def columns_csv(columns: Columns, formats: Sequence[str], end: str = "\n") -> Iterator[str]:
    """The rows of a table of numbers, in pieces, without its heading."""
    line = ",".join(formats) + end
    for rows in large_arrays.blocks(len(next(iter(columns.values()))), len(columns)):
        table = np.column_stack([np.asarray(values[rows]) for values in columns.values()])
        yield (line * len(table)) % tuple(table.ravel().tolist())
