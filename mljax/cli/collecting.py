"""From the files and folders named on the command line to fitting problems, and errors for the rest."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from mljax.cli import output
from mljax.cli.sources import each_once, recordings_in
from mljax.errors import InputError, OptionError
from mljax.jobs.fit.problems import CellSweeps, FitProblem, held_out, named_sweeps, prepare
from mljax.jobs.fitted.fit_fields import InputFault
from mljax.methods.base import FitRequest
from mljax.recordings.folders import Source, sources
from mljax.recordings.read_options import ReadOptions
from mljax.recordings.reading import Sweeps, Window, apply_window, pick_sweeps
from mljax.recordings.trace import Trace, is_dead, require_usable

Done = TypeVar("Done")


class Collector:
    """Collects what can be fitted. One bad file or sweep never stops the others."""

    def __init__(self, request: FitRequest, options: ReadOptions) -> None:
        self.request, self.options = request, options
        self.problems: list[FitProblem] = []
        self.errors: list[InputFault] = []

    def _attempt(
        self, source: Path | str, sweep: int | None, action: Callable[..., Done], *arguments: object
    ) -> Done | None:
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

    def sources(self, paths: list[Path]) -> Iterator[Source]:
        found = (file for path in paths for file in self._attempt(path, None, recordings_in, path) or [])
        return sources(each_once(found, paths, self.options), self.options)

    def _is_usable(self, trace: Trace) -> bool:
        refused = len(self.errors)
        self._attempt(trace.source, trace.sweep, require_usable, trace)
        return len(self.errors) == refused

    def read(self, source: Source, sweeps: Sweeps, window: Window) -> list[Trace]:
        picked = self._attempt(source.path, None, lambda: pick_sweeps(source.open(self.options), sweeps))
        cropped = (self._attempt(source.path, one.sweep, apply_window, one, window) for one in picked or [])
        # A dead sweep is reported here, so that it does not spoil those that it would be pooled with.
        return [trace for trace in cropped if trace and (not is_dead(trace) or self._is_usable(trace))]

    def collect(self, paths: list[Path], sweeps: Sweeps, window: Window, pool: bool) -> None:
        traces = (trace for source in self.sources(paths) for trace in self.read(source, sweeps, window))
        for group in filter(None, [list(traces)]) if pool else ([trace] for trace in traces):
            self.add(group)

    def add(self, traces: list[Trace]) -> None:
        """One problem, pooled if there are several traces."""
        sweep = traces[0].sweep if len(traces) == 1 else None
        if problem := self._attempt(traces[0].source, sweep, prepare, CellSweeps(traces), self.request):
            self.problems.append(problem)

    def _cell(self, traces: list[Trace], sweeps: Sweeps) -> FitProblem:
        if sweeps is None:
            return prepare(held_out(traces), self.request)
        wanted = [trace.sweep for trace in traces] if sweeps == "all" else np.atleast_1d(sweeps).tolist()
        return prepare(named_sweeps(traces, wanted), self.request)

    def collect_cells(self, paths: list[Path], sweeps: Sweeps, window: Window, pool: bool) -> None:
        """Each file is a cell, or with `pool` all are one. The sweeps that are not fitted are predicted."""
        files = (list(filter(self._is_usable, self.read(one, "all", window))) for one in self.sources(paths))
        for traces in filter(None, [[trace for one in files for trace in one]] if pool else files):
            if self.options.clamp == "both" and all(trace.clamp == "current" for trace in traces):
                output.remark("Warning: --clamp both found no sweep in voltage clamp.")
            if problem := self._attempt(traces[0].source, None, self._cell, traces, sweeps):
                self.problems.append(problem)
