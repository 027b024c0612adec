"""What a simulation returns."""

from typing import NamedTuple

import numpy as np

from mljax.presentation.frames import Columns, Tabular
from mljax.simulation.clamp_sampling import ClampRun
from mljax.simulation.sampling import Sampled


class _Paths(NamedTuple):
    time: np.ndarray
    voltage: np.ndarray
    gate: np.ndarray


class Simulation(_Paths, Tabular):
    """Sample paths. It unpacks as `time, voltage, gate`, and its table has a row for each sample.

    Attributes:
        time: In ms, with shape (samples,).
        voltage: In mV, as it would be recorded. Its shape is (samples,), or (paths, samples) if `paths` was
            given.
        gates: Each dynamic gate and each dendrite's potential by name, in the shape of `voltage`.
        gate: The only one of `gates`, or all of them along a last axis.
        current: In voltage clamp, what the amplifier records: in pA, and positive outwards. `voltage` is then
            the membrane's.
        command: In voltage clamp, in mV.
        currents: In voltage clamp, that of each channel and of the leak, in pA.
    """

    gates: dict[str, np.ndarray]
    current: np.ndarray | None = None
    command: np.ndarray | None = None
    currents: dict[str, np.ndarray] | None = None

    @classmethod
    def of_clamp(cls, run: ClampRun) -> "Simulation":
        result = cls.of(Sampled(run.time, run.voltage, run.hidden))
        result.current, result.command, result.currents = run.current, run.command, run.currents
        return result

    @classmethod
    def of(cls, sampled: Sampled) -> "Simulation":
        time, voltage, hidden = sampled
        states = list(hidden.values()) or [np.empty((*voltage.shape, 0))]
        result = cls(time, voltage, states[0] if len(states) == 1 else np.stack(states, axis=-1))
        result.gates = hidden
        return result

    def columns(self) -> Columns:
        path, sample = np.divmod(np.arange(self.voltage.size), len(self.time))
        states = {name: values.ravel() for name, values in {"V_mV": self.voltage, **self.gates}.items()}
        if self.command is not None and self.current is not None:
            states = {"command_mV": self.command, "I_pA": self.current} | states
        return ({"path": path} if self.voltage.ndim > 1 else {}) | {"time_ms": self.time[sample], **states}
