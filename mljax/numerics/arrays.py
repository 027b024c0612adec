"""Formulas that serve both compiled code and a finished result."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def namespace(*values: object) -> ModuleType:
    """NumPy, unless JAX holds one of the values. Outside `jit`, JAX would compile each operation."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(values)) else np


def sigmoid(x: Array) -> Array:
    return jax.nn.sigmoid(x) if isinstance(x, Array) else 0.5 + 0.5 * np.tanh(x / 2)
