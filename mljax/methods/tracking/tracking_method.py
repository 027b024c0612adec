"""Tracking as a method, for any neuron."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax import checks, limits
from mljax.batch import padding
from mljax.batch.mapping import stack
from mljax.batch.runs import Run
from mljax.errors import InputError, OptionError
from mljax.estimation import status
from mljax.estimation.bounds import FreeParameters
from mljax.estimation.chosen import Chosen, neuron_of
from mljax.estimation.optimiser import Climb, climb
from mljax.estimation.optimum import Optimum, conclude
from mljax.estimation.space import Space
from mljax.firing.borrowed_counts import fi_curve
from mljax.firing.match import Target
from mljax.firing.train_targets import make_target, require_matchable, tonic_firing
from mljax.methods.base import Asked, FitRequest, JointEffort, Method, Observed, Prepared, SearchSettings
from mljax.methods.catalogue import Settings
from mljax.methods.tracking import guesses, optional_channels
from mljax.methods.tracking.nudging import TrackingFilter
from mljax.methods.tracking.resting_noise import fitted_gamma, recorded_wander
from mljax.model.cell import Cell, make_cell
from mljax.model.ranges import Limits
from mljax.model.roles import NOISES
from mljax.model.series import FirstGates, Series
from mljax.numerics.linalg import with_least_floor
from mljax.recordings import protocols, selection, uneven_sampling
from mljax.recordings.landmarks import find_landmarks, spike_shape
from mljax.recordings.step_series import find_step_series
from mljax.recordings.trace import Trace, with_checksum
from mljax.simulation.substeps import filter_substeps

_OPTIONS = ("model", "method", "free", "bounds", "priors", "substeps")

# The climb is cut short: its last hundreds of steps would creep along ridges, and predict no better.
_STEPS = 50

# The filter skips padding, so most cells can share one compile at little cost.
_LEAST_SAMPLES = 8 * padding.BLOCK

# A sudden change of the current by this share of its range is sampled finely.
_JUMP_UNDER_STEPS, _JUMP_UNDER_NOISE = 1 / 20, 1 / 5


def _refuse(unused: Sequence[str]) -> None:
    if unused:
        raise OptionError(
            f"{', '.join(unused)}: the method tracking allows for the rig's noise and chooses its samples by "
            "itself. Leave this out, or choose another --method."
        )


def _held_position(space: Space) -> Array:
    return space.clip(space.position(space.held))


def _climb(
    start: Array,
    space: Space,
    series: Series,
    steps: Array,
    *,
    likelihood: TrackingFilter,
    optional: tuple[str, ...],
) -> Climb:
    """An optional channel that is absent at the start stays so."""
    if optional:
        space = optional_channels.without(space, optional_channels.absent(start, space, optional))
    return climb(start, space, series, likelihood, steps)


def _conclude(
    end: Climb, space: Space, series: Series, spikes: Array, *, optional: tuple[str, ...]
) -> Optimum:
    if optional:
        absent = optional_channels.absent(end.position, space, optional)
        space = replace(optional_channels.without(space, absent), upper=space.upper)
    # Without noise in the recording, the information spans more orders of magnitude than float32 holds.
    local = end.local._replace(information=with_least_floor(end.local.information))
    optimum = conclude(end._replace(local=local, converged=jnp.array(True)), space, series, spikes)
    # The priors determine every parameter, so a singular information can only come from an overflow.
    return optimum._replace(
        status=jnp.where(optimum.status == status.SINGULAR, status.FAILED, optimum.status)
    )


@dataclass(frozen=True)
class Tracking(Method):
    optional: tuple[str, ...] = ()  # the free conductances that the recording must support
    fits_noise: bool = False

    name = "tracking"
    for_whole_cells = True
    cannot_estimate = NOISES
    joint_effort = JointEffort(rounds=4, steps=8, first_steps=8)

    @classmethod
    def from_options(cls, asked: Asked) -> Self:
        given, _, cell, dt, recorded, _ = asked
        is_simulated_noise = not recorded and given.get("measurement_noise") != "fit"
        allowed = _OPTIONS + ("measurement_noise",) * is_simulated_noise
        _refuse([name for name in given if name not in allowed])
        # A recording is resampled to suit its spikes. A simulation keeps its samples.
        substeps = given.get(
            "substeps", 1 if recorded else min(filter_substeps(cell, dt), limits.TRACKING_SUBSTEPS)
        )
        substeps = checks.whole_number(substeps, "substeps", 1, limits.TRACKING_SUBSTEPS)
        return cls(TrackingFilter("midpoint", "student", substeps), SearchSettings(1, 1, _STEPS), recorded)

    def for_simulated(
        self, held: Cell, free: tuple[str, ...], given: Chosen, stated: Collection[str]
    ) -> FreeParameters:
        """The priors are centred on the neuron's usual values, whatever the truth is."""
        usual = {name: held.neuron.parameter(name).value for name in free}
        cell = held.replace(**usual, measurement_noise=None, electrode=0.0, slack=guesses.SLACK)
        return guesses.around(cell, (*free, "slack"), self.defaults(given).parameters, given)

    def prepare(self, recorded: Sequence[Trace], request: FitRequest) -> Prepared:
        _refuse(["thin"] * (request.thin is not None) + ["tail"] * ("tail" in request.held))
        require_matchable(recorded)
        sweeps, steady, note = selection.with_varying_current_only(list(map(with_checksum, recorded)), ())
        neuron, cell, timed = neuron_of(request.given), find_landmarks(sweeps), protocols.fluctuates(sweeps)
        if cell.resistance <= 0:
            raise InputError(
                f"{recorded[0].source}: the voltage does not rise with the injected current. Check that the "
                "current belongs to this cell and has the right sign, or add a sweep at a lower current."
            )
        has_input = sweeps[0].current is not None
        rig = [name for name in ("gain", "electrode") * has_input if name not in request.held]
        free, usual = (*request.free, *rig, "slack"), make_cell(neuron, request.held)
        found = guesses.guesses_for(self.defaults(request.given), cell, usual, free, fluctuating=timed)
        values = {"electrode": 0.0, "slack": guesses.SLACK} | guesses.starts_from(
            found, cell, usual, recorded[0].source
        )
        held = make_cell(neuron, values | {name: x for name, x in request.held.items() if name not in free})
        jump = protocols.current_range(sweeps) * (_JUMP_UNDER_NOISE if timed else _JUMP_UNDER_STEPS)
        traces = [uneven_sampling.resample(trace, cell.width, jump) for trace in sweeps]
        selection.within_limit(traces)
        samples = padding.padded_length(max(_LEAST_SAMPLES, sum(len(trace.voltage) for trace in traces)))
        series, notes = padding.join_sweeps(traces, None, samples), [note] if note and not has_input else []
        method, target = self._settled(request), make_target(sweeps, cell, request.curves or ())
        parameters = guesses.around(held, free, found, request.given, method.optional)
        if has_input and self.defaults(request.given).forbid_block:
            parameters = parameters._replace(
                space=replace(parameters.space, tonic=tonic_firing(sweeps, cell))
            )
        return Prepared(
            method, traces, series, series, parameters, held, target, steady, notes, cell._asdict()
        )

    def prepare_alike(self, cells: Sequence[Sequence[Trace]], request: FitRequest) -> list[Prepared]:
        """They share the shape of their f-I curves, as far as the fitted sweeps show it."""
        if len(cells) > 1:
            request = replace(request, curves=[fi_curve(x) for x in map(find_step_series, cells) if x])
        return super().prepare_alike(cells, request)

    def _settled(self, request: FitRequest) -> Self:
        """What the caller or the model file has set is not left to the recording."""
        own, given = self.defaults(request.given), request.given
        stated = {*given.get("bounds", {}), *given.get("priors", {})}
        optional = tuple(name for name in own.optional or () if name in request.free and name not in stated)
        fits_noise = "gamma" not in (*request.held, *own.parameters, *own.fluctuating)
        return replace(self, optional=optional, fits_noise=fits_noise)

    def fit_noise(self, cells: Cell, recorded: Sequence[Sequence[Trace]], run: Run) -> dict[str, Array]:
        if not self.fits_noise:
            return {}
        wanders = stack([recorded_wander(traces, spike_shape(traces)[0]) for traces in recorded])
        return {
            "gamma": run(
                fitted_gamma, cells, jax.tree.map(lambda x: x.astype(padding.working_dtype()), wanders)
            )
        }

    def absent(self, positions: np.ndarray, spaces: Space) -> np.ndarray:
        return np.asarray(optional_channels.absent(cast(Array, positions), spaces, self.optional))

    def left_out(self, values: Mapping[str, float], bounds: Limits) -> list[str]:
        return [name for name in self.optional if values[name] < 2 * bounds[name][0]]

    def firing_target(self, recorded: Sequence[Trace], fitted: Sequence[Trace], u0: FirstGates) -> Target:
        require_matchable(recorded)
        return make_target(recorded, find_landmarks(recorded))

    def starts(self, space: Space, observed: Observed, run: Run) -> Array:
        return run(_held_position, space)

    def climb(
        self, starts: Array, space: Space, series: Series, spikes: object, run: Run, steps: int | None = None
    ) -> Climb:
        arrays = starts, space, series, np.int32(steps or _STEPS)
        return run(
            _climb, *arrays, saying="Fitting the voltage", likelihood=self.filter, optional=self.optional
        )

    def conclude(self, end: Climb, space: Space, observed: Observed, run: Run) -> Optimum:
        return run(_conclude, end, space, observed.series, observed.spikes, optional=self.optional)

    def maximise(self, starts: Array, space: Space, observed: Observed, run: Run) -> Optimum:
        """Half of the steps go without the optional channels, and the rest with those that are supported."""
        from_start = partial(self.climb, space=space, series=observed.series, spikes=None, run=run)
        if not self.optional:
            return self.conclude(from_start(starts), space, observed, run)
        starts = run(optional_channels.left_out, starts, space, optional=self.optional)
        half = from_start(starts, steps=_STEPS // 2)
        starts = run(optional_channels.with_supported, half, space, optional=self.optional)
        return self.conclude(from_start(starts, steps=_STEPS // 2), space, observed, run)

    def settings(self, given: Chosen) -> Settings:
        return super().settings(given) | {"tracking": True}
