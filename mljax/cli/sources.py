"""From the files and folders named on the command line to recordings."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from mljax.cli import output
from mljax.cli.folder import is_own_table
from mljax.errors import InputError
from mljax.recordings import folders
from mljax.recordings.formats import SUFFIXES
from mljax.recordings.read_options import ReadOptions
from mljax.recordings.reading import Sweeps, Window, apply_window, pick_sweeps
from mljax.recordings.tables.cell_table import lists_cells
from mljax.recordings.trace import Trace


def _is_table(file: Path) -> bool:
    return is_own_table(file) or lists_cells(file)


def recordings_in(path: Path) -> list[Path]:
    """A file, or those at any depth of a folder, without tables of results or cells, and waves of current."""
    if not path.is_dir():
        return [path]
    visible = folders.visible_files(path, "**/*")
    files = [file for file in visible if file.suffix.lower() in SUFFIXES and not _is_table(file)]
    if not files:
        raise InputError(
            f"{path}: the folder holds no recording. Files must end in one of: {' '.join(sorted(SUFFIXES))}."
        )
    if others := sorted({file.suffix or file.name for file in set(visible) - set(files)}):
        output.remark(
            f"Note: {path}: passed over {len(visible) - len(files)} file(s) that are no recordings "
            f"({' '.join(others[:8])})."
        )
    return folders.without_currents(files)


def each_once(files: Iterable[Path], named: Iterable[Path], options: ReadOptions) -> list[Path]:
    """The file of the current is left out too, unless it is `named` itself."""
    unique: dict[Path, Path] = {}
    for file in files:
        unique.setdefault(file.resolve(), file)
    if options.current_file and (current := Path(options.current_file).resolve()) not in map(
        Path.resolve, named
    ):
        unique.pop(current, None)
    return list(unique.values())


def sweeps_in(
    paths: list[Path], options: ReadOptions, sweeps: Sweeps, window: Window
) -> Iterator[list[Trace]]:
    """Those of each recording."""
    files = each_once((file for path in paths for file in recordings_in(path)), paths, options)
    for source in folders.sources(files, options):
        yield [apply_window(trace, window) for trace in pick_sweeps(source.open(options), sweeps)]
