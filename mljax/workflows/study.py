"""A simulation study in chunks, over all devices, with checkpoints."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mljax.batch import checkpoints, mapping, programs
from mljax.batch.layouts import Layout, plan_layout
from mljax.batch.mapping import Task
from mljax.estimation import bootstrap
from mljax.estimation.settings import climb_bytes, particle_bytes
from mljax.model.series import Series
from mljax.numerics import recursions
from mljax.provenance import library_versions
from mljax.workflows import checkpoint_names, replicate
from mljax.workflows.replicate import Observed, Replicate, Scenario, Simulator, StudyPlan

programs.register(Observed, Replicate, Series)

_log = logging.getLogger("mljax")

# Launched before the first is awaited, so that no device waits for another, or for Python.
_LAUNCHES_AHEAD = 2
_CHUNKS_A_LAUNCH = 4


class Rows(NamedTuple):
    """The first axis of each array runs over the replicates of each scenario in turn."""

    values: np.ndarray
    se: np.ndarray
    interval: np.ndarray
    status: np.ndarray
    iterates: np.ndarray | None
    maker: np.ndarray  # an index into the list of codes that computed them


@mapping.in_lanes
def _simulate(scenario: Scenario, seed: Array, index: Array, *, simulator: Simulator) -> Observed:
    """The random stream depends on the seed and the index alone, not on chunks or devices."""
    found = replicate.simulate(scenario, jax.random.fold_in(jax.random.key(seed), index), simulator)
    fit_key, bootstrap_key = map(jax.random.key_data, (found.fit_key, found.bootstrap_key))
    return found._replace(fit_key=fit_key, bootstrap_key=bootstrap_key)


def _compile(plan: StudyPlan, layout: Layout, batch: tuple) -> None:
    def run(stage: Callable[..., Any], *shapes: Any, **static: Any) -> Any:
        return mapping.program_for(Task.of(stage, **static), layout, shapes).result_shapes

    space, observed = batch[0].space, run(_simulate, *batch, simulator=Simulator.of(plan))
    if plan.settings.saem is not None:  # it takes longest, so it goes first
        replicate.saem_stages(space.lower, space, observed.series, observed.fit_key, plan.settings, run)
    replicate.estimate_series(space, observed, plan, run)


def _launch(plan: StudyPlan, layout: Layout, batch: tuple) -> Callable[[], Replicate]:
    """Start on up to a chunk of replicates. Returns the function that waits for them."""
    count = len(batch[1])

    def run(stage: Callable[..., Any], *arrays: Any, **static: Any) -> Any:
        return mapping.launch(Task.of(stage, **static), layout, count, arrays)

    batch = mapping.place(layout, count, batch)
    observed = run(_simulate, *batch, simulator=Simulator.of(plan))
    return partial(
        mapping.fetch, layout, count, replicate.estimate_series(batch[0].space, observed, plan, run)
    )


def bytes_per_replicate(plan: StudyPlan, parameters: int, hidden: int) -> int:
    search = plan.settings.search
    climbing = climb_bytes(parameters) * search.starts + 12 * search.draws
    return climbing * plan.samples + particle_bytes(plan.settings, plan.samples, hidden)


def _layouts(
    plan: StudyPlan, scenario: Scenario, total: int, memory_mib: float | None
) -> tuple[Layout, Layout]:
    """Of a checkpoint, and of the work that is launched at once."""
    saem, general = plan.settings.saem, plan.settings.likelihood.substeps is not None
    parameters, hidden = len(scenario.space.free), len(scenario.space.held.neuron.hidden)
    needed = bytes_per_replicate(plan, parameters, hidden)
    wide = saem is not None and saem.filter.resample_every == 1
    stored = plan_layout(total, needed, memory_mib, wide=wide, alone=general)
    if not recursions.parallel_in_time():
        # A CPU takes one replicate at a time, so a larger launch costs little memory, and saves time.
        quick = not (general or wide or memory_mib)
        return stored, Layout(stored.devices, stored.lanes * (_CHUNKS_A_LAUNCH if quick else 1))
    needed += saem.filter.stored_bytes(plan.samples, 1 + hidden * general) if saem else 0
    resamples = bootstrap.at_once(plan.resamples, plan.samples)
    needed = max(needed, resamples * climb_bytes(parameters) * plan.samples)
    return stored, plan_layout(min(total, stored.chunk), needed, memory_mib)


def _joined(batches: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


class _Chunks:
    """Restores each chunk, or computes it and keeps it."""

    def __init__(self, plan: StudyPlan, layout: Layout, folder: Path | None) -> None:
        self._plan, self._layout, self._folder = plan, layout, folder
        self.versions, self._begun = library_versions(), False

    def _path(self, batch: tuple) -> Path | None:
        return self._folder and self._folder / checkpoint_names.of_chunk(self._plan, batch)

    def _restore(self, batch: tuple) -> checkpoints.Chunk | None:
        path = self._path(batch)
        stored = checkpoints.load_chunk(path) if path else None
        return stored if path and checkpoints.agreed(stored is not None) else None

    def _keep(self, batch: tuple, found: Replicate) -> checkpoints.Chunk:
        chunk = checkpoints.Chunk(
            {name: x for name, x in found._asdict().items() if x is not None}, self.versions
        )
        if path := self._path(batch):
            checkpoints.save_chunk(path, chunk)
        return chunk

    def _launch(self, batch: tuple) -> list[Callable[[], Replicate]]:
        if not self._begun:
            _compile(self._plan, self._layout, batch)
        parts = [mapping.take(batch, rows) for rows in self._layout.chunks(len(batch[1]))]
        launched = [_launch(self._plan, self._layout, part) for part in parts]
        if not self._begun:
            self._begun = True
            _log.info("Simulating and fitting")
        return launched

    def _start(self, batches: list[tuple]) -> Iterator[checkpoints.Chunk]:
        """Sets the work going at once. The iterator waits for it."""
        restored = list(map(self._restore, batches))
        missing = [batch for batch, chunk in zip(batches, restored, strict=True) if chunk is None]
        launched = self._launch(_joined(missing)) if missing else []

        def finish() -> Iterator[checkpoints.Chunk]:
            found, first = _joined([wait() for wait in launched]) if launched else None, 0
            for batch, chunk in zip(batches, restored, strict=True):
                if chunk is None:
                    rows = slice(first, first + len(batch[1]))
                    chunk, first = self._keep(batch, mapping.take(found, rows)), rows.stop
                yield chunk

        return finish()

    def in_order(self, batches: Iterator[tuple], together: int) -> Iterator[checkpoints.Chunk]:
        waiting = deque[Iterator[checkpoints.Chunk]]()
        while group := list(islice(batches, together)):
            waiting.append(self._start(group))
            if len(waiting) > _LAUNCHES_AHEAD * (not recursions.parallel_in_time()):
                yield from waiting.popleft()
        yield from chain(*waiting)


def _as_rows(arrays: dict[str, np.ndarray], maker: int) -> Rows:
    se, status = np.sqrt(np.diagonal(arrays["covariance"], axis1=1, axis2=2)), arrays["status"]
    makers = np.full(len(status), maker, np.int16)
    return Rows(arrays["values"], se, arrays["interval"], status, arrays.get("iterates"), makers)


def run_study(
    scenarios: list[Scenario],
    plan: StudyPlan,
    replicates: int,
    seed: int,
    *,
    memory_mib: float | None = None,
    checkpoint: Path | None = None,
    progress: mapping.Progress | None = None,
) -> tuple[Rows, list[dict[str, str]]]:
    """The rows, and the versions of each code that computed some. The running code comes first."""
    total, table = len(scenarios) * replicates, mapping.stack(scenarios)
    stored, working = _layouts(plan, scenarios[0], total, memory_mib)

    def batch_of(rows: range) -> tuple:
        design, index = np.divmod(rows, replicates)
        return mapping.take(table, design), np.full(len(rows), seed, np.uint32), index.astype(np.uint32)

    chunks = _Chunks(plan, working, checkpoint)
    makers, done = [chunks.versions], None
    finished = chunks.in_order(map(batch_of, stored.chunks(total)), max(1, working.chunk // stored.chunk))
    for rows, chunk in zip(stored.chunks(total), finished, strict=True):
        if chunk.versions not in makers:
            makers.append(chunk.versions)
        found = _as_rows(chunk.arrays, makers.index(chunk.versions))
        if done is None:
            done = jax.tree.map(lambda part: np.empty((total, *part.shape[1:]), part.dtype), found)
        for whole, part in zip(jax.tree.leaves(done), jax.tree.leaves(found), strict=True):
            whole[rows.start : rows.stop] = part
        if progress:
            progress(rows.stop, total)
    assert done is not None
    return done, makers
