"""A neuron with values for its parameters, as a pytree."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike

from mljax.model import library
from mljax.model.kinetics import Quantity
from mljax.model.names import AUXILIARY
from mljax.model.neuron import Neuron


class Cell(eqx.Module):
    """The neuron's `params`, with the values that tie it to a recording.

    `gain` turns injected current into the units of `I`. `tail` is the reciprocal of the
    innovations' degrees of freedom, used only with Student-t innovations. `measurement_noise` is
    a standard deviation in mV, or None if the voltage is recorded exactly. The recording is higher
    than the membrane by `electrode` times the current. `slack` is the tracking filter's.
    """

    params: Any
    gain: Any = 1.0
    tail: Any = 0.25
    measurement_noise: Any = None
    electrode: Any = None
    slack: Any = None
    neuron: Neuron = eqx.field(static=True, default=library.DEFAULT)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name) if name in AUXILIARY else self.params[name]

    def value(self, quantity: Quantity) -> Any:
        if not isinstance(quantity, str):
            return quantity
        return -self[quantity[1:]] if quantity.startswith("-") else self[quantity]

    def replace(self, **values: Any) -> "Cell":
        auxiliary = {name: values.pop(name, self[name]) for name in AUXILIARY}
        return Cell(self.params.replace(**values), neuron=self.neuron, **auxiliary)

    def astype(self, dtype: DTypeLike) -> "Cell":
        def cast(value: Any) -> Any:
            return value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)

        return jax.tree.map(cast, self)


def make_cell(neuron: Neuron, values: Mapping[str, Any]) -> Cell:
    """Parameters that are not named keep the neuron's usual values."""
    return Cell(library.habits_of(neuron).params({}), neuron=neuron).replace(**values)
