"""The command line's speed, from Python."""

import os
import warnings

from mljax import limits
from mljax.batch import runtime
from mljax.errors import OptionError


def _has_computed() -> bool:
    """JAX refuses another number of devices once it has started."""
    import jax

    devices = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(devices) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", devices)
    return False


def _is_set_up(cores: int | None) -> bool:
    import jax

    flags = os.environ.get("XLA_FLAGS", "")
    return flags == runtime.xla_flags(flags) and cores in (None, jax.config.values["jax_num_cpu_devices"])


def configure(*, cores: int | None = None, cache: bool | str | os.PathLike[str] = True) -> None:
    """Set up JAX as the `mljax` command does: all cores, its compiler flags, and the cache of programs.

    Call it once, before anything is computed. It holds for all JAX code in this process.

    Args:
        cores: How many CPU cores to use. By default, all.
        cache: A folder for compiled programs, True for the usual one, or False for none.
    """
    if cores is not None and (type(cores) is not int or not 1 <= cores <= limits.CORES):
        raise OptionError(f"cores must be a whole number from 1 to {limits.CORES:,}, not {cores!r}.")
    if not isinstance(cache, bool | str | os.PathLike):
        raise OptionError(f"cache takes a folder, True or False, not {cache!r}.")
    if not _has_computed():
        runtime.start_devices(cores)
    elif not _is_set_up(cores):
        warnings.warn(
            "JAX has started already, so only the cache is set up. For all cores and the faster loops, "
            "restart Python and call mljax.configure() first.",
            stacklevel=2,
        )
    chosen = None if cache is True else cache or ""
    if not runtime.start_cache(chosen) and chosen:
        raise OptionError(f"Cannot write to the cache folder {chosen}. Choose another, or cache=False.")
