"""From the files and folders named on the command line to fitting problems, and errors for the rest."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mljax.api.checks import as_trace
from mljax.cli import output
from mljax.cli.folder import is_own_table
from mljax.errors import InputError, OptionError
from mljax.files import natural_order
from mljax.recordings.formats import SUFFIXES
from mljax.recordings.formats.igor import current_file
from mljax.recordings.opening import open_recording
from mljax.recordings.reading import Sweeps, Window, apply_window, pick_sweeps
from mljax.recordings.trace import Trace, railed
from mljax.workflows.fit_job import prepare, prepare_held_out
from mljax.workflows.preparing import FitProblem, FitRequest


class Inputs:
    """Collects what can be fitted. One bad file or sweep never stops the others."""

    def __init__(self, request: FitRequest, how: dict[str, Any]) -> None:
        """`how` holds the options for opening a recording."""
        self.request, self.how = request, how
        self.problems: list[FitProblem] = []
        self.errors: list[dict[str, Any]] = []

    def _attempt(
        self, source: Path | str, sweep: int | None, action: Callable[..., Any], *arguments: Any
    ) -> Any:
        try:
            return action(*arguments)
        except InputError as error:
            message = str(error)
        except OptionError:
            raise
        except Exception as error:  # a fault of ours on one odd file must not cost the whole folder
            message = (
                f"{source}: mljax failed on this file ({error!r}). Please report it, or export it as CSV."
            )
        self.errors.append({"source": str(source), "sweep": sweep, "message": message})
        output.complain(message)
        return None

    def files(self, paths: list[Path]) -> Iterator[Path]:
        """Each file once, however often it is named."""
        seen = {Path(named).resolve() for named in [self.how["current_file"]] if named}
        seen -= {path.resolve() for path in paths}
        for path in paths:
            for file in (self._attempt(path, None, _recordings_in, path) or []) if path.is_dir() else [path]:
                if file.resolve() not in seen:
                    seen.add(file.resolve())
                    yield file

    def read(self, file: Path, sweeps: Sweeps, window: Window) -> list[Trace]:
        picked = (
            self._attempt(file, None, lambda: pick_sweeps(open_recording(file, **self.how), sweeps)) or []
        )
        cropped = (self._attempt(file, trace.sweep, apply_window, trace, window) for trace in picked)
        # A railed sweep is reported here, so that it does not spoil those that it would be pooled with.
        return [
            trace
            for trace in cropped
            if trace and (not railed(trace) or self._attempt(file, trace.sweep, as_trace, trace, None, None))
        ]

    def collect(self, paths: list[Path], sweeps: Sweeps, window: Window, pool: bool) -> None:
        traces = (trace for file in self.files(paths) for trace in self.read(file, sweeps, window))
        for group in filter(None, [list(traces)]) if pool else ([trace] for trace in traces):
            self.add(group)

    def add(self, traces: list[Trace]) -> None:
        """One problem, pooled if there are several traces."""
        sweep = traces[0].sweep if len(traces) == 1 else None
        if problem := self._attempt(traces[0].source, sweep, prepare, traces, self.request):
            self.problems.append(problem)

    def _usable(self, file: Path, window: Window) -> list[Trace]:
        traces = self.read(file, "all", window)
        return [trace for trace in traces if self._attempt(file, trace.sweep, as_trace, trace, None, None)]

    def _cell(self, traces: list[Trace], sweeps: Sweeps) -> FitProblem:
        if sweeps is None:
            return prepare_held_out(traces, self.request)
        numbers = [trace.sweep for trace in traces]
        wanted = numbers if sweeps == "all" else np.atleast_1d(sweeps).tolist()
        if missing := [number for number in wanted if number not in numbers]:
            raise InputError(
                f"{traces[0].source}: there is no usable sweep {missing[0]}. `mljax info` lists them."
            )
        fitted = [trace for trace in traces if trace.sweep in wanted]
        return prepare(fitted, self.request, [trace for trace in traces if trace not in fitted])

    def collect_cells(self, paths: list[Path], sweeps: Sweeps, window: Window, pool: bool) -> None:
        """Each file is a cell, or with `pool` all are one. The sweeps that are not fitted are predicted."""
        files = (self._usable(file, window) for file in self.files(paths))
        for traces in filter(None, [[trace for one in files for trace in one]] if pool else files):
            if problem := self._attempt(traces[0].source, None, self._cell, traces, sweeps):
                self.problems.append(problem)


def _recordings_in(folder: Path) -> list[Path]:
    """At any depth, leaving out hidden files, mljax's own results, and waves that hold another's current."""
    visible = [
        file
        for file in sorted(folder.rglob("*"), key=lambda file: natural_order(str(file)))
        if not file.is_dir()
        and not any(part.startswith((".", "~$")) for part in file.relative_to(folder).parts)
    ]
    files = [file for file in visible if file.suffix.lower() in SUFFIXES and not is_own_table(file)]
    if not files:
        raise InputError(
            f"{folder}: the folder holds no recording. "
            f"Files must end in one of: {' '.join(sorted(SUFFIXES))}."
        )
    if others := sorted({file.suffix or file.name for file in set(visible) - set(files)}):
        output.remark(
            f"Note: {folder}: passed over {len(visible) - len(files)} file(s) that are no recordings "
            f"({' '.join(others[:8])})."
        )
    waves = (current_file(file) for file in files if file.suffix.lower() in (".ibw", ".bwav"))
    currents = {found[0] for found in waves if found}
    return [file for file in files if file not in currents]
