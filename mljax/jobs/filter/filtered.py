"""What the particle filter returns at known parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mljax.presentation.frames import Columns, Tabular


class Band(NamedTuple):
    """A state's mean, and 1.96 standard deviations to each side. For a gate, all three end at 0 and 1."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Filtered(Tabular):
    """The likelihood and the hidden states. Its table has a row for each sample.

    Arrays have one entry for each sample. Several `hidden` states lie along a last axis.

    Attributes:
        log_likelihood: The particle filter's estimate.
        gaussian_log_likelihood: The Gaussian filter's approximation.
        time: In ms.
        ess: The effective sample size.
        residuals: The Gaussian filter's standardised innovations, with 0 at the first sample.
        filtered: The `mean`, `low` and `high` of a 95% band, given the voltage so far.
        smoothed: The same, given the whole trace.
        paths: Independent draws given the whole trace, of shape (paths, samples).
        hidden: The names of the dynamic gates, and then of the dendrites.
        voltage: The band of the true voltage, where there is measurement noise.
    """

    log_likelihood: float
    gaussian_log_likelihood: float
    time: np.ndarray
    ess: np.ndarray
    residuals: np.ndarray
    filtered: Band | None
    smoothed: Band | None
    paths: np.ndarray
    hidden: tuple[str, ...] = ()
    voltage: Band | None = None

    def columns(self) -> Columns:
        columns, shape = {"time_ms": self.time}, (len(self.time), len(self.hidden))
        for k, name in enumerate(self.hidden):
            for prefix, band in ((name, self.filtered), (f"{name}_smoothed", self.smoothed)):
                edges = band._asdict() if band else {}
                columns |= {f"{prefix}_{edge}": values.reshape(shape)[:, k] for edge, values in edges.items()}
        if self.voltage:
            columns |= {f"V_smoothed_{edge}": values for edge, values in self.voltage._asdict().items()}
        columns["ess"] = self.ess
        for k, name in enumerate(self.hidden):
            columns |= {f"{name}_path_{n}": path.reshape(shape)[:, k] for n, path in enumerate(self.paths)}
        return columns
