"""Process-wide JAX settings. The library never touches them; the command line sets them here."""

import os
import sys
from pathlib import Path

# Compile a whole scan into one loop instead of dispatching each step's kernels. JAX 0.12 does so by default.
_LOOP_FLAG = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"

_CLUSTER_VARIABLES = ("MLJAX_COORDINATOR", "MLJAX_PROCESSES", "MLJAX_PROCESS_ID")


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cache_folder() -> Path | None:
    """None if caching is switched off, or the folder cannot be written."""
    from platformdirs import user_cache_path

    chosen = os.environ.get("MLJAX_CACHE_DIR", os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    if chosen == "":
        return None
    folder = Path(chosen) if chosen else user_cache_path("mljax")
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def _join_cluster() -> None:
    import jax

    from mljax.errors import OptionError

    # The collectives library greets on stdout, where only results belong.
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    address, count, index = (os.environ.get(name) for name in _CLUSTER_VARIABLES)
    try:
        if address and count and index:
            jax.distributed.initialize(address, int(count), int(index), coordinator_bind_address=address)
        else:
            jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise OptionError(
            f"Cannot join a cluster ({error}). Run under srun or mpirun, "
            f"or set {', '.join(_CLUSTER_VARIABLES)}."
        ) from None


def start_jax(*, distributed: bool = False) -> bool:
    """One device per core, and a persistent compile cache. Returns whether this process reports."""
    if "jax" not in sys.modules:
        flags = os.environ.get("XLA_FLAGS", "")
        if "xla_backend_extra_options" not in flags:
            os.environ["XLA_FLAGS"] = f"{flags} {_LOOP_FLAG}".strip()
        if "xla_force_host_platform_device_count" not in flags:
            os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(_usable_cores()))
        # The small products of NumPy and LAPACK lose more to threads than they gain.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        if folder := _cache_folder():
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    import jax

    if distributed:
        _join_cluster()
    return jax.process_index() == 0
