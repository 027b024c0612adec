"""A simulation study in chunks, over all devices, with checkpoints."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, product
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


@dataclass(frozen=True)
class _Job:
    """Its rows are the replicates of each scenario in turn."""

    scenarios: Scenario  # stacked
    plan: StudyPlan
    replicates: int
    seed: int
    folder: Path | None

    @property
    def total(self) -> int:
        return len(self.scenarios.dt) * self.replicates

    def batch(self, rows: Sequence[int]) -> tuple:
        design, index = np.divmod(rows, self.replicates)
        seeds = np.full(len(rows), self.seed, np.uint32)
        return mapping.take(self.scenarios, design), seeds, index.astype(np.uint32)

    def path(self, rows: range) -> Path | None:
        return self.folder and self.folder / checkpoint_names.of_chunk(self.plan, self.batch(rows))


def _restored(job: _Job) -> Iterator[tuple[range, checkpoints.Chunk]]:
    spans = sorted(
        checkpoints.spans(job.folder) if job.folder else (), key=lambda span: (span.start, span.stop)
    )
    for span, offset in product(spans, range(0, job.total, job.replicates)):
        rows = range(offset + span.start, offset + span.stop)
        if rows.stop <= job.total and (path := job.path(rows)) and (chunk := checkpoints.load_chunk(path)):
            yield rows, chunk


def _gaps(done: np.ndarray, layout: Layout) -> Iterator[range]:
    """The rows that are left, cut where an unbroken run would cut them."""
    for rows in layout.chunks(len(done)):
        edges = rows.start + np.flatnonzero(
            np.diff(~done[rows.start : rows.stop], prepend=False, append=False)
        )
        yield from (range(*pair) for pair in edges.reshape(-1, 2).tolist())


def _computed(
    job: _Job, gaps: Iterator[range], layout: Layout, together: int
) -> Iterator[tuple[range, checkpoints.Chunk]]:
    """Each gap in turn, once it is safe on disk. Later ones are under way meanwhile."""
    versions, waiting = library_versions(), deque[tuple[list[range], list[Callable[[], Replicate]]]]()

    def finish_oldest() -> Iterator[tuple[range, checkpoints.Chunk]]:
        group, launched = waiting.popleft()
        found, first = _joined([wait() for wait in launched]), 0
        for rows in group:
            part = mapping.take(found, slice(first, first := first + len(rows)))
            arrays = {name: values for name, values in part._asdict().items() if values is not None}
            chunk = checkpoints.Chunk(arrays, versions, rows.start % job.replicates)
            if path := job.path(rows):
                checkpoints.save_chunk(path, chunk)
            yield rows, chunk

    for number, group in enumerate(iter(lambda: list(islice(gaps, together)), [])):
        batch = job.batch(list(chain(*group)))
        if not number:
            _compile(job.plan, layout, batch)
        parts = [mapping.take(batch, rows) for rows in layout.chunks(len(batch[1]))]
        waiting.append((group, [_launch(job.plan, layout, part) for part in parts]))
        if not number:
            _log.info("Simulating and fitting")
        if len(waiting) > _LAUNCHES_AHEAD * (not recursions.parallel_in_time()):
            yield from finish_oldest()
    while waiting:
        yield from finish_oldest()


class _Table:
    """A study's rows, filled in as chunks arrive."""

    def __init__(self, total: int) -> None:
        self.done, self.makers = np.zeros(total, bool), [library_versions()]
        self.rows: Rows | None = None

    def add(self, rows: range, chunk: checkpoints.Chunk) -> None:
        if chunk.versions not in self.makers:
            self.makers.append(chunk.versions)
        arrays, maker = chunk.arrays, np.full(len(rows), self.makers.index(chunk.versions), np.int16)
        se = np.sqrt(np.diagonal(arrays["covariance"], axis1=1, axis2=2))
        found = Rows(
            arrays["values"], se, arrays["interval"], arrays["status"], arrays.get("iterates"), maker
        )
        if self.rows is None:
            self.rows = jax.tree.map(lambda x: np.empty((len(self.done), *x.shape[1:]), x.dtype), found)
        for whole, part in zip(jax.tree.leaves(self.rows), jax.tree.leaves(found), strict=True):
            whole[rows.start : rows.stop] = part
        self.done[rows.start : rows.stop] = True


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
    job = _Job(mapping.stack(scenarios), plan, replicates, seed, checkpoint)
    table = _Table(job.total)
    for rows, chunk in _restored(job):
        table.add(rows, chunk)
    restored = checkpoints.agreed(table.done).copy() if checkpoint else table.done.copy()
    if (count := int(restored.sum())) and progress:
        progress(count, job.total)
    stored, working = _layouts(plan, scenarios[0], job.total, memory_mib)
    for rows, chunk in _computed(
        job, _gaps(restored, stored), working, max(1, working.chunk // stored.chunk)
    ):
        table.add(rows, chunk)
        if progress:
            progress(count := count + len(rows), job.total)
    assert table.rows is not None
    return table.rows, table.makers
