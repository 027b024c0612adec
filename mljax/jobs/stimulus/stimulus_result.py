"""A designed current, and the files that a rig can play."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from mljax.errors import OptionError
from mljax.files import write_atomically
from mljax.presentation import frames
from mljax.presentation.spreadsheets import columns_csv
from mljax.presentation.tables import Summary, Table, Title, number, summary
from mljax.presentation.tagged_json import stored

# The Axon Text File of one sweep, as Clampex takes it for a waveform.
_ATF_HEADER = (
    "ATF\t1.0",
    "4\t2",
    '"AcquisitionMode=Episodic Stimulation"',
    '"SweepStartTimesMS=0.000"',
    '"SignalsExported=IN 0"',
    '"Signals="\t"IN 0"',
    '"Time (s)"\t"Trace #1 (pA)"',
)


@stored
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Stimulus(frames.Result):
    """The current to record next. Its table has a row for each sample.

    Attributes:
        source: The recording that it was designed for.
        dt: Its time step in ms.
        current: In pA, with shape (samples,). It begins and ends at the holding current.
        voltage: One simulation of the cell under it, in mV.
        errors: For each chosen conductance, the standard error of its logarithm: `now`, and as expected once
            the `designed` current has been recorded too, or else `steps` of the same duration and range.
            After a comparison they take the kinetics as known, since both recordings share those.
        current_range: The lowest and the highest current that it was allowed, in pA.
        voltage_range: The lowest voltage of its simulations, and their highest mean over 50 ms.
        seed: Of the random numbers.
        versions: Of mljax and its libraries.
        warnings: Reasons to doubt the result.
        notes: What was chosen on the way.
    """

    source: str
    dt: float
    current: np.ndarray
    voltage: np.ndarray
    errors: dict[str, dict[str, float]]
    current_range: list[float]
    voltage_range: list[float]
    seed: int
    versions: dict[str, str]
    warnings: list[str]
    notes: list[str]

    _not_in_json = ("current", "voltage")

    @property
    def time(self) -> np.ndarray:
        """In ms, for each sample."""
        return self.dt * np.arange(len(self.current))

    def columns(self) -> frames.Columns:
        return {"time_ms": self.time, "current_pA": self.current}

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the current for a rig to play.

        Args:
            path: A file that ends in .atf, for Clampex, or in .csv.
            overwrite: Whether to replace a file that exists.
        """
        if (suffix := Path(path).suffix.lower()) not in (".atf", ".csv"):
            raise OptionError(f"{path}: a stimulus is written as .atf or .csv. Choose one of those endings.")
        write_atomically(path, as_atf(self) if suffix == ".atf" else as_csv(self), overwrite=overwrite)


def as_csv(stimulus: Stimulus) -> Iterator[str]:
    return chain(["time_ms,current_pA\n"], columns_csv(stimulus.columns(), ["%.10g", "%.6g"]))


def as_atf(stimulus: Stimulus) -> Iterator[str]:
    rows = (
        f"{time / 1000:.6f}\t{current:.6g}"
        for time, current in zip(stimulus.time, stimulus.current, strict=True)
    )
    return (f"{line}\r\n" for line in chain(_ATF_HEADER, rows))


@summary.register
def _shown(stimulus: Stimulus) -> Summary:
    (low, high), (lowest, highest) = stimulus.current_range, stimulus.voltage_range
    rows = [
        [name, *(number(one[x], 2) for x in ("now", "steps", "designed"))]
        for name, one in stimulus.errors.items()
    ]
    return [
        Title(f"A current of {number(stimulus.time[-1])} ms for {stimulus.source}"),
        f"It lies within {number(low, 3)} to {number(high, 3)} pA. In simulations the voltage stays above "
        f"{lowest:.0f} mV, and its mean over 50 ms below {highest:.0f} mV.",
        Table(["standard error, in the logarithm", "now", "with more steps", "with this current"], rows),
    ]
