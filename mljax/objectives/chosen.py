"""The options that a caller has given, once they are checked. What is absent takes its default."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, SupportsFloat, TypedDict

from mljax.model import library
from mljax.model.neuron import Neuron
from mljax.model.parts import Prior
from mljax.model.series import FirstGates
from mljax.recordings.clamp.commands import SETTLING_MS

Schedule = Callable[[int], SupportsFloat]


class ParticleOptions(TypedDict, total=False):
    proposal: str
    particles: int
    resampler: str
    resample_every: int


class SaemOptions(ParticleOptions, total=False):
    iterations: int
    burn_in: int
    gain_exponent: float
    phi_step: str
    gains: Schedule


class Chosen(SaemOptions, total=False):
    model: Neuron
    preset: str
    method: str
    scheme: str
    innovations: str
    substeps: int
    free: Sequence[str]
    bounds: Mapping[str, tuple[float | None, float | None]]
    priors: dict[str, Prior]
    u0: FirstGates
    measurement_noise: float | Literal["fit"]
    assume: tuple[str, ...]
    starts: int
    bootstrap: int
    subtracted: bool
    settling: float


def neuron_of(given: Chosen) -> Neuron:
    return given.get("model", library.DEFAULT)


def left_out_ms(given: Chosen, *, is_ideal: bool) -> float:
    """Of a voltage clamp's fit, after each jump. With an access resistance, the charging is fitted too."""
    return given.get("settling", SETTLING_MS) if is_ideal else 0.0
