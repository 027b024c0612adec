"""A cache of traced programs beside JAX's cache of compiled ones.

JAX finds a compiled program only after tracing it again, which takes longer than a study runs.
"""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax import export

from mljax import provenance
from mljax.files import write_atomically

_DIGEST_BYTES = 32
_SETTINGS_THAT_SHAPE_A_TRACE = ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable")


def register(*kinds: type) -> None:
    """A stored program can return only those named tuples that are registered."""
    for kind in kinds:
        export.register_namedtuple_serialization(kind, serialized_name=f"mljax.{kind.__name__}")


def _cache_folder() -> Path | None:
    config = jax.config.values
    folder = config["jax_compilation_cache_dir"]
    switched_on = config["jax_enable_compilation_cache"] and os.environ.get("MLJAX_CACHE_DIR") != ""
    return Path(folder) if switched_on and folder and os.path.isdir(folder) else None


def _location(description: str) -> Path | None:
    """None where nothing may be cached. Any edit to the package makes its stored programs stale."""
    folder = _cache_folder()
    if folder is None or jax.process_count() > 1 or provenance.source_digest() is None:
        return None
    settings = [jax.config.values[name] for name in _SETTINGS_THAT_SHAPE_A_TRACE]
    context = f"{description} {provenance.library_versions()} {jax.default_backend()} {settings}"
    return folder / f"mljax-{hashlib.sha256(context.encode()).hexdigest()}.program"


def _load(path: Path) -> export.Exported | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return export.deserialize(bytearray(content)) if hashlib.sha256(content).digest() == digest else None


def traced_once(jitted: Any, description: str, arguments: list[Any]) -> Callable[..., Any]:
    """`jitted` for these flat `arguments`. `description` must tell its program from every other."""
    path = _location(f"{description} {[(a.shape, a.dtype) for a in arguments]}")
    if path is None:
        return jitted
    program = _load(path)
    if program is None:
        program = export.export(jitted)(*arguments)
        content = bytes(program.serialize())
        try:
            write_atomically(path, hashlib.sha256(content).digest() + content, overwrite=True)
        except OSError:
            return jitted
        # The first run compiles what later runs will load, so that they find it in JAX's cache.
        program = export.deserialize(bytearray(content))
    return jax.jit(program.call)
