"""What a user can say about a recording, where the file does not say it or is wrong."""

import os
from dataclasses import dataclass

import numpy as np

from mljax import checks, choices, limits
from mljax.errors import OptionError
from mljax.recordings import units
from mljax.recordings.step_options import Levels, Steps, StepTimes, parse_levels, parse_times
from mljax.recordings.trace import RANGE_MV

FilePath = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """`read` describes each. They are checked at once, so that a wrong call is no fault of any file."""

    channel: int | None = None
    dt: float | None = None
    unit: str | None = None
    current_file: FilePath | None = None
    current_channel: int | None = None
    current_unit: str | None = None
    steps: Steps | None = None
    step_times: StepTimes | None = None
    spike_threshold: float | None = None
    junction_potential: float | None = None
    clamp: choices.Clamp | None = None
    holding: float | None = None

    def _check_clamp(self) -> None:
        checks.choice(self.clamp or "current", choices.Clamp, "clamp")
        if self.holding is not None and self.clamp in (None, "current"):
            raise OptionError("--holding is a voltage clamp's potential. Add --clamp voltage.")
        if self.holding is not None and not RANGE_MV[0] <= self.holding <= RANGE_MV[1]:
            raise OptionError(f"--holding is a potential in mV, such as -70, not {self.holding:g}.")
        if self.clamp == "voltage" and self.current_file is not None:
            raise OptionError("In voltage clamp the recording is the current. Leave out --current-file.")
        if self.clamp == "both" and (self.steps is not None or self.step_times is not None):
            raise OptionError(
                "With --clamp both, --steps could be in pA or in mV. In Python, read each file with its own."
            )

    def __post_init__(self) -> None:
        self._check_clamp()
        if self.dt is not None:
            if not (np.isfinite(self.dt) and self.dt > 0):
                raise OptionError(f"The time step (--dt) must be a positive number of ms, not {self.dt:g}.")
            limits.require_step(self.dt)
        if self.spike_threshold is not None and not abs(self.spike_threshold) <= 1000:
            raise OptionError(
                f"--spike-threshold is a level in mV, such as -20, not {self.spike_threshold:g}."
            )
        if not abs(self.junction_potential or 0) <= limits.JUNCTION_POTENTIAL_MV:
            raise OptionError(
                f"--junction-potential is in mV, such as 14, and at most {limits.JUNCTION_POTENTIAL_MV}; not "
                f"{self.junction_potential:g}."
            )
        if self.current_unit is not None and not units.to_picoamperes(self.current_unit):
            raise OptionError(f"{self.current_unit!r} is not a unit of current. Use A, uA, nA or pA.")
        named_source = self.current_file is not None or self.current_channel is not None
        if any([self.levels, self.times]) and named_source and self.clamp != "voltage":
            raise OptionError(
                "--steps and --step-times replace --current-file and --current-channel. Give one kind."
            )

    @property
    def levels(self) -> Levels | None:
        return None if self.steps is None else parse_levels(self.steps)

    @property
    def times(self) -> list[tuple[float, float]]:
        return [] if self.step_times is None else parse_times(self.step_times)

    @property
    def spans_sweeps(self) -> bool:
        """Do the steps call for several sweeps? Files of one sweep each then belong together."""
        return bool(self.times) if self.levels is None else len(self.levels.listed) != 1
