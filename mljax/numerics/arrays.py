"""Formulas that serve both compiled code and a finished result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def namespace(*values: Any) -> Any:
    """NumPy, unless JAX holds one of the values. Outside `jit`, JAX would compile each operation."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def sigmoid(x: Any) -> Any:
    return jax.nn.sigmoid(x) if isinstance(x, jax.Array) else 0.5 + 0.5 * np.tanh(x / 2)
