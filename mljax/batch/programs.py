"""Programs compile, or load from the cache, side by side in the background."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jax
from jax.sharding import NamedSharding
from jax.stages import Compiled, Lowered

from mljax.batch import compiler_options, stored_programs
from mljax.batch.runtime import usable_cores

_log = logging.getLogger("mljax")

# Tracing holds Python's lock and needs the caller's JAX settings. Compiling needs neither.
_compilers = ThreadPoolExecutor(usable_cores(), "mljax-compile")


@dataclass
class Program:
    result_shapes: object
    _future: Future[Compiled]
    _compile_afresh: Callable[[], "Program"] | None = None  # for one that is being loaded

    def compiled(self) -> Compiled:
        """It waits. A stored program that fails to load, as after a change of driver, is compiled again."""
        if self._compile_afresh and (error := self._future.exception()):
            _log.debug("A stored program did not load: %s", error)
            self._future, self._compile_afresh = self._compile_afresh()._future, None
        return self._future.result()


def _compile(
    function: Callable[..., object],
    arguments: list[jax.ShapeDtypeStruct],
    sharding: NamedSharding | None,
    path: Path | None,
) -> Program:
    _log.info("Compiling, which later runs will skip" if path else "Compiling")

    def mljax_stored_program(*arrays: jax.Array) -> object:
        return function(*arrays)

    lowered = jax.jit(mljax_stored_program if path else function, out_shardings=sharding).lower(*arguments)
    run_compiler = partial(stored_programs.compile_and_write, path=path) if path else Lowered.compile
    return Program(
        lowered.out_info, _compilers.submit(run_compiler, lowered, compiler_options.for_one_program())
    )


def start(
    function: Callable[..., object],
    description: str,
    arguments: list[jax.ShapeDtypeStruct],
    sharding: NamedSharding | None,
) -> Program:
    """`function` for these flat `arguments`. `description` must tell its program from every other."""
    devices = list(sharding.mesh.devices.flat) if sharding else jax.local_devices()[:1]
    path = stored_programs.location(f"{description} {[(x.shape, x.dtype) for x in arguments]}", devices)
    compile_afresh = partial(_compile, function, arguments, sharding, path)
    if path and (stored := stored_programs.read(path)):
        return Program(stored.result_shapes, _compilers.submit(stored.load, devices), compile_afresh)
    return compile_afresh()
