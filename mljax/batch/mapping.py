"""Run a pure function over many inputs: `vmap` within a device, `shard_map` across devices."""

import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mljax.batch import programs

MIB = 2**20

# Called with the number of items done, and their total.
Progress = Callable[[int, int], None]

# Working memory for one device. A CPU is fastest on small chunks, which stay near its caches
# and wait for few slow climbs.
_CPU_BUDGET = 18 * MIB
_ACCELERATOR_BUDGET = 4096 * MIB

# Few sizes, so that compiles are shared; the larger ones divide round numbers of replicates.
_LANES = (1, 2, 4, 8, 16, *(25 * 2**k for k in range(14)))


@dataclass(frozen=True)
class Task:
    """A function of one item, with its static keyword arguments. Equal tasks share a compile."""

    function: Callable[..., Any]
    static: tuple[tuple[str, Hashable], ...]

    @classmethod
    def of(cls, function: Callable[..., Any], **static: Hashable) -> "Task":
        return cls(function, tuple(static.items()))

    def __call__(self, item: tuple) -> Any:
        return self.function(*item, **dict(self.static))

    def __repr__(self) -> str:
        return f"{self.function.__module__}.{self.function.__name__}{self.static}"


@dataclass(frozen=True)
class Layout:
    devices: int
    lanes: int  # items per device and chunk

    @property
    def chunk(self) -> int:
        return self.devices * self.lanes

    def chunks(self, count: int) -> Iterator[range]:
        return (range(first, min(first + self.chunk, count)) for first in range(0, count, self.chunk))


def plan_layout(
    count: int, item_bytes: int, memory_mib: float | None = None, *, wide: bool = False, alone: bool = False
) -> Layout:
    """Spread `count` items over all devices, in equal chunks that keep to the memory budget.

    `memory_mib` is the working memory of all of this machine's devices together. `wide` is for
    work whose every step launches several kernels, which more lanes amortise. `alone` is for work that a
    CPU does better one item at a time: the general filter, and fits, whose climbs differ in length.
    """
    # Every process must take part in every chunk.
    devices = jax.device_count() if jax.process_count() > 1 else min(jax.device_count(), count)
    on_cpu = jax.default_backend() == "cpu"
    budget = _CPU_BUDGET * (4 if wide else 1) if on_cpu else _ACCELERATOR_BUDGET
    if memory_mib is not None:
        allowed = int(memory_mib * MIB / jax.local_device_count())
        budget = min(budget, allowed) if on_cpu else allowed
    if alone and on_cpu:
        return Layout(devices, 1)
    affordable = [lanes for lanes in _LANES if lanes == 1 or lanes * item_bytes <= budget]
    return Layout(devices, next((lanes for lanes in affordable if lanes * devices >= count), affordable[-1]))


@functools.lru_cache(maxsize=64)
def _program(
    task: Task, devices: int, structure: Any, shapes: tuple
) -> tuple[Callable[..., Any], NamedSharding]:
    """`task` over the first axis of its flattened inputs; every process receives the whole result."""
    mesh, rows = Mesh(np.array(jax.devices()[:devices]), ("items",)), PartitionSpec("items")

    def on_device(*leaves: jax.Array) -> Any:
        items = jax.tree.unflatten(structure, leaves)
        if len(leaves[0]) > 1:
            return jax.vmap(task)(items)
        # Alone, an item keeps its branches and early exits, and is quicker to trace.
        return jax.tree.map(lambda leaf: jax.numpy.expand_dims(leaf, 0), task(take(items, 0)))

    mapped = jax.shard_map(on_device, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    jitted = jax.jit(
        mapped, out_shardings=NamedSharding(mesh, PartitionSpec()) if jax.process_count() > 1 else None
    )
    sharding = NamedSharding(mesh, rows)
    arguments = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in shapes]
    return programs.traced_once(jitted, f"{task} {devices} {structure}", arguments), sharding


def stack(items: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def take(batch: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], batch)


def run_chunk(task: Task, layout: Layout, batch: tuple) -> Any:
    """`batch` holds NumPy arrays with up to `layout.chunk` rows, and so does the result."""
    count = len(jax.tree.leaves(batch)[0])
    # Short chunks repeat their last item, so that every chunk has the one compiled shape.
    leaves, structure = jax.tree.flatten(take(batch, np.minimum(np.arange(layout.chunk), count - 1)))
    function, sharding = _program(task, layout.devices, structure, tuple((x.shape, x.dtype) for x in leaves))
    placed = [jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__) for leaf in leaves]
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], function(*placed))
