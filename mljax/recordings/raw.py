"""What a format's reader hands over: channels as the file has them, before any is chosen."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mljax.recordings.timing import Step

TRUNCATED = "the file is truncated: its header promises more samples than it holds. Copy it again."


@dataclass
class Signal:
    """One sweep of one channel."""

    name: str
    values: np.ndarray
    dt: Step | None  # None if the file does not say
    command: np.ndarray | None = None  # pA
    start: float = 0.0  # ms, on a clock that the file's channels share
    potential: np.ndarray | None = None  # mV: the command, if this is the current of a voltage clamp


@dataclass
class Output:
    """What a protocol sent to an output that may or may not reach this cell."""

    name: str
    sweeps: list[np.ndarray | None]
    is_current: bool  # and then in pA


@dataclass
class RawChannel:
    name: str
    unit: str
    sweeps: list[Signal]
    is_signal: bool = True  # not a column of times or labels
    no_command: str | None = None  # why the protocol's command could not be rebuilt
    command_may_be_measured: bool = False  # where the format does not tell a command from a monitor
    other_outputs: list[Output] = field(default_factory=list)
    monitor: "RawChannel | None" = None  # where the format says which current goes with this voltage


@dataclass
class RawFile:
    channels: list[RawChannel]
    clamp: Literal["current", "voltage"] | None = None
    columns_are_sweeps: bool = False  # in a table, several voltage columns are sweeps of one cell
    channels_are_simultaneous: bool = True
    names_what_is_left_out: bool = False  # a user's own arrays may each matter
    has_unequal_stamps: bool = False  # far from even, and in an unknown unit
    missing_step: str = "the file does not hold its sampling step. Give it in ms with --dt."
    notes: list[str] = field(default_factory=list)
    clamped: list[RawChannel] = field(default_factory=list)  # where the format tells each sweep's mode

    def in_voltage_clamp(self) -> "RawFile":
        return RawFile(self.clamped, "voltage", channels_are_simultaneous=False) if self.clamped else self
