"""What a format's reader hands over: channels as the file has them, before any is chosen."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

TRUNCATED = "the file is truncated: its header promises more samples than it holds. Copy it again."


@dataclass
class Signal:
    """One sweep of one channel."""

    name: str
    values: np.ndarray
    dt: Any  # ms: a number, one for each interval, or None if the file does not say
    command: np.ndarray | None = None  # pA


@dataclass
class Channel:
    name: str
    unit: str
    sweeps: list[Signal]
    is_signal: bool = True  # not a column of times or labels


@dataclass
class RawFile:
    channels: list[Channel]
    clamp: Literal["current", "voltage"] | None = None
    columns_are_sweeps: bool = False  # in a table, several voltage columns are sweeps of one cell
    channels_are_simultaneous: bool = True
    missing_step: str = "the file does not hold its sampling step. Give it in ms with --dt."
    notes: list[str] = field(default_factory=list)
