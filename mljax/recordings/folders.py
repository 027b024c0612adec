"""Folders of recordings, and files that each hold some of one cell's sweeps."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mljax.errors import InputError, listed
from mljax.files import natural_order
from mljax.recordings.channels import NoVoltageError
from mljax.recordings.formats import SUFFIXES
from mljax.recordings.formats.igor import current_file
from mljax.recordings.opening import Recording, open_file, with_steps
from mljax.recordings.read_options import FilePath, ReadOptions
from mljax.recordings.trace import noted


def visible_files(folder: Path, pattern: str) -> list[Path]:
    """In natural order, without hidden files and a spreadsheet's lock files."""
    return [
        file
        for file in sorted(folder.glob(pattern), key=lambda file: natural_order(str(file)))
        if not file.is_dir()
        and not any(part.startswith((".", "~$")) for part in file.relative_to(folder).parts)
    ]


def without_currents(files: Sequence[Path]) -> list[Path]:
    """Leave out the Igor waves that hold another's current."""
    waves = (current_file(file) for file in files if file.suffix.lower() in (".ibw", ".bwav"))
    currents = {found[0] for found in waves if found}
    return [file for file in files if file not in currents]


def _joined(recordings: Sequence[Recording], notes: Sequence[str]) -> Recording:
    sources = [Path(one.sweeps[0].source) for one in recordings]
    folder = os.path.commonpath([os.path.abspath(path) for path in sources])
    folder = str(sources[0].parent) if len({path.parent for path in sources}) == 1 else folder
    stems = [os.path.relpath(path.with_suffix(""), folder) for path in sources]
    headings = [
        stem if len(one.sweeps) == 1 else f"{stem}: {heading}"
        for stem, one in zip(stems, recordings, strict=True)
        for heading in one.headings
    ]
    note = f"Took {len(recordings)} files as the sweeps of one cell, in the order of `mljax info`."
    traces = [trace for one in recordings for trace in one.sweeps]
    sweeps = [noted(replace(trace, source=folder, sweep=k), note, *notes) for k, trace in enumerate(traces)]
    return Recording(recordings[0].channels, recordings[0].recorded_channel, headings, sweeps)


class Source(NamedTuple):
    """What is opened as one recording: a file, or the files that each hold one sweep of a cell."""

    files: list[Path]
    passed_over: Sequence[Path] = ()

    @property
    def path(self) -> Path:
        return self.files[0] if len(self.files) == 1 else self.files[0].parent

    def open(self, options: ReadOptions) -> Recording:
        """A damaged file is refused, since the sweeps after it would get the wrong steps."""
        if len(self.files) == 1:
            return with_steps(open_file(self.files[0], options), options)
        recordings, others, refusal = [], list(self.passed_over), None
        for file in self.files:
            try:
                recordings.append(open_file(file, options))
            except NoVoltageError as error:
                others, refusal = [*others, file], error
        if refusal and not recordings:
            raise refusal
        note = f"Left out {listed([file.name for file in others], 4)}: no sweep of this cell."
        return with_steps(_joined(recordings, [note] if others else []), options)


def _holds_one_sweep(file: Path, options: ReadOptions) -> bool:
    """Also true of a file that cannot be read, which may have been one."""
    try:
        return len(open_file(file, options).sweeps) == 1
    except InputError:
        return True


def _as_one_cell(files: Sequence[Path], options: ReadOptions) -> Source | None:
    """A cell's sweeps share one format. A protocol or a table of results beside them has another."""
    suffixes = Counter(file.suffix.lower() for file in files).most_common(1)
    sweeps = [file for file in files if file.suffix.lower() == suffixes[0][0]]
    if len(sweeps) < 2 or not all(_holds_one_sweep(file, options) for file in sweeps):
        return None
    return Source(sweeps, [file for file in files if file not in sweeps])


def sources(files: Sequence[Path], options: ReadOptions) -> Iterator[Source]:
    """Where the steps call for several sweeps, a folder's files of one sweep each belong together."""
    by_folder = defaultdict(list)
    for file in files:
        by_folder[file.parent if options.spans_sweeps else file].append(file)
    for members in by_folder.values():
        cell = _as_one_cell(members, options)
        yield from [cell] if cell else (Source([file]) for file in members)


def open_recording(path: FilePath, options: ReadOptions) -> Recording:
    """A file, or a folder that has a file for each sweep of one cell."""
    if not os.path.isdir(path):
        return with_steps(open_file(path, options), options)
    files = [file for file in visible_files(Path(path), "*") if file.suffix.lower() in SUFFIXES]
    if not (cell := _as_one_cell(without_currents(files), options)):
        raise InputError(
            f"{path}: cannot open this folder as one cell, which needs a file for each sweep. "
            "Name one of its files."
        )
    return cell.open(options)
