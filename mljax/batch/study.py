"""A simulation study in chunks, over all devices, with checkpoints."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax import Array

from mljax.batch import checkpoints, mapping
from mljax.estimation.replicate import Estimates, Recipe, Setup, replicate

Progress = Callable[[int, int], None]


def numbered_replicate(setup: Setup, seed: Array, index: Array, *, recipe: Recipe) -> Estimates:
    """The random stream depends on the seed and the index alone, not on chunks or devices."""
    return replicate(setup, jax.random.fold_in(jax.random.key(seed), index), recipe=recipe)


def _bytes_per_replicate(recipe: Recipe, parameters: int) -> int:
    """From XLA's memory analysis: the derivatives of about 14 arrays for each climb dominate."""
    search, saem = recipe.settings.search, recipe.settings.saem
    per_sample = 56 * (parameters + 1) * search.starts + 12 * search.draws
    if saem is not None:
        per_sample += 4 * saem.filter.particles // saem.filter.resample_every
    return per_sample * recipe.samples


def run_study(
    setups: list[Setup],
    recipe: Recipe,
    replicates: int,
    seed: int,
    *,
    memory_mib: float | None = None,
    checkpoint: Path | None = None,
    progress: Progress | None = None,
) -> Estimates:
    """NumPy arrays whose first axis runs over the replicates of each setup in turn."""
    total, table = len(setups) * replicates, mapping.stack(setups)
    task = mapping.Task.of(numbered_replicate, recipe=recipe)
    saem, item_bytes = recipe.settings.saem, _bytes_per_replicate(recipe, len(setups[0].space.free))
    layout = mapping.plan_layout(
        total, item_bytes, memory_mib, wide=saem is not None and saem.filter.resample_every == 1
    )
    done = []
    for rows in layout.chunks(total):
        design, index = np.divmod(rows, replicates)
        batch = mapping.take(table, design), np.full(len(rows), seed, np.uint32), index.astype(np.uint32)
        description = f"{task} {setups[0].space.free}"
        path = checkpoint and checkpoint / f"{checkpoints.fingerprint(description, batch)}.npz"
        stored = checkpoints.load_chunk(path) if path else None
        if path and checkpoints.agreed(stored is not None) and stored is not None:
            done.append(Estimates(*(stored.get(name) for name in Estimates._fields)))  # type: ignore[arg-type]
        else:
            done.append(mapping.run_chunk(task, layout, batch))
            if path:
                checkpoints.save_chunk(path, {k: v for k, v in done[-1]._asdict().items() if v is not None})
        if progress:
            progress(rows.stop, total)
    return jax.tree.map(lambda *parts: np.concatenate(parts), *done)
