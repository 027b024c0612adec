"""Process-wide JAX settings. The library never touches them; the command line sets them here."""

import os
import sys

from mljax.cli import cache

# Compile a whole scan into one loop instead of dispatching each step's kernels. JAX 0.12 does so by default.
LOOP_FLAG = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_jax() -> None:
    """One device per core, and a persistent compile cache. Too late once JAX is imported."""
    if "jax" in sys.modules:
        return
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {LOOP_FLAG}".strip()
    if "xla_force_host_platform_device_count" not in flags:
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(_usable_cores()))
    # The small products of NumPy and LAPACK lose more to threads than they gain.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    cache.configure()
