"""Profile likelihoods of a fit."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mljax import checks, limits
from mljax.batch.mapping import run_one
from mljax.batch.padding import join_sweeps, working_dtype
from mljax.jobs.fitted.fit_result import Fit, likelihood_of, problem_of
from mljax.methods.catalogue import require_profiles
from mljax.presentation.frames import Columns, Tabular
from mljax.solvers.profile import profile_side

_log = logging.getLogger("mljax")

# Half the 95% point of a chi-square law with one degree of freedom.
DROP_95 = 1.920729


@dataclass(frozen=True, eq=False)
class Profile(Tabular):
    """The profile likelihood of one parameter. Its table has a row for each value.

    Attributes:
        name: The parameter's name.
        values: The values at which it was held, with shape (points,).
        log_likelihood: The highest log-likelihood at each, less the maximum.
        estimate: The parameter's estimate.
        se: Its standard error.
        unit: Its unit.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    estimate: float
    se: float
    unit: str = ""

    def columns(self) -> Columns:
        return {self.name: self.values, "log_likelihood": self.log_likelihood}

    @property
    def interval(self) -> tuple[float | None, float | None]:
        """The 95% likelihood-ratio interval; None at an end that the profile does not reach."""
        top, depth = int(np.nanargmax(self.log_likelihood)), np.sqrt(-self.log_likelihood)

        def crossing(side: slice) -> float | None:
            depths, values = depth[side], self.values[side]
            beyond = np.flatnonzero(depths >= DROP_95**0.5)
            if not len(beyond):
                return None
            pair = slice(beyond[0] - 1, beyond[0] + 1)
            return float(np.interp(DROP_95**0.5, depths[pair], values[pair]))

        return crossing(slice(top, None, -1)), crossing(slice(top, None))


def profile(
    fit: Fit, names: Sequence[str] | None = None, *, points: int = 8, reach: float = 3.5
) -> list[Profile]:
    """Profile likelihoods, by the Gaussian filter.

    Args:
        fit: A fit by any method but "tracking".
        names: The parameters to profile. By default all the free ones.
        points: The number of values on each side of the maximum.
        reach: How far they go, in standard errors, unless a bound comes first.
    """
    require_profiles(fit.settings)
    names = [
        checks.known_name(n, fit.free, "free parameter")
        for n in ([names] if isinstance(names, str) else names or fit.free)
    ]
    steps = np.linspace(
        0,
        checks.positive(reach, "reach"),
        checks.whole_number(points, "points", 2, limits.PROFILE_POINTS) + 1,
    )[1:]
    (space, top), series = problem_of(fit), join_sweeps(fit.traces, fit.settings["u0"])
    cell, free, dtype = space.held, space.free, working_dtype()
    profiles = []
    for name in names:
        _log.info("Profiling %s", name)
        k, logged = free.index(name), space.logged[free.index(name)]
        error = fit.se[name] / cell[name] if logged else fit.se[name]
        grids = [
            np.clip(top[k] + sign * error * steps, space.lower[k], space.upper[k]).astype(dtype)
            for sign in (-1, 1)
        ]
        left, right = (
            run_one(profile_side, top, space, series, np.int32(k), grid, likelihood=likelihood_of(fit))
            for grid in grids
        )
        grid, first = np.unique(np.concatenate([top[k : k + 1], *grids]), return_index=True)
        heights = np.concatenate([[0], left, right])[first]
        profiles.append(
            Profile(
                name,
                np.exp(grid) if logged else grid,
                heights - np.nanmax(heights),
                float(cell[name]),
                fit.se[name],
                fit.model.unit(name),
            )
        )
    return profiles
