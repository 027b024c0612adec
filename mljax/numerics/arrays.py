"""Formulas that serve both compiled code and a finished result."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def namespace(*values: object) -> ModuleType:
    """NumPy, unless JAX holds one of the values. Outside `jit`, JAX would compile each operation."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(values)) else np
