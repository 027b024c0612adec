"""Every contestant in JAX gets the same sharding over all devices."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec


@cache
def _keys(seed: int, count: int) -> Any:
    """Making them takes a good part of the time of a filter that has no use for them."""
    return jax.random.split(jax.random.key(seed), count)


def over_devices(function: Callable[..., Any], *, in_turn: bool = False) -> Callable[..., np.ndarray]:
    """From `function(key, *rows)` to one of `(seed, *arrays)`. A device's rows go in lanes, or in turn."""

    def on_device(*arrays: Any) -> Any:
        return jax.lax.map(lambda row: function(*row), arrays) if in_turn else jax.vmap(function)(*arrays)

    mesh, rows = Mesh(np.array(jax.devices()), ("traces",)), PartitionSpec("traces")
    mapped = jax.jit(jax.shard_map(on_device, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False))

    def run(seed: int, *arrays: np.ndarray) -> np.ndarray:
        count = len(arrays[0])
        index = np.arange(count + -count % mesh.size) % count
        keys = _keys(seed, len(index))
        return np.asarray(mapped(keys, *(array[index].astype("f") for array in arrays)))[:count]

    return run


def filter_over_devices(function: Callable[..., Any]) -> Callable[[np.ndarray, int], np.ndarray]:
    run = over_devices(function)
    return lambda voltages, seed: run(seed, voltages)
