"""Everything about an estimator that is fixed at compile time."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jax import Array

from mljax import limits
from mljax.filters.particle import ParticleSettings
from mljax.model.parameters import Cell


@dataclass(frozen=True)
class Likelihood:
    scheme: str
    innovations: str

    def tail(self, cell: Cell) -> Array | None:
        return cell.tail if self.innovations == "student" else None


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
class Estimator:
    method: str
    likelihood: Likelihood
    search: SearchSettings
    saem: SaemSettings | None
    climb_first: bool  # False where SAEM starts from a given point, not the Gaussian filter's maximum


def describe_settings(settings: Estimator, given: Mapping[str, Any]) -> dict[str, Any]:
    """For the record kept with a result."""
    plain = {"preset": given.get("preset"), "u0": given.get("u0"), "bootstrap": given.get("bootstrap", 0)}
    nested = dataclasses.asdict(settings)
    return plain | nested.pop("likelihood") | nested


def require_affordable(settings: Estimator, samples: int, working_bytes: int) -> None:
    """Sizes that are each within their limit can still multiply to more than a machine can do."""
    limits.require_memory(working_bytes)
    if settings.saem is not None:
        limits.require_particle_steps(settings.saem.filter.particles * settings.saem.iterations * samples)
