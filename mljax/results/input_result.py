"""What the inference of a cell's input returns."""

from dataclasses import dataclass, fields

import numpy as np

from mljax.model.formats.plain_data import Data
from mljax.model.neuron import Neuron
from mljax.results import frames, input_tables, tables, terminal
from mljax.results.fields import Statistic
from mljax.results.plain import plain
from mljax.solvers.residuals import ResidualTests


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Inputs(frames.Tabular):
    """The input that drove a cell during one recording. Its table has a row for each sample.

    The inputs' names are "excitation" and "inhibition", or else "current".

    Attributes:
        source: The file of the recording.
        sweep: Its number in that file.
        status: "ok"; "unidentified" if the recording does not tell the inputs apart; or "not_converged".
        time: In ms, for each sample of the recording.
        voltage: The recording itself, in mV.
        estimate: Each input at those times, given the whole recording.
        sd: Its standard deviation. The 95% band reaches 1.96 of them to either side.
        unit: Of both: nS or pA where the cell's gain is known, and else mS/cm2 or uA/cm2.
        reversal: Of each conductance, in mV.
        statistics: For each input, its `mean`, `sd` and time constant `tau`; and if it swells and fades, the
            `slow_sd` and `slow_tau` of that. Each has a `value`, `se`, 95% `interval` and `unit`.
        adjusted: The same for the cell's parameters that were fitted too.
        measurement_noise: The amplifier's noise, as a standard deviation in mV.
        explained: The share of each input's variance that its estimate follows.
        error_correlation: Between the errors of the two estimates. Near 1, little but their balance is known.
        residual_tests: Whether the residuals are independent and follow the fitted law.
        model: The neuron, with a synapse for each input.
        checksum: The SHA-256 of the recording's file, or of its samples.
        versions: Of mljax and its libraries.
        warnings: Reasons to doubt the result.
        notes: What was chosen on the way.
    """

    source: str
    sweep: int | None
    status: str
    time: np.ndarray
    voltage: np.ndarray
    estimate: dict[str, np.ndarray]
    sd: dict[str, np.ndarray]
    unit: str
    reversal: dict[str, float]
    statistics: dict[str, dict[str, Statistic]]
    adjusted: dict[str, Statistic]
    measurement_noise: float
    explained: dict[str, float]
    error_correlation: float | None
    residual_tests: ResidualTests
    model: Neuron
    checksum: str
    versions: dict[str, str]
    warnings: list[str]
    notes: list[str]

    def to_dict(self) -> Data:
        """As `mljax inputs --json` prints it: everything but the recorded voltage."""
        return plain(
            {field.name: getattr(self, field.name) for field in fields(self) if field.name != "voltage"}
        )

    def __repr__(self) -> str:
        return terminal.as_text(terminal.show_inputs(self))

    def columns(self) -> frames.Columns:
        columns = {"time_ms": self.time, "V_mV": self.voltage}
        for name, values in self.estimate.items():
            columns |= {name: values, f"{name}_sd": self.sd[name]}
        return columns

    def _repr_html_(self) -> str:
        below = [*input_tables.determination(self), *tables.remarks(self)]
        return frames.to_html(input_tables.statistic_rows(self), [input_tables.title(self)], below)
