"""The types of the plain dicts in a fit's result. They index and dump as JSON like any dict."""

from typing import NotRequired, TypedDict

from mljax.jobs.score.clamp_scores import ClampScores


class FiringFeatures(TypedDict):
    spikes: float
    peak_mV: float
    width_ms: float
    median_mV: float


class SweepFiring(TypedDict):
    sweep: int | None
    recording: FiringFeatures
    model: FiringFeatures
    alike: bool


class FiringCheck(TypedDict):
    recording: FiringFeatures
    model: FiringFeatures
    sweeps: NotRequired[list[SweepFiring]]
    threshold_mV: float


class Auxiliary(TypedDict):
    value: float
    se: float  # 0 if it was held
    interval: NotRequired[list[float]]


class Maximum(TypedDict):
    params: dict[str, float]
    se: dict[str, float]
    auxiliary: dict[str, float]
    log_likelihood: float
    fires_like_recording: bool
    firing: FiringFeatures


class PriorRecord(TypedDict):
    mean: float
    sd: float
    log: bool


class WholeCell(TypedDict):
    capacitance_pF: float
    soma_capacitance_pF: float
    conductances_nS: dict[str, float]
    electrode_MOhm: float | None
    # From a voltage clamp: the slope resistance at its holding potential, without and with the access.
    membrane_MOhm: NotRequired[float]
    access_MOhm: NotRequired[float]
    total_MOhm: NotRequired[float]
    interval: NotRequired[dict[str, list[float]]]  # of 95%, by those names or a conductance's


class ClampRecord(TypedDict):
    holding_mV: float
    fitted: ClampScores
    narrowing: dict[str, float]  # each standard error, as a share of that from the current clamp alone


class CellProperty(TypedDict):
    value: float | None
    interval: list[float] | None
    recorded: float | None


class InputFault(TypedDict):
    source: str
    sweep: int | None
    message: str
