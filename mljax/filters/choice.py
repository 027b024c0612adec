"""The one choice between the scalar and the general filter."""

import numpy as np
from jax.typing import ArrayLike

from mljax import checks, choices, limits
from mljax.errors import OptionError
from mljax.filters.general.general_filter import GeneralFilter
from mljax.filters.interface import Likelihood
from mljax.filters.scalar.scalar_filter import ScalarFilter
from mljax.filters.swarm import ParticleSettings
from mljax.model import arguments
from mljax.model.cell import Cell
from mljax.simulation.substeps import filter_substeps


def choose_filter(
    cell: Cell,
    scheme: str,
    innovations: str,
    dt: ArrayLike,
    substeps: int | None,
    *,
    rho: float = 0.0,
    longest: float = np.inf,
) -> Likelihood:
    """The scalar filter where it serves, unless `substeps` are asked for. Only the general one needs `dt`."""
    checks.choice(scheme, choices.Scheme, "scheme")
    checks.choice(innovations, choices.Innovations, "innovations")
    scalar = cell.neuron.is_scalar and cell.measurement_noise is None and substeps is None
    if (rho := arguments.rho(rho, scalar)) and (scheme, innovations) != ("euler", "gaussian"):
        raise OptionError(
            "Correlated noise (rho) is normal, and defined for the Euler scheme only. Add --scheme euler."
        )
    if scalar:
        return ScalarFilter(scheme, innovations, rho=rho)
    if scheme == "trapezoid":
        raise OptionError("The trapezoid scheme needs one gate and no measurement noise. Use midpoint.")
    if substeps is None:
        substeps = 1 if scheme == "euler" else filter_substeps(cell, dt, longest)
    most = 1 if scheme == "euler" else limits.FILTER_SUBSTEPS
    return GeneralFilter(scheme, innovations, checks.whole_number(substeps, f"substeps of {scheme}", 1, most))


def choose_particles(
    proposal: str, particles: int, resampler: str, resample_every: int | None
) -> ParticleSettings:
    if resample_every is None:
        resample_every = 20 if proposal == "guided" else 1  # only the guide keeps the weights even for long
    return ParticleSettings(
        checks.choice(proposal, choices.Proposal, "proposal"),
        checks.whole_number(particles, "The number of particles", 1, limits.PARTICLES),
        checks.choice(resampler, choices.Resampler, "resampler"),
        checks.whole_number(resample_every, "resample_every", 1, limits.RESAMPLE_EVERY),
    )
