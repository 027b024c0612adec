"""Compiled programs on disk, found by what they compute.

JAX's own cache finds a program only after tracing and lowering it, which takes longer than a study runs.
"""

import contextlib
import hashlib
import os
import pickle
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from mljax import provenance
from mljax.batch import cache, jax_internals
from mljax.files import write_atomically

_DIGEST_BYTES = 32
_SETTINGS_THAT_SHAPE_A_PROGRAM = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
    "jax_exec_time_optimization_effort",
)


class Stored(NamedTuple):
    executable: bytes
    argument_structure: PyTreeDef
    result_structure: PyTreeDef
    result_shapes: object
    device_count: int  # JAX puts a program without results on one device, however many it is offered

    def load(self, devices: list[jax.Device]) -> Compiled:
        # JAX finds LAPACK's routines when it lowers a call to one. Without them the program would crash.
        if b"lapack_" in self.executable:
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        deserialize = cast(Callable[..., Compiled], jax_internals.find("deserialize"))
        return deserialize(*self[:3], execution_devices=devices[: self.device_count])


def _folder() -> Path | None:
    config = jax.config.values
    folder = config["jax_compilation_cache_dir"]
    switched_on = config["jax_enable_compilation_cache"] and os.environ.get("MLJAX_CACHE_DIR") != ""
    is_local = folder and not cache.is_remote(folder) and os.path.isdir(folder)
    return Path(folder) if switched_on and is_local else None


def _machine(devices: list[jax.Device]) -> str | None:
    """The nodes of a cluster may share a cache, but not their processors' instructions."""
    if (kind := jax_internals.processor_of(devices)) is None:
        return None
    return f"{kind} {[(one.id, one.device_kind) for one in devices]} {devices[0].client.platform_version}"


def _jax_has_the_means() -> bool:
    can_save = all(map(jax_internals.find, ("serialize", "deserialize")))
    return can_save and jax_internals.without_jax_cache() is not None


def location(description: str, devices: list[jax.Device]) -> Path | None:
    """None where nothing may be cached. Any edit to the package makes its stored programs stale."""
    folder = _folder()
    if folder is None or jax.process_count() > 1 or not _jax_has_the_means():
        return None
    versions, machine = provenance.library_versions(), _machine(devices)
    if versions["source"] == provenance.EDITED or machine is None:
        return None
    settings = [jax.config.values.get(name) for name in _SETTINGS_THAT_SHAPE_A_PROGRAM]
    context = f"{description} {versions} {machine} {settings} {os.environ.get('XLA_FLAGS')}"
    return folder / f"mljax-{hashlib.sha256(context.encode()).hexdigest()}.program"


def read(path: Path) -> Stored | None:
    """None if it is missing or damaged. Like JAX's own cache, the folder is trusted with code."""
    with contextlib.suppress(Exception):  # unpickling can raise anything
        stored = path.read_bytes()
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() == digest:
            return Stored._make(pickle.loads(zlib.decompress(content)))
    return None


def compile_and_write(lowered: Lowered, options: dict[str, str | bool], path: Path) -> Compiled:
    """A program that came from JAX's cache would be saved without its kernels.

    So this one stays out of that cache, and `lowered` must have a name that none of its entries has.
    """
    with jax_internals.without_jax_cache() or contextlib.nullcontext():
        compiled = lowered.compile(options)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), lowered.out_info)
    with contextlib.suppress(Exception):  # whatever keeps it from being saved, it is only compiled again
        used = compiled.runtime_executable().local_devices()  # type: ignore[union-attr]
        stored = Stored._make([*cast(Callable, jax_internals.find("serialize"))(compiled), shapes, len(used)])
        content = zlib.compress(pickle.dumps(stored), level=1)
        write_atomically(path, hashlib.sha256(content).digest() + content, overwrite=True)
    return compiled
