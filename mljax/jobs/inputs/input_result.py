"""What the inference of a cell's input returns."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from mljax.model.neuron import Neuron
from mljax.presentation import frames
from mljax.presentation.tables import Summary, Table, Title, number, span, summary
from mljax.presentation.tagged_json import stored
from mljax.solvers.residuals import ResidualTests


class Statistic(TypedDict):
    value: float
    se: float
    interval: list[float]
    unit: str


@stored
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Inputs(frames.Result):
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

    _not_in_json = ("voltage",)

    def columns(self) -> frames.Columns:
        columns = {"time_ms": self.time, "V_mV": self.voltage}
        for name, values in self.estimate.items():
            columns |= {name: values, f"{name}_sd": self.sd[name]}
        return columns


def title(inputs: Inputs) -> str:
    sweep = "" if inputs.sweep is None else f", sweep {inputs.sweep}"
    return f"The input to {inputs.model.name} in {inputs.source}{sweep}: {inputs.status}"


def _row(name: str, one: Statistic) -> list[str]:
    return [
        name,
        number(one["value"], 3),
        span(one["interval"]),
        one["unit"],
    ]


def statistic_rows(inputs: Inputs) -> Table:
    rows = [
        _row(f"{name}: {key}", one) for name, own in inputs.statistics.items() for key, one in own.items()
    ]
    return Table(
        ["", "estimate", "95% interval", "unit"],
        rows + [_row(*pair) for pair in inputs.adjusted.items()],
        (0, 3),
    )


def determination(inputs: Inputs) -> list[str]:
    shares = " and ".join(f"{share:.0%} of the {name}'s" for name, share in inputs.explained.items())
    sentences = [
        f"The estimate follows {shares} variance. The measurement noise is {inputs.measurement_noise:.2g} mV."
    ]
    if inputs.error_correlation is not None:
        sentences.append(
            f"Their errors have a correlation of {inputs.error_correlation:.2f}. The nearer that is to 1, "
            "the less is known beyond their balance, and the more the estimates move against each other."
        )
    return sentences


@summary.register
def _shown(inputs: Inputs) -> Summary:
    return [Title(title(inputs)), statistic_rows(inputs), *determination(inputs)]
