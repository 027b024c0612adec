"""Joining and leaving the processes of a cluster job."""

import contextlib
import ipaddress
import os
import socket
import sys
import warnings
from collections.abc import Iterator

from mljax.errors import OptionError

_VARIABLES = ("MLJAX_COORDINATOR", "MLJAX_PROCESSES", "MLJAX_PROCESS_ID")
_MOST_PROCESSES = 2**16
_PATIENCE_MS = 300_000


def bind_address(coordinator: str) -> str | None:
    """Where the first process listens; None is on every interface.

    A host's own name often resolves to a loopback address there, where no other host can reach it.
    """
    host = coordinator.rpartition(":")[0].strip("[]")
    try:
        return coordinator if host == "localhost" or ipaddress.ip_address(host).is_loopback else None
    except ValueError:
        return None


def own_gpu(places: list[str], index: int) -> int | None:
    """Processes that see the same GPUs take one each, in order. None for one that is alone with them."""
    return places[:index].count(places[index]) if places.count(places[index]) > 1 else None


def _share_gpus(count: int, index: int) -> None:
    import jax

    from mljax.batch import jax_internals

    if (store := jax_internals.coordinator()) is None:
        warnings.warn(
            "With this JAX, processes that share a host cannot divide its GPUs by themselves. If it has any, "
            "give each process its own by CUDA_VISIBLE_DEVICES.",
            stacklevel=1,
        )
        return
    store.key_value_set(
        f"mljax/place/{index}", f"{socket.gethostname()} {os.environ.get('CUDA_VISIBLE_DEVICES')}"
    )
    places = [store.blocking_key_value_get(f"mljax/place/{k}", _PATIENCE_MS) for k in range(count)]
    gpu = own_gpu(places, index)
    if gpu is not None and jax.config.values["jax_cuda_visible_devices"] == "all":
        jax.config.update("jax_cuda_visible_devices", str(gpu))
        jax.config.update("jax_rocm_visible_devices", str(gpu))


def _join() -> None:
    import jax

    # JAX would take SIGTERM as notice of a preemption, and carry on. Our chunks are safe already.
    jax.config.update("jax_enable_preemption_service", False)
    address, count, index = (os.environ.get(name) for name in _VARIABLES)
    try:
        if not (address and count and index):
            jax.distributed.initialize()
            return
        if ":" not in address or int(count) > _MOST_PROCESSES:
            raise ValueError(f"it takes HOST:PORT, and at most {_MOST_PROCESSES:,} processes")
        jax.distributed.initialize(
            address, int(count), int(index), coordinator_bind_address=bind_address(address)
        )
        _share_gpus(int(count), int(index))
    except (ValueError, RuntimeError) as error:
        raise OptionError(
            f"Cannot join a cluster ({error}). Run under srun or mpirun, or set {', '.join(_VARIABLES)}."
        ) from None


@contextlib.contextmanager
def shared_work(distributed: bool) -> Iterator[bool]:
    """Yields whether this process reports. It does so after the block, once the cluster has dissolved.

    Processes wait for each other to leave, and JAX kills them all if that takes five minutes.
    """
    import jax

    if distributed:
        # The collectives library greets on stdout, where only results belong.
        sys.stdout = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)
        _join()
    yield jax.process_index() == 0
    if distributed:
        jax.distributed.shutdown()
