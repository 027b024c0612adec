"""A simulation study in chunks, over all devices, with checkpoints."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mljax.batch import checkpoints, mapping, programs
from mljax.estimation.settings import climb_bytes, particle_bytes
from mljax.provenance import library_versions
from mljax.workflows import checkpoint_names
from mljax.workflows.replicate import Replicate, Scenario, StudyPlan, replicate

programs.register(Replicate)


class Rows(NamedTuple):
    """The first axis of each array runs over the replicates of each scenario in turn."""

    values: np.ndarray
    se: np.ndarray
    interval: np.ndarray
    status: np.ndarray
    iterates: np.ndarray | None
    maker: np.ndarray  # an index into the list of codes that computed them


def numbered_replicate(scenario: Scenario, seed: Array, index: Array, *, plan: StudyPlan) -> Replicate:
    """The random stream depends on the seed and the index alone, not on chunks or devices."""
    return replicate(scenario, jax.random.fold_in(jax.random.key(seed), index), plan=plan)


def bytes_per_replicate(plan: StudyPlan, parameters: int, hidden: int) -> int:
    search = plan.settings.search
    climbing = climb_bytes(parameters) * search.starts + 12 * search.draws
    return climbing * plan.samples + particle_bytes(plan.settings, plan.samples, hidden)


def _restored_or_computed(
    plan: StudyPlan, layout: mapping.Layout, batch: tuple, folder: Path | None, versions: dict[str, str]
) -> checkpoints.Chunk:
    path = folder and folder / checkpoint_names.of_chunk(plan, batch)
    stored = checkpoints.load_chunk(path) if path else None
    if path and checkpoints.agreed(stored is not None) and stored is not None:
        return stored
    found = mapping.run_chunk(mapping.Task.of(numbered_replicate, plan=plan), layout, batch)._asdict()
    chunk = checkpoints.Chunk({name: value for name, value in found.items() if value is not None}, versions)
    if path:
        checkpoints.save_chunk(path, chunk)
    return chunk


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
    space = scenarios[0].space
    saem, item_bytes = (
        plan.settings.saem,
        bytes_per_replicate(plan, len(space.free), len(space.held.neuron.hidden)),
    )
    layout = mapping.plan_layout(
        total,
        item_bytes,
        memory_mib,
        wide=saem is not None and saem.filter.resample_every == 1,
        alone=plan.settings.likelihood.substeps is not None,
    )
    makers, done = [library_versions()], None
    for rows in layout.chunks(total):
        design, index = np.divmod(rows, replicates)
        batch = mapping.take(table, design), np.full(len(rows), seed, np.uint32), index.astype(np.uint32)
        chunk = _restored_or_computed(plan, layout, batch, checkpoint, makers[0])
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
