"""The rig: what lies between the membrane and the recording."""

from typing import NamedTuple, TypeVar, cast

import numpy as np
from jax import Array

from mljax.model.values import Value

Signal = TypeVar("Signal", Array, np.ndarray)


class Rig(NamedTuple):
    """In current clamp it imposes a current through an electrode, and records the voltage at its top.

    In voltage clamp it imposes that voltage, and records the current. None stands for an ideal part.
    """

    gain: Value  # turns the recording's unit of current into uA/cm2
    electrode: Value | None  # the resistance that the bridge has not balanced, in mV for that unit
    noise: Value | None  # the amplifier's sd in mV, or None if it records exactly
    access: Value | None = None  # in MOhm: the resistance that the voltage clamp has not compensated
    pipette: Value | None = None  # in pF: the pipette's capacitance, less what the amplifier cancels
    bandwidth: Value | None = None  # of the amplifier's filter, in kHz

    def through_access(self, drop: Array | float) -> Array:
        """In pA, where the pipette is so many mV above the membrane."""
        assert self.access is not None
        return cast(Array, 1000 * drop / self.access)

    def injected(self, current: Array) -> Array:
        """In uA/cm2."""
        return self.gain * current

    def recorded(self, voltage: Signal, current: Signal | None) -> Signal:
        """What the amplifier sees of the membrane's `voltage`, apart from its noise."""
        if self.electrode is None or current is None:
            return voltage
        return cast(Signal, voltage + self.electrode * current)

    def membrane(self, recorded: Signal, current: Signal | None) -> Signal:
        return self.recorded(recorded, None if current is None else -current)
