"""A neuron with values for its parameters, as a pytree."""

from collections.abc import Mapping
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mljax.model import library
from mljax.model.kinetics import Quantity
from mljax.model.library.morris_lecar import Parameters
from mljax.model.neuron import Neuron
from mljax.model.rig import Rig
from mljax.model.roles import AUXILIARY
from mljax.model.values import Value, Values


class Cell(eqx.Module):
    """The neuron's `params`, with the values that tie it to a recording.

    `tail` is the reciprocal of the innovations' degrees of freedom, used only with Student-t innovations.
    `slack` is the tracking filter's. The three drifts are what has changed in voltage clamp, since the cell
    was in current clamp. All others make up the `rig`.
    """

    params: Parameters | Values
    gain: Value = 1.0
    tail: Value = 0.25
    measurement_noise: Value | None = None
    electrode: Value | None = None
    slack: Value | None = None
    access_MOhm: Value | None = None
    pipette_pF: Value | None = None
    filter_kHz: Value | None = None
    drift_mV: Value | None = None  # of the command
    drift_nS: Value | None = None  # of the leak's conductance
    drift_pA: Value | None = None  # of the leak's current, at its reversal potential
    neuron: Neuron = eqx.field(static=True, default=library.DEFAULT)

    @property
    def rig(self) -> Rig:
        of_clamp = self.access_MOhm, self.pipette_pF, self.filter_kHz
        return Rig(self.gain, self.electrode, self.measurement_noise, *of_clamp)

    def __getitem__(self, name: str) -> Array:
        """Outside `jit` it may be a float, which serves the same formulas."""
        return cast(Array, getattr(self, name) if name in AUXILIARY else self.params[name])

    def value(self, quantity: Quantity) -> Array:
        if not isinstance(quantity, str):
            return cast(Array, quantity)
        return -self[quantity[1:]] if quantity.startswith("-") else self[quantity]

    def replace(self, **values: Value | None) -> "Cell":
        given = cast(dict[str, Value], values)
        auxiliary = {name: given.pop(name, self[name]) for name in AUXILIARY}
        return Cell(self.params.replace(**given), neuron=self.neuron, **auxiliary)

    def astype(self, dtype: DTypeLike) -> "Cell":
        return jax.tree.map(lambda x: x.astype(dtype) if isinstance(x, Array) else np.asarray(x, dtype), self)


def make_cell(neuron: Neuron, values: Mapping[str, Value]) -> Cell:
    """Parameters that are not named keep the neuron's usual values. An access resistance of 0 is none."""
    cell = Cell(library.usual_params(neuron), neuron.gain or 1.0, neuron=neuron).replace(**values)
    return cell.replace(access_MOhm=None) if values.get("access_MOhm") == 0 else cell
