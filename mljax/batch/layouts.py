"""How many items each device takes at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np

from mljax.numerics import strategy

MIB = 2**20

# Working memory for one device. A CPU gains nothing from large chunks.
_CPU_BUDGET = 18 * MIB

# An accelerator's launches are shared by all of a chunk. The rest of its memory is for the estimates' errors.
_ACCELERATOR_SHARE, _UNKNOWN_ACCELERATOR_BUDGET = 1 / 3, 4096 * MIB

# Few sizes, so that compiles are shared; the larger ones divide round numbers of replicates.
_LANES = (1, 2, 4, 8, 16, *(25 * 2**k for k in range(14)))


@dataclass(frozen=True)
class Layout:
    devices: int
    lanes: int  # items per device and chunk
    local: bool = False  # in a cluster: this process works by itself, on its own devices

    @property
    def spans_processes(self) -> bool:
        return jax.process_count() > 1 and not self.local

    @property
    def chunk(self) -> int:
        return self.devices * self.lanes

    def chunks(self, count: int) -> Iterator[range]:
        return (range(first, min(first + self.chunk, count)) for first in range(0, count, self.chunk))

    def seats(self, count: int) -> np.ndarray:
        """The row of a chunk for each of `count` items, dealt out so that every device has its share."""
        lane, device = np.divmod(np.arange(count), self.devices)
        return device * self.lanes + lane


def _accelerator_budget() -> int:
    """The processes of a cluster must agree on it, whatever cards they have."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if not limit or jax.process_count() > 1:
        return _UNKNOWN_ACCELERATOR_BUDGET
    return int(_ACCELERATOR_SHARE * limit)


def plan_layout(
    count: int, item_bytes: int, memory_mib: float | None = None, *, alone: bool = False, local: bool = False
) -> Layout:
    """Spread `count` items over all devices, in equal chunks that keep to the memory budget.

    `memory_mib` is the working memory of all of this machine's devices together. On a CPU, `alone`
    gives each device one item: for slow ones, such as fits and matches.
    """
    # Every process must take part in every chunk.
    shared = jax.process_count() > 1 and not local
    devices = jax.device_count() if shared else min(jax.local_device_count(), count)
    on_cpu = not strategy.accelerated()
    budget = _CPU_BUDGET if on_cpu else _accelerator_budget()
    if memory_mib is not None:
        allowed = int(memory_mib * MIB / jax.local_device_count())
        budget = min(budget, allowed) if on_cpu else allowed
    if alone and on_cpu:
        return Layout(devices, 1, local)
    affordable = [lanes for lanes in _LANES if lanes == 1 or lanes * item_bytes <= budget]
    enough = (lanes for lanes in affordable if lanes * devices >= count)
    return Layout(devices, next(enough, affordable[-1]), local)
