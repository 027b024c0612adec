"""Excel and OpenDocument workbooks, through calamine. Each sheet is read as the text that it shows."""

import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from mljax.errors import InputError
from mljax.limits import WORKBOOK_BYTES
from mljax.recordings.formats import text
from mljax.recordings.formats.decoding import plain
from mljax.recordings.raw import RawFile
from mljax.recordings.trace import MIN_SAMPLES

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def _line(row: Sequence[object]) -> str:
    cells = (f"{cell:.15g}" if isinstance(cell, float) else " ".join(str(cell).split()) for cell in row)
    return plain("\t".join(cells))


def visible_sheets(
    path: Path, *, from_corner: bool = False
) -> tuple[Mapping[str, Sequence[Sequence[object]]], list[str]]:
    """The rows of each sheet that shows, and the names of those that are hidden."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > WORKBOOK_BYTES:
                raise InputError(f"unpacked, it exceeds {WORKBOOK_BYTES:,} bytes. Save the sheet as CSV.")
    with CalamineWorkbook.from_path(path) as book:
        hidden = [one.name for one in book.sheets_metadata if one.visible != SheetVisibleEnum.Visible]
        shown = [name for name in book.sheet_names if name not in hidden]
        loaded = (book.get_sheet_by_name(name, load_merged_cells=False) for name in shown)
        sheets = {sheet.name: sheet.to_python(skip_empty_area=not from_corner) for sheet in loaded}
    return {name: rows for name, rows in sheets.items() if rows}, hidden


def read_workbook(path: Path) -> RawFile:
    """The sweeps of all sheets follow one another. A sheet too small for a trace is passed over."""
    sheets, hidden = visible_sheets(path)
    long = [name for name, rows in sheets.items() if max(len(rows), len(rows[0])) >= MIN_SAMPLES]
    long = long or sorted(sheets, key=lambda name: len(sheets[name]))[-1:]
    if not long:
        raise InputError("the workbook is empty. Check that it was saved in full, and unhide its sheets.")
    raw = RawFile([], columns_are_sweeps=True)
    for name in long:
        try:
            text.add_lines(raw, [*map(_line, sheets[name]), ""], prefix=f"{name}: " * (len(long) > 1))
        except InputError as error:
            raise InputError(f"sheet {name!r}: {error}") from None
    if small := [repr(name) for name in sheets if name not in long]:
        raw.notes.append(f"Left out the sheet(s) {', '.join(small)}, too small to hold a trace.")
    if hidden:
        raw.notes.append(f"Left out the hidden sheet(s) {', '.join(map(repr, hidden))}.")
    return raw
