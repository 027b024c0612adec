"""A simulation study in chunks, over all devices, with checkpoints."""

import logging
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mljax.batch import checkpoints, mapping
from mljax.batch.checkpoints import fingerprint
from mljax.batch.layouts import Layout, plan_layout
from mljax.batch.runs import Compile, Fetch, Launch
from mljax.jobs import stages
from mljax.jobs.checkpoint_names import of_method
from mljax.jobs.study import replicate
from mljax.jobs.study.replicate import Replicate, Scenario, Simulator, StudyPlan
from mljax.methods.base import Matching, Observed
from mljax.numerics import strategy
from mljax.numerics.masks import true_spans
from mljax.objectives.space import Space
from mljax.provenance import library_versions
from mljax.recordings.trace import Trace
from mljax.solvers import bootstrap
from mljax.solvers.optimum import Optimum
from mljax.solvers.uncertainty import in_own_units

_log = logging.getLogger("mljax")

# Launched before the first is awaited, so that no device waits for another, or for Python.
_LAUNCHES_AHEAD = 2
_LARGER_LAUNCH, _FEWEST_LANES = 4, 16


class StudyRows(NamedTuple):
    """The first axis of each array runs over the replicates of each scenario in turn."""

    values: np.ndarray
    se: np.ndarray
    interval: np.ndarray
    status: np.ndarray
    iterates: np.ndarray | None
    maker: np.ndarray  # an index into the list of codes that computed them
    names_neuron: np.ndarray  # false if it comes from a checkpoint that cannot show its neuron


@mapping.in_lanes
def simulate_numbered(scenario: Scenario, seed: Array, index: Array, *, simulator: Simulator) -> Observed:
    """The random stream depends on the seed and the index alone, not on chunks or devices."""
    found = replicate.simulate(scenario, jax.random.fold_in(jax.random.key(seed), index), simulator)
    fit_key, bootstrap_key = map(jax.random.key_data, (found.fit_key, found.bootstrap_key))
    return found._replace(fit_key=fit_key, bootstrap_key=bootstrap_key)


def _compile(plan: StudyPlan, layout: Layout, batch: tuple) -> None:
    run = Compile(layout)
    observed = run(simulate_numbered, *batch, simulator=Simulator.of(plan))
    plan.method.compile_early(batch[0].space, observed, run)
    replicate.estimate_series(batch[0].space, observed, plan, run)


@np.errstate(over="ignore", invalid="ignore")  # a failed replicate has NaN and infinities
def _matched(
    plan: StudyPlan,
    found: Replicate,
    optima: Optimum,
    spaces: Space,
    observed: Observed,
    memory_mib: float | None,
) -> Replicate:
    series, found, targets = observed.series, jax.tree.map(np.array, found), []
    for voltage, dt, _, linked, u0 in zip(*series[:5], strict=True):
        trace = Trace(np.nan_to_num(voltage[: linked.sum() + 1]), float(dt[0]), source="A replicate")
        targets.append(plan.method.firing_target([trace], [trace], u0.tolist()))
    alike, spaces = defaultdict(list), replace(spaces, weight=optima.weight)
    for k, one in enumerate(targets):
        alike[one.term, *(x.shape for x in jax.tree.leaves(one.aim))].append(k)
    for rows in map(np.array, alike.values()):
        (_, term, aim), aims = targets[rows[0]], mapping.stack([targets[k].aim for k in rows])
        tops, part, own, keys = mapping.take(
            (optima, spaces, series, np.asarray(observed.bootstrap_key)), rows
        )
        needed = term.working_bytes(aim) + plan.method.working_bytes(part, plan.samples, plan.samples)
        run = Fetch(plan_layout(2 * len(rows) * plan.method.searches, needed, memory_mib, alone=True))
        moved = stages.match(plan.method, Matching(tops, None, part, own, term, aims, keys, run, run))
        found.values[rows] = part.values(moved.position)
        if moved.covariance is not None:
            _, found.covariance[rows], found.interval[rows] = in_own_units(
                moved.position, moved.covariance, part
            )
    return found


def _launch(
    plan: StudyPlan, layout: Layout, batch: tuple, memory_mib: float | None
) -> Callable[[], Replicate]:
    """Start on up to a chunk of replicates. Returns the function that waits for them."""
    count = len(batch[1])
    run, fetch = Launch(layout, count), partial(mapping.fetch, layout, count)
    placed = mapping.place(layout, count, batch)
    observed = run(simulate_numbered, *placed, simulator=Simulator.of(plan))
    found, optima = replicate.estimate_series(placed[0].space, observed, plan, run)
    if plan.match_firing:
        return lambda: _matched(
            plan, fetch(found), fetch(optima), batch[0].space, fetch(observed), memory_mib
        )
    return lambda: fetch(found)


def layout_for(plan: StudyPlan, space: Space, total: int, memory_mib: float | None) -> Layout:
    needed = plan.method.working_bytes(space, plan.samples, plan.samples)
    if strategy.accelerated():
        return plan_layout(total, needed * bootstrap.at_once(plan.resamples, plan.samples), memory_mib)
    quick = plan.method.filter.is_quick
    # A CPU takes one replicate at a time and skips empty seats, so studies of all sizes can share a compile.
    seats = max(total, jax.device_count() * _FEWEST_LANES)
    layout = plan_layout(seats, needed, memory_mib, alone=plan.match_firing)
    # For the same reason a larger launch costs little memory, and saves time.
    larger = _LARGER_LAUNCH if quick and not (memory_mib or plan.match_firing) else 1
    return Layout(plan_layout(total, needed).devices, layout.lanes * larger)


