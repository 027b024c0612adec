"""Compiled programs on disk, found by what they compute.

JAX's own cache finds a program only after tracing and lowering it, which takes longer than a study runs.
"""

import contextlib
import hashlib
import math
import os
import pickle
import zlib
from pathlib import Path
from typing import NamedTuple, cast

import jax
from jax._src.config import persistent_cache_min_compile_time_secs
from jax._src.lax.linalg import initialize_lapack
from jax._src.lib import xla_client
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from mljax import provenance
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

# A program that cannot be saved is only compiled again.
_CANNOT_SAVE = (OSError, ValueError, NotImplementedError, pickle.PicklingError, jax.errors.JaxRuntimeError)


class Stored(NamedTuple):
    executable: bytes
    argument_structure: PyTreeDef
    result_structure: PyTreeDef
    result_shapes: object
    device_count: int  # JAX puts a program without results on one device, however many it is offered

    def load(self, devices: list[jax.Device]) -> Compiled:
        # JAX finds LAPACK's routines when it lowers a call to one. Without them the program would crash.
        if b"lapack_" in self.executable:
            initialize_lapack()
        used = devices[: self.device_count]
        return serialize_executable.deserialize_and_load(*self[:3], execution_devices=used)


def _folder() -> Path | None:
    config = jax.config.values
    folder = config["jax_compilation_cache_dir"]
    switched_on = config["jax_enable_compilation_cache"] and os.environ.get("MLJAX_CACHE_DIR") != ""
    return Path(folder) if switched_on and folder and os.path.isdir(folder) else None


def _machine(devices: list[jax.Device]) -> str:
    """The nodes of a cluster may share a cache, but not their processors' instructions."""
    try:
        kind = xla_client.get_topology_for_devices(devices).fingerprint()
    except jax.errors.JaxRuntimeError:
        kind = None
    return f"{kind} {[(one.id, one.device_kind) for one in devices]} {devices[0].client.platform_version}"


def location(description: str, devices: list[jax.Device]) -> Path | None:
    """None where nothing may be cached. Any edit to the package makes its stored programs stale."""
    folder = _folder()
    if folder is None or jax.process_count() > 1:
        return None
    versions = provenance.library_versions()
    if versions["source"] == provenance.EDITED:
        return None
    settings = [jax.config.values.get(name) for name in _SETTINGS_THAT_SHAPE_A_PROGRAM]
    context = f"{description} {versions} {_machine(devices)} {settings} {os.environ.get('XLA_FLAGS')}"
    return folder / f"mljax-{hashlib.sha256(context.encode()).hexdigest()}.program"


def read(path: Path) -> Stored | None:
    """None if it is missing or damaged. Like JAX's own cache, the folder is trusted with code."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return pickle.loads(zlib.decompress(content)) if hashlib.sha256(content).digest() == digest else None


def compile_and_write(lowered: Lowered, options: dict[str, str | bool], path: Path) -> Compiled:
    """A program that came from JAX's cache would be saved without its kernels.

    So this one stays out of that cache, and `lowered` must have a name that none of its entries has.
    """
    with persistent_cache_min_compile_time_secs(math.inf):
        compiled = lowered.compile(options)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), lowered.out_info)
    with contextlib.suppress(*_CANNOT_SAVE):
        used = cast(xla_client.LoadedExecutable, compiled.runtime_executable()).local_devices()
        stored = Stored._make([*serialize_executable.serialize(compiled), shapes, len(used)])
        content = zlib.compress(pickle.dumps(stored), level=1)
        write_atomically(path, hashlib.sha256(content).digest() + content, overwrite=True)
    return compiled
