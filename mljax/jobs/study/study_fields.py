"""The types of the plain dicts in a study's result."""

from typing import NotRequired, TypedDict

import numpy as np


class AuxiliaryArrays(TypedDict):
    value: np.ndarray
    se: np.ndarray
    interval: np.ndarray


class DesignRecord(TypedDict):
    duration_ms: float
    dt_ms: float
    first_voltage: float
    first_gate: float | dict[str, float] | None
    measurement_noise: NotRequired[float]
    tail: NotRequired[float]
    noise_pA: NotRequired[float]  # these three in voltage clamp
    noise_ms: NotRequired[float]
    access_MOhm: NotRequired[float]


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