@dataclass(frozen=True)
class _Job:
    """Its rows are the replicates of each scenario in turn."""

    scenarios: Scenario  # stacked
    plan: StudyPlan
    replicates: int
    seed: int
    folder: Path | None
    memory_mib: float | None

    @property
    def total(self) -> int:
        return len(self.scenarios.dt) * self.replicates

    def batch(self, rows: Sequence[int]) -> tuple:
        design, index = np.divmod(rows, self.replicates)
        seeds = np.full(len(rows), self.seed, np.uint32)
        return mapping.take(self.scenarios, design), seeds, index.astype(np.uint32)

    def paths(self, rows: range) -> list[Path]:
        """Where their checkpoint belongs, and where an earlier release would have put it."""
        if self.folder is None:
            return []
        earlier = name_of_chunk(self.plan, self.batch(rows))
        names = with_neuron(earlier, self.scenarios), earlier
        return [self.folder / f"{name}.npz" for name in names]


def _restored(job: _Job) -> Iterator[tuple[range, checkpoints.Chunk]]:
    spans = sorted(
        checkpoints.spans(job.folder) if job.folder else (), key=lambda span: (span.start, span.stop)
    )
    for span, offset in product(spans, range(0, job.total, job.replicates)):
        rows = range(offset + span.start, offset + span.stop)
        if rows.stop <= job.total and (chunk := checkpoints.load_first(job.paths(rows))):
            yield rows, chunk


def _gaps(done: np.ndarray, layout: Layout) -> Iterator[range]:
    """The rows that are left, cut where an unbroken run would cut them."""
    for rows in layout.chunks(len(done)):
        spans = rows.start + true_spans(~done[rows.start : rows.stop])
        yield from (range(*pair) for pair in spans.tolist())


def _computed(job: _Job, gaps: Iterator[range], layout: Layout) -> Iterator[tuple[range, checkpoints.Chunk]]:
    """Each gap in turn, once it is safe on disk. Later ones are under way meanwhile."""
    versions, waiting = library_versions(), deque[tuple[range, Callable[[], Replicate]]]()

    def finish_oldest() -> tuple[range, checkpoints.Chunk]:
        rows, wait = waiting.popleft()
        arrays = {name: values for name, values in wait()._asdict().items() if values is not None}
        chunk = checkpoints.Chunk(arrays, versions, rows.start % job.replicates)
        if paths := job.paths(rows):
            checkpoints.save_chunk(paths[0], chunk)
        return rows, chunk

    for number, rows in enumerate(gaps):
        if not number:
            _compile(job.plan, layout, job.batch(rows))
        waiting.append((rows, _launch(job.plan, layout, job.batch(rows), job.memory_mib)))
        if not number:
            _log.info("Simulating and fitting")
        if len(waiting) > (1 if strategy.accelerated() else _LAUNCHES_AHEAD):
            yield finish_oldest()
    while waiting:
        yield finish_oldest()


class _Table:
    """A study's rows, filled in as chunks arrive."""

    def __init__(self, total: int) -> None:
        self.done, self.makers = np.zeros(total, bool), [library_versions()]
        self.rows: StudyRows | None = None

    def add(self, rows: range, chunk: checkpoints.Chunk) -> None:
        if chunk.versions not in self.makers:
            self.makers.append(chunk.versions)
        arrays, maker = chunk.arrays, np.full(len(rows), self.makers.index(chunk.versions), np.int16)
        se = np.sqrt(np.diagonal(arrays["covariance"], axis1=1, axis2=2))
        origin = maker, np.full(len(rows), chunk.names_neuron)
        found = StudyRows(
            arrays["values"], se, arrays["interval"], arrays["status"], arrays.get("iterates"), *origin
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
) -> tuple[StudyRows, list[dict[str, str]]]:
    """The rows, and the versions of each code that computed some. The running code comes first."""
    job = _Job(mapping.stack(scenarios), plan, replicates, seed, checkpoint, memory_mib)
    table = _Table(job.total)
    for rows, chunk in _restored(job):
        table.add(rows, chunk)
    restored = checkpoints.agreed(table.done).copy() if checkpoint else table.done.copy()
    if (count := int(restored.sum())) and progress:
        progress(count, job.total)
    layout = layout_for(plan, scenarios[0].space, job.total, memory_mib)
    for rows, chunk in _computed(job, _gaps(restored, layout), layout):
        table.add(rows, chunk)
        if progress:
            progress(count := count + len(rows), job.total)
    assert table.rows is not None
    return table.rows, table.makers


def name_of_chunk(plan: StudyPlan, batch: tuple) -> str:
    """`batch` holds the replicates' scenarios, seeds and indices."""
    recipe = (
        f"Recipe(settings={of_method(plan.method)}, samples={plan.samples}, substeps={plan.substeps}, "
        f"random_start={plan.method.starts_afar}, resamples={plan.resamples}, iterates={plan.iterates}"
        f"{', match_firing=True' * plan.match_firing})"
    )
    description = f"mljax.batch.study.numbered_replicate(('recipe', {recipe}),) {batch[0].space.free}"
    return fingerprint(description, batch)


def with_neuron(name: str, scenario: Scenario) -> str:
    """Before format 4, a simulated job's names left out the neuron's formulas and its temperature."""
    return fingerprint(f"{name} {scenario.truth.neuron!r} {scenario.space.held.neuron!r}", ())
