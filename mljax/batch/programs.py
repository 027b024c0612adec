"""Programs compile, or load from the cache, side by side in the background."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
from jax.sharding import NamedSharding
from jax.stages import Compiled, Lowered

from mljax.batch import compiler_options, stored_programs
from mljax.batch.runtime import usable_cores

_log = logging.getLogger("mljax")

# Tracing holds Python's lock and needs the caller's JAX settings. Compiling needs neither.
_compilers = ThreadPoolExecutor(usable_cores(), "mljax-compile")


class Program(NamedTuple):
    compiled: Future[Compiled]
    result_shapes: object


def start(
    function: Callable[..., object],
    description: str,
    arguments: list[jax.ShapeDtypeStruct],
    sharding: NamedSharding | None,
) -> Program:
    """`function` for these flat `arguments`. `description` must tell its program from every other."""
    devices = list(sharding.mesh.devices.flat) if sharding else jax.local_devices()[:1]
    path = stored_programs.location(f"{description} {[(x.shape, x.dtype) for x in arguments]}", devices)
    if path and (stored := stored_programs.read(path)):
        return Program(_compilers.submit(stored.load, devices), stored.result_shapes)
    _log.info("Compiling, which later runs will skip" if path else "Compiling")

    def mljax_stored_program(*arrays: jax.Array) -> object:
        return function(*arrays)

    lowered = jax.jit(mljax_stored_program if path else function, out_shardings=sharding).lower(*arguments)
    run_compiler = partial(stored_programs.compile_and_write, path=path) if path else Lowered.compile
    options = compiler_options.for_one_program()
    return Program(_compilers.submit(run_compiler, lowered, options), lowered.out_info)
