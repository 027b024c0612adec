"""The types of the plain dicts in results. They index and dump as JSON like any dict."""

from typing import NotRequired, TypedDict

import numpy as np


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


class AuxiliaryArrays(TypedDict):
    value: np.ndarray
    se: np.ndarray
    interval: np.ndarray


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
    interval: NotRequired[dict[str, list[float]]]  # of 95%, by those names or a conductance's


class CellProperty(TypedDict):
    value: float | None
    interval: list[float] | None
    recorded: float | None


class SweepScore(TypedDict):
    source: str
    sweep: int | None
    window_ms: list[float]
    current: float | None
    recorded_spikes: int
    predicted_spikes: float
    predicted_range: list[int]
    count_right: bool
    recorded_latency_ms: float | None
    predicted_latency_ms: float | None
    voltage_error_mV: float
    coincidence: float | None
    repeatability: float | None
    extrapolation: NotRequired[str | None]  # "stronger", "weaker" or "other protocol"


class Scores(TypedDict):
    sweeps: int
    sweeps_firing: int
    sweeps_right: int
    count_error: float | None
    voltage_error_mV: float
    peak_error_mV: float | None
    width_ratio: float | None
    coincidence: float | None
    repeatability: float | None
    coincidence_ms: float
    short_interval_ratio: NotRequired[float | None]
    extra_swings_per_s: NotRequired[float | None]
    latency_ratio: NotRequired[float | None]
    rebounds_missed: NotRequired[int]
    lifelike: NotRequired[bool]


class View(TypedDict):
    start: float
    recorded: np.ndarray  # (2, points): times and voltages
    predicted: np.ndarray
    current: np.ndarray
    current_unit: str | None
    recorded_spikes: np.ndarray
    predicted_spikes: list[np.ndarray]


class DesignRecord(TypedDict):
    duration_ms: float
    dt_ms: float
    first_voltage: float
    first_gate: float | dict[str, float] | None
    measurement_noise: NotRequired[float]
    tail: NotRequired[float]


class OtherCode(TypedDict):
    versions: dict[str, str]
    replicates: list[list[int]]


class Accuracy(TypedDict):
    mean: float
    mean_mc_error: float
    rmse: float
    rmse_mc_error: float
    median_se: float
    coverage: float
    coverage_mc_error: float


class StudySummary(TypedDict):
    replicates: int
    ok: int
    flagged: dict[str, int]
    parameters: dict[str, Accuracy]
    auxiliary: dict[str, Accuracy]
    paper: dict[str, dict[str, float]]


class InputFault(TypedDict):
    source: str
    sweep: int | None
    message: str


class Effect(TypedDict):
    value: float
    se: float
    interval: list[float]
    p: float
    p_adjusted: float
    df: float


class PoorCell(TypedDict):
    row: int
    name: str
    reason: str


class Reanalysis(TypedDict):
    """A population without some of its rows. Where the others do not allow the comparison, it is empty."""

    rows: list[int]
    names: list[str]
    typical: dict[str, float]
    effects: dict[str, dict[str, Effect]]
    recorded_effects: dict[str, dict[str, Effect]]
    rejected: int | None  # how many of the others' residuals reject the model, if they were tested again


class PowerOfTest(TypedDict):
    truth: float
    mean: float
    rmse: float
    median_se: float
    found: float
    found_mc_error: float
    coverage: float
    coverage_mc_error: float
    spread: float
    true_spread: float
    animal_spread: float
    true_animal_spread: float


class ExperimentRecord(TypedDict):
    animals: int
    cells: int
    treated: str
    duration_ms: float
    dt_ms: float
    params: dict[str, float]
    effect: dict[str, float]
    spread: dict[str, float]
    animal_spread: dict[str, float]
    recording_spread: dict[str, float]
    effect_spread: NotRequired[dict[str, float]]


class Statistic(TypedDict):
    value: float
    se: float
    interval: list[float]
    unit: str
