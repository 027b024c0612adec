"""Process-wide JAX settings, made only when they are asked for: by the command line, or `mljax.configure`."""

import functools
import os
from importlib import metadata
from pathlib import Path

from mljax.batch import cache

# XLA ignores an extra option that it does not know.
EXTRA_OPTIONS = "xla_backend_extra_options"
_LOOP_OPTIONS = (
    # Compile a whole loop into one kernel, instead of dispatching each step's.
    "xla_cpu_small_while_loop_byte_threshold=100000000000",
    # LLVM would unroll a short loop before it tries to vectorise it, and leave it scalar.
    "xla_cpu_disable_loop_unrolling=true",
)

# It aborts on a flag that it does not know, so these go only to the versions that they were tried on.
_TRIED_ON = ("0.10.", "0.11.", "0.12.")
_FLAGS = {
    "xla_cpu_experimental_ynn_fusion_type": "dot",  # its other calls would split a loop's kernel
    "xla_cpu_multi_thread_eigen": "false",  # each core has a device already
    "xla_cpu_prefer_vector_width": "512",
}


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _jaxlib() -> str:
    return metadata.version("jaxlib")


def is_tried_version() -> bool:
    return _jaxlib().startswith(_TRIED_ON)


def missing_flags(given: str) -> dict[str, str]:
    """Ours, where the user's own flags set no other value."""
    ours = {EXTRA_OPTIONS: ",".join(_LOOP_OPTIONS)}
    ours |= _FLAGS if is_tried_version() else {}
    if _jaxlib().startswith("0.10."):
        # The older code generator compiles a third sooner, and its code is as fast. Later versions lack it.
        ours["xla_cpu_use_fusion_emitters"] = "false"
    return {name: value for name, value in ours.items() if name not in given}


def xla_flags(given: str = "") -> str:
    return " ".join([given, *(f"--{name}={value}" for name, value in missing_flags(given).items())]).strip()


def start_devices(cores: int | None = None) -> None:
    """One device for each core. It must come before JAX's first computation."""
    os.environ["XLA_FLAGS"] = flags = xla_flags(os.environ.get("XLA_FLAGS", ""))
    # The small products of NumPy and LAPACK lose more to threads than they gain.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import jax

    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "xla_force_host_platform_device_count" in flags
    if cores or not chosen:
        jax.config.update("jax_num_cpu_devices", cores or usable_cores())


def start_cache(chosen: str | os.PathLike[str] | None = None) -> bool:
    """Keep compiled programs between runs. Returns whether there is a place for them."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    place = cache.usable_place(chosen)
    jax.config.update("jax_compilation_cache_dir", place and place.path)
    compilation_cache.reset_cache()
    if (
        place
        and "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ
        and not cache.is_remote(place.path)
    ):
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if place and place.is_ours:
        cache.remove_damaged(Path(place.path))
    return place is not None
