"""A cache of traced programs beside JAX's cache of compiled ones.

JAX finds a compiled program only after tracing it again, which takes longer than a study runs.
"""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax import export

from mljax.estimation.estimate import Point
from mljax.estimation.firing import Firing
from mljax.estimation.recorded import Finished, Maxima
from mljax.estimation.replicate import Estimates
from mljax.files import write_atomically

_DIGEST_BYTES = 32


for _returned in (Estimates, Finished, Firing, Maxima, Point):
    export.register_namedtuple_serialization(_returned, serialized_name=f"mljax.{_returned.__name__}")


@functools.cache
def _source_digest() -> bytes:
    """Any edit to the package makes its stored programs stale."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _location(description: str) -> Path | None:
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not folder or not os.path.isdir(folder) or jax.process_count() > 1:
        return None
    settings = (
        jax.config.values[name]
        for name in ("jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable")
    )
    context = f"{description} {jax.__version__} {jax.default_backend()} {list(settings)}"
    return Path(folder) / f"mljax-{hashlib.sha256(_source_digest() + context.encode()).hexdigest()}.program"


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
