"""Every private name of JAX that mljax uses. An upgrade may take any away, and then only speed is lost."""

import importlib
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from operator import attrgetter
from typing import Protocol, cast

import jax

NAMES = {
    "compress": "jax._src.compilation_cache:compress_executable",
    "decompress": "jax._src.compilation_cache:decompress_executable",
    "least_cached_seconds": "jax._src.config:persistent_cache_min_compile_time_secs",
    "topology": "jax._src.lib:xla_client.get_topology_for_devices",
    "parse_options": "jax._src.lib:xla_client.CompileOptions.ParseFromString",
    "compile_options": "jax._src.compiler:get_compile_options",
    "coordinator": "jax._src.distributed:global_state.client",
    "serialize": "jax.experimental.serialize_executable:serialize",
    "deserialize": "jax.experimental.serialize_executable:deserialize_and_load",
}


def find(key: str) -> Callable | None:
    module, name = NAMES[key].split(":")
    try:
        return attrgetter(name)(importlib.import_module(module))
    except (ImportError, AttributeError):
        return None


def replace(key: str, function: Callable) -> None:
    module, name = NAMES[key].split(":")
    setattr(importlib.import_module(module), name, function)


def without_jax_cache() -> AbstractContextManager | None:
    """Within it, what this thread compiles stays out of JAX's own cache."""
    setting = find("least_cached_seconds")
    return setting(math.inf) if callable(setting) else None


def processor_of(devices: Sequence[jax.Device]) -> str | None:
    """It differs between processors with other instructions. None if JAX cannot tell."""
    try:
        return str(cast(Callable, find("topology"))(list(devices)).fingerprint())
    except (TypeError, AttributeError):
        return None
    except jax.errors.JaxRuntimeError:  # a device without a topology is known by its kind
        return ""


class Coordinator(Protocol):
    def key_value_set(self, key: str, value: str) -> None: ...
    def blocking_key_value_get(self, key: str, milliseconds: int) -> str: ...


def coordinator() -> Coordinator | None:
    """Its store is the only channel between the processes of a cluster that does not start the devices."""
    found = find("coordinator")
    return cast(Coordinator, found) if hasattr(found, "blocking_key_value_get") else None
