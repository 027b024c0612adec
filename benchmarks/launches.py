"""Compile whole jobs for an H100 without one, and count their kernels.

`python benchmarks/launches.py [JOB...]` needs `pip install ".[cuda]"`, with JAX 0.11. Each job launches the
programs that it would on a card, and the CPU works out what they return. XLA then compiles each for the card.
"""

import os

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # which would ask the driver

import mljax

if __name__ == "__main__":
    mljax.configure(cores=1, cache=False)

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import gpu_jobs
import jax
import pages
from jax.experimental import topologies
from kernel_count import Cost, cost_of

from mljax.batch import checkpoints, mapping
from mljax.batch.layouts import Layout
from mljax.numerics import strategy

# From NVIDIA's figures for the H100 SXM with 80 GB.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_352 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
_BUDGET = _H100["device_memory_size"] // 4  # a third of what JAX takes

JOBS: dict[str, tuple[str, Callable[..., object]]] = {
    "study": ("`study`", gpu_jobs.study),
    "large-study": ("`study`, a chunk of 1,600", partial(gpu_jobs.study, replicates=1600)),
    "bootstrap": ("`study --bootstrap 40`", partial(gpu_jobs.study, bootstrap=40)),
    "paper": ("`study --preset paper`", partial(gpu_jobs.study, preset="paper")),
    "squid": ("`study --model hodgkin-huxley`", partial(gpu_jobs.study, model="hodgkin-huxley")),
    "cells": ("`fit --model adaptive`, 32 cells", partial(gpu_jobs.cells, count=32)),
    "population": ("`population`, 16 of `morris-lecar`", gpu_jobs.population),
    "channel": ("`study --subtracted`, of hERG", gpu_jobs.channel),
    "clamp": ("`study --access 10`, of `passive`", gpu_jobs.clamped_cell),
    "compare": ("`compare`", gpu_jobs.comparison),
    "stimulus": ("`fit --model adaptive`, and `stimulus` of 1 s in 2 rounds", gpu_jobs.stimulus),
    "posterior": (
        "`study --method posterior`, 16 replicates",
        partial(gpu_jobs.study, method="posterior", replicates=16),
    ),
}


class Launched(NamedTuple):
    task: mapping.Task
    lanes: int
    structure: Any
    shapes: tuple


def _one_by_one(
    task: mapping.Task, layout: Layout, count: int, batch: tuple, launch: Callable[..., Any]
) -> Any:
    """What `launch` would give, by the CPU's path. Equal items are worked out once."""
    one, batch, known, rows = Layout(1, 1), jax.device_get(batch), {}, []
    for k in range(count):
        item = mapping.take(batch, slice(k, k + 1))
        if (name := checkpoints.fingerprint("", item)) not in known:
            with strategy.using(accelerated=False):
                known[name] = jax.device_get(launch(task, one, 1, item))
        rows.append(known[name])
    return jax.device_put(mapping.joined(rows + rows[:1] * (layout.lanes - count)))


@contextmanager
def recording() -> Iterator[Counter[Launched]]:
    """How often each program is launched on the accelerator's path, within the block."""
    launched, launch, program_for = Counter[Launched](), mapping.launch, mapping.program_for

    def noted(task: mapping.Task, layout: Layout, count: int, batch: tuple) -> Any:
        leaves, structure = jax.tree.flatten(batch)
        shapes = tuple((x.shape[1:], jax.dtypes.canonicalize_dtype(x.dtype)) for x in leaves)
        launched[Launched(task, layout.lanes, structure, shapes)] += 1
        return _one_by_one(task, layout, count, batch, launch)

    def for_the_cpu(task: mapping.Task, _: Layout, batch: tuple) -> Any:
        with strategy.using(accelerated=False):
            return program_for(task, Layout(1, 1), batch)

    with (
        strategy.using(accelerated=True),
        mock.patch("mljax.batch.mapping.launch", noted),
        mock.patch("mljax.batch.runs.program_for", for_the_cpu),
        mock.patch("mljax.batch.layouts._accelerator_budget", return_value=_BUDGET),
    ):
        yield launched


def lowered(program: Launched, sharding: jax.sharding.Sharding | None = None) -> jax.stages.Lowered:
    def run(*leaves: jax.Array) -> object:
        return mapping.side_by_side(
            program.task, program.lanes, jax.tree.unflatten(program.structure, leaves)
        )

    arguments = [
        jax.ShapeDtypeStruct((program.lanes, *x), dtype, sharding=sharding) for x, dtype in program.shapes
    ]
    with strategy.using(accelerated=True):
        return jax.jit(run).trace(*arguments).lower(lowering_platforms=("cuda",))


def _card() -> jax.sharding.Sharding:
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    software = "runtime_version { major: 13 } dnn_version_info { major: 9 }"
    described = (
        f'platform_name: "CUDA" device_description_str: "H100" {software} gpu_device_info {{ {figures} }}'
    )
    try:
        card = topologies.get_topology_desc(platform="cuda", target_config=described, topology="1x1x1")
    except (RuntimeError, NotImplementedError) as error:
        raise SystemExit(f'XLA has no GPU compiler here ({error}). Run pip install ".[cuda]".') from None
    return jax.sharding.SingleDeviceSharding(card.devices[0])


def measure(work: Callable[[], object], card: jax.sharding.Sharding) -> list[Any]:
    with recording() as launched:
        work()
    total, seconds, mib = Cost(0, 0), 0.0, 0
    for program, times in launched.items():
        begin, compiled = time.process_time(), lowered(program, card).compile()
        own, cost = time.process_time() - begin, cost_of(compiled.as_text())
        memory = compiled.memory_analysis()
        size = (
            memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
        ) // 2**20
        total, seconds, mib = total.plus(cost, times), seconds + own, max(mib, size)
        name = program.task.function.__name__
        print(f"{name}: {times} x {cost}, {program.lanes} lanes, {own:.0f} s, {size} MiB", file=sys.stderr)
    return [launched.total(), *total, round(seconds), mib]


def main() -> None:
    parser = pages.parser(__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}; by default all")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"no such job: {', '.join(unknown)}. Choose from {', '.join(JOBS)}.")
    card, data, rows = _card(), gpu_jobs.simulated_data(cells=1), []
    for title, work in map(JOBS.__getitem__, options.jobs or JOBS):
        rows.append([title, *measure(partial(work, data), card)])
        print(rows[-1], file=sys.stderr)
    headings = [
        "Job",
        "Programs run",
        "Kernel launches",
        "Waits for the device",
        "Compiling, CPU s",
        "Peak MiB",
    ]
    pages.publish("launches", pages.table(headings, rows), options)


if __name__ == "__main__":
    main()
