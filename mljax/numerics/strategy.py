"""How work is arranged on the device at hand. It changes the speed, and the answers only by rounding.

The numbers here follow from counting kernel launches. `benchmarks/gpu.py` times each against its alternatives
on a real card, and what it finds should replace them.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import jax


class Strategy(NamedTuple):
    # An accelerator pays for each kernel that it launches, and a CPU for each operation.
    accelerated: bool

    # Steps of a loop are fused up to about this many operations, which take as long as a launch does.
    kernel_operations: int = 3000

    # Parallel in time is more work, which pays only while a batch leaves most of the device idle.
    small_batch: int = 256
    batch_is_small: bool = True


# Unlike a plain variable, it is part of the key under which `jit` keeps what it has traced.
_chosen = jax.make_user_context(None)


def current() -> Strategy:
    return _chosen.value or Strategy(accelerated=jax.default_backend() != "cpu")


def using(**changes: int) -> AbstractContextManager[None]:
    """For what is traced within the block. A test can so run the accelerator's path on a CPU."""
    return _chosen(Strategy._make((current()._asdict() | changes).values()))


def for_batch(items: int) -> AbstractContextManager[None]:
    """Within a caller's own `vmap` the size is unknown, and the batch is taken to be small."""
    return using(batch_is_small=items <= current().small_batch) if accelerated() else nullcontext()


def accelerated() -> bool:
    return current().accelerated


def parallel_in_time() -> bool:
    return accelerated() and current().batch_is_small
