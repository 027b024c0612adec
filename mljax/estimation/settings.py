"""Everything about an estimator that is fixed at compile time."""

from dataclasses import dataclass

from jax import Array

from mljax.filters.particle import ParticleSettings
from mljax.model.parameters import Model


@dataclass(frozen=True)
class Likelihood:
    scheme: str
    innovations: str

    def tail(self, model: Model) -> Array | None:
        return model.tail if self.innovations == "student" else None


@dataclass(frozen=True)
class SaemSettings:
    """The gain is 1 for `burn_in` iterations, then (iteration - burn_in) ** -gain_exponent."""

    filter: ParticleSettings
    iterations: int
    burn_in: int
    gain_exponent: float
    growing_particles: bool
    paths: int
    phi_step: str
    exact_hessian: bool  # in Louis' identity, as the paper has it; else the Gauss-Newton form


@dataclass(frozen=True)
class SearchSettings:
    """Score `draws` candidates, and climb from the best `starts` for at most `steps` evaluations."""

    draws: int
    starts: int
    steps: int
    prefer_firing: bool = False


@dataclass(frozen=True)
class Settings:
    method: str
    likelihood: Likelihood
    search: SearchSettings
    saem: SaemSettings | None
    climb_first: bool  # False where SAEM starts from a given point, not the Gaussian filter's maximum
