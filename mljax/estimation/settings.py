"""Everything about an estimator that is fixed at compile time."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mljax import limits
from mljax.filters.likelihood import Likelihood
from mljax.filters.particle import ParticleSettings


@dataclass(frozen=True)
class SaemSettings:
    """The gain is 1 for `burn_in` iterations, then (iteration - burn_in) ** -gain_exponent.

    `gains`, one for each iteration, replace that rule.
    """

    filter: ParticleSettings
    iterations: int
    burn_in: int
    gain_exponent: float
    growing_particles: bool
    paths: int
    phi_step: str
    exact_hessian: bool  # in Louis' identity, as the paper has it; else the Gauss-Newton form
    gains: tuple[float, ...] | None = None


@dataclass(frozen=True)
class SearchSettings:
    """Score `draws` candidates, and climb from the best `starts` for at most `steps` evaluations."""

    draws: int
    starts: int
    steps: int
    prefer_firing: bool = False


@dataclass(frozen=True)
class Estimator:
    method: str
    likelihood: Likelihood
    search: SearchSettings
    saem: SaemSettings | None
    climb_first: bool  # False where SAEM starts from a given point, not the Gaussian filter's maximum


def describe_settings(settings: Estimator, given: Mapping[str, Any]) -> dict[str, Any]:
    """For the record kept with a result."""
    plain = {"preset": given.get("preset"), "u0": given.get("u0"), "bootstrap": given.get("bootstrap", 0)}
    plain["measurement_noise"] = given.get("measurement_noise")
    nested = dataclasses.asdict(settings)
    return plain | nested.pop("likelihood") | nested


def require_affordable(settings: Estimator, samples: int, working_bytes: int) -> None:
    """Sizes that are each within their limit can still multiply to more than a machine can do."""
    limits.require_memory(working_bytes)
    if settings.saem is not None:
        limits.require_particle_steps(settings.saem.filter.particles * settings.saem.iterations * samples)


def climb_bytes(parameters: int) -> int:
    """For each sample. From XLA's memory analysis: the derivatives of about 14 arrays dominate."""
    return 56 * (parameters + 1)


def particle_bytes(settings: Estimator, samples: int, hidden: int) -> int:
    """The general guide keeps about a dozen matrices for each sample."""
    if settings.saem is None:
        return 0
    guide = 0 if settings.likelihood.substeps is None else 48 * (hidden + 1) ** 2 * samples
    return guide + settings.saem.filter.memory(samples)
