"""What recording a current would teach about a fitted cell, and whether it is safe, over its draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from mljax.batch import mapping, padding
from mljax.batch.layouts import plan_layout
from mljax.batch.runs import Fetch
from mljax.filters.interface import Filter
from mljax.jobs.fitted.fit_result import Fit, cell_of, law_of, likelihood_of, substeps_of
from mljax.methods.catalogue import has_likelihood
from mljax.model.series import Series
from mljax.objectives.space import Space, make_space
from mljax.objectives.tuning import tuned
from mljax.objectives.voltage_term import TrackingFilter, voltage_weight
from mljax.recordings import uneven_sampling
from mljax.recordings.trace import Trace, typical_step
from mljax.simulation import simulator
from mljax.solvers.normal_law import NEAR
from mljax.solvers.optimiser import local_likelihood

_STEP_MS = 0.1  # of a real cell's simulations
_SUSTAINED_MS = 50.0


class Judged(NamedTuple):
    """Each has a row for each current."""

    sd: np.ndarray  # (currents, unknown): in the position, once that current's recording is added
    lowest: np.ndarray  # the voltage, in any draw
    highest: np.ndarray  # its mean over `_SUSTAINED_MS`
    voltage: np.ndarray  # of the first draw


@mapping.in_lanes
def _simulated(position: Array, space: Space, series: Series, seed: Array, *, substeps: int) -> Array:
    return simulator.simulate_like(space.cell(position), series, jax.random.key(seed), substeps)[0]


def _information(position: Array, space: Space, series: Series, *, likelihood: Filter) -> Array:
    return local_likelihood(position, space, series, likelihood)[0].information


@dataclass(frozen=True)
class Judge:
    fit: Fit
    space: Space
    likelihood: Filter
    precision: np.ndarray  # what is known already
    unknown: list[int]  # the coordinates that a new recording must determine together
    draws: np.ndarray  # of the position
    dt: float
    memory_mib: float | None

    def sds(self, gained: np.ndarray | float = 0.0) -> np.ndarray:
        """Of the `unknown`, once this information is added. It may have further axes in front."""
        own = (self.precision + gained)[..., self.unknown, :][..., self.unknown]
        return np.sqrt(np.abs(np.linalg.inv(own).diagonal(0, -2, -1)))

    def _runs(self, currents: np.ndarray) -> np.ndarray:
        """(currents, draws, samples). A draw has the same noise under every current."""
        count, dtype = len(self.draws), self.space.lower.dtype
        rest = np.full(currents.shape[1], self.fit.traces[0].voltage[0])
        each = mapping.stack([padding.join_sweeps([Trace(rest, self.dt, one)], None) for one in currents])
        which, draw = np.divmod(np.arange(len(currents) * count), count)
        layout = plan_layout(len(which), 8 * each.dt.shape[1], self.memory_mib, local=True)
        arrays = self.draws[draw].astype(dtype), self.space_for(len(which)), mapping.take(each, which)
        seeds = (self.fit.seed + draw).astype(np.uint32)
        found = Fetch(layout)(_simulated, *arrays, seeds, substeps=substeps_of(self.fit, self.dt))
        return np.asarray(found, float)[:, : currents.shape[1]].reshape(len(currents), count, -1)

    def space_for(self, count: int) -> Space:
        return mapping.take(mapping.stack([self.space]), np.zeros(count, int))

    def _as_fitted(self, traces: Sequence[Trace], reach: float) -> Series:
        if not has_likelihood(self.fit.settings):
            width = self.fit.settings["landmarks"]["width"]
            traces = [uneven_sampling.resample(one, width, reach / 20) for one in traces]
        length = padding.padded_length(max(8 * padding.BLOCK, *(len(one.voltage) for one in traces)))
        return mapping.stack([padding.join_sweeps([one], None, length) for one in traces])

    def __call__(self, currents: np.ndarray) -> Judged:
        """`currents` is (currents, samples). The sds are root mean squares over the draws."""
        runs = np.nan_to_num(self._runs(currents), nan=1e3).clip(-1e3, 1e3)
        traces = [
            Trace(one, self.dt, current) for own, current in zip(runs, currents, strict=True) for one in own
        ]
        series, positions = self._as_fitted(traces, np.ptp(currents)), np.tile(self.draws, (len(currents), 1))
        working = 56 * positions.shape[1] * series.dt.shape[1]
        run = Fetch(plan_layout(len(traces), working, self.memory_mib, alone=True, local=True))
        arrays = positions.astype(series.dt.dtype), self.space_for(len(traces)), series
        gained = np.asarray(run(_information, *arrays, likelihood=self.likelihood), float)
        gained = np.where(np.isfinite(gained).all((1, 2), keepdims=True), gained, 0)
        variances = self.sds(gained).reshape(*runs.shape[:2], -1) ** 2
        span, totals = min(round(_SUSTAINED_MS / self.dt), runs.shape[2] - 1), runs.cumsum(2)
        highest = (totals[..., span:] - totals[..., :-span]).max((1, 2)) / span
        return Judged(np.sqrt(variances.mean(1)), runs.min((1, 2)), highest, runs[:, 0])


def make_judge(fit: Fit, unknown: Sequence[str], draws: int, memory_mib: float | None) -> Judge:
    """The information is that of the fit's own objective. A real cell's new sweep counts like its others."""
    cell, names, dtype = cell_of(fit), tuple(fit.joint_covariance), padding.working_dtype()
    space, is_exact = make_space(cell, names, {}, dtype, by_factors=True), has_likelihood(fit.settings)
    slopes = np.asarray(space.slopes(space.position(space.held)), float)
    covariance = np.nan_to_num(np.array(list(fit.joint_covariance.values()), float)) / np.outer(
        slopes, slopes
    )
    precision = np.linalg.inv(covariance + np.diag(1e-6 * covariance.diagonal() + 1e-12))
    values = np.column_stack(list(law_of(fit).draws(draws, fit.seed, 1 if is_exact else NEAR).values()))
    positions = np.asarray(space.position_of(cast(Array, values)))
    known = precision, list(map(names.index, unknown)), positions
    if is_exact:
        return Judge(fit, space, likelihood_of(fit), *known, typical_step(fit.traces[0]), memory_mib)
    likelihood, tuning = TrackingFilter("midpoint", "student", fit.settings["substeps"] or 1), tuned()
    arrays = (
        space.held,
        padding.join_sweeps(fit.traces, None),
        dtype.type(tuning.trust),
        dtype.type(tuning.most_samples),
    )
    weight = mapping.run_one(voltage_weight, *arrays, likelihood=likelihood)
    return Judge(fit, replace(space, weight=weight), likelihood, *known, _STEP_MS, memory_mib)
