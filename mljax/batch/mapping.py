"""Run a pure function over many inputs: `shard_map` across devices, and `vmap` or a loop within each."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef

from mljax.batch import programs
from mljax.batch.layouts import Layout
from mljax.numerics import strategy
from mljax.numerics.strategy import Strategy

# Called with the number of items done, and their total.
Progress = Callable[[int, int], None]

Tree = TypeVar("Tree")  # of arrays
Stage = TypeVar("Stage", bound=Callable[..., object])

_IN_LANES: set[Callable[..., object]] = set()


def in_lanes(function: Stage) -> Stage:
    """Marks a function that even a CPU should `vmap`: one long chain of scalar steps, as in a simulation."""
    _IN_LANES.add(function)
    return function


@dataclass(frozen=True)
class Task:
    """A function of one item, with its static keyword arguments. Equal tasks share a compile."""

    function: Callable[..., object]
    static: tuple[tuple[str, Hashable], ...]

    @classmethod
    def of(cls, function: Callable[..., object], **static: Hashable) -> "Task":
        return cls(function, tuple(static.items()))

    def __call__(self, item: tuple) -> object:
        return self.function(*item, **dict(self.static))

    def __repr__(self) -> str:
        return f"{self.function.__module__}.{self.function.__name__}{self.static}"


def stack(items: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def take(batch: Tree, index: int | slice | range | np.ndarray) -> Tree:
    """A scalar stands for all rows."""
    return jax.tree.map(lambda leaf: leaf[index] if leaf.ndim else leaf, batch)


def joined(batches: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def where(rows: np.ndarray, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: np.where(rows, a.T, b.T).T, chosen, other)


def side_by_side(task: Task, count: int, items: tuple) -> object:
    with strategy.for_batch(count):
        return jax.vmap(task)(items)


def _in_turn(task: Task, items: tuple, count: Array) -> object:
    """The first `count` items, one after another; zeros for the rest.

    Each keeps its branches and early exits. And XLA makes one kernel of the whole loop, which compiles
    in half the time that hundreds of small ones take.
    """
    one, lanes = jax.jit(lambda item: task(item)), len(jax.tree.leaves(items)[0])

    def item(index: Array | int) -> tuple:
        return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, index, keepdims=False), items)

    def fill(index: Array, results: Tree) -> Tree:
        return jax.tree.map(
            lambda *pair: lax.dynamic_update_index_in_dim(*pair, index, 0), results, one(item(index))
        )

    blank = jax.tree.map(lambda x: jnp.zeros((lanes, *x.shape), x.dtype), one.eval_shape(item(0)))
    return lax.fori_loop(0, count, fill, blank)


@functools.cache
def _rows(layout: Layout) -> NamedSharding:
    devices = jax.local_devices() if layout.local else jax.devices()
    return NamedSharding(Mesh(np.array(devices[: layout.devices]), ("items",)), PartitionSpec("items"))


@functools.lru_cache(maxsize=256)
def _program(
    task: Task, layout: Layout, structure: PyTreeDef, shapes: tuple, chosen: Strategy
) -> programs.Program:
    """It takes a mask of the rows that hold items, then the flattened batch."""

    def on_device(real: Array, *leaves: Array) -> object:
        items = jax.tree.unflatten(structure, leaves)
        if chosen.accelerated or (layout.lanes > 1 and task.function in _IN_LANES):
            return side_by_side(task, layout.lanes, items)
        return _in_turn(task, items, real.sum(dtype=jnp.int32))

    rows = _rows(layout)
    mapped = jax.shard_map(
        on_device, mesh=rows.mesh, in_specs=rows.spec, out_specs=rows.spec, check_vma=False
    )
    arguments = [
        jax.ShapeDtypeStruct((layout.chunk, *shape), dtype, sharding=rows)
        for shape, dtype in (((), bool), *shapes)
    ]
    return programs.start(mapped, f"{task} {layout.devices} {chosen} {structure}", arguments, rows)


def program_for(task: Task, layout: Layout, batch: tuple) -> programs.Program:
    """It compiles in the background, if it is new. Only the shapes of `batch` count, less the first axis."""
    leaves, structure = jax.tree.flatten(batch)
    shapes = tuple((x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)
    return _program(task, layout, structure, shapes, strategy.current())


def place(layout: Layout, count: int, batch: Tree) -> Tree:
    """Put `count` rows on the devices. A scalar stands for all rows, and what is there already stays."""
    # Spare rows repeat an item, so that every chunk has the one compiled shape.
    index = np.zeros(layout.chunk, int)
    index[layout.seats(count)] = np.arange(count)

    def put(leaf: Array | np.ndarray) -> Array:
        if isinstance(leaf, Array):
            return leaf
        full = leaf[index] if leaf.ndim else np.full(layout.chunk, leaf)
        return jax.make_array_from_callback(full.shape, _rows(layout), full.__getitem__)

    return jax.tree.map(put, batch)


@functools.lru_cache(maxsize=16)
def _real_rows(layout: Layout, count: int) -> Array:
    real = np.isin(np.arange(layout.chunk), layout.seats(count))
    return jax.make_array_from_callback(real.shape, _rows(layout), real.__getitem__)


def launch(task: Task, layout: Layout, count: int, batch: tuple) -> object:
    """Start the work, and return at once. The result stays on the devices, for `fetch` or another task."""
    batch = place(layout, count, batch)
    compiled = program_for(task, layout, batch).compiled()
    return compiled(_real_rows(layout, count), *jax.tree.leaves(batch))


def fetch(layout: Layout, count: int, result: Tree) -> Tree:
    """As NumPy arrays with `count` rows. Every process receives them all."""
    if layout.spans_processes:
        from jax.experimental import multihost_utils

        result = multihost_utils.process_allgather(result, tiled=True)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[layout.seats(count)], result)


def fetch_each(layout: Layout, count: int, result: Tree) -> list[Tree]:
    """The rows of `fetch`, for a `local` layout. They are views of what each device sent."""
    sent = [
        jax.tree.map(lambda leaf, k=device: np.asarray(leaf.addressable_data(k)), result)
        for device in range(min(layout.devices, count))
    ]
    return [take(sent[seat // layout.lanes], seat % layout.lanes) for seat in layout.seats(count).tolist()]


@functools.lru_cache(maxsize=64)
def _plain_program(task: Task, structure: PyTreeDef, shapes: tuple, chosen: Strategy) -> programs.Program:
    def flat(*leaves: Array) -> object:
        return task(jax.tree.unflatten(structure, leaves))

    return programs.start(
        flat, f"{task} {chosen} {structure}", [jax.ShapeDtypeStruct(*x) for x in shapes], None
    )


def start_one(function: Callable[..., Tree], *arguments: object, **static: Hashable) -> Callable[[], Tree]:
    """Compile in the background. Returns the function that starts the run, which gives JAX arrays."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((x.shape, x.dtype) for x in leaves)
    compiled = _plain_program(Task.of(function, **static), structure, shapes, strategy.current()).compiled
    return lambda: cast(Tree, compiled()(*leaves))


def run_one(function: Callable[..., Tree], *arguments: object, **static: Hashable) -> Tree:
    """Like a call under `jit`, but a later process need not trace it. Takes and gives NumPy arrays."""
    return jax.device_get(start_one(function, *arguments, **static)())
