"""Tracking as a method, for any neuron."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax import checks, limits
from mljax.batch import padding
from mljax.batch.runs import Run
from mljax.choices import ASSUMPTIONS
from mljax.errors import InputError, OptionError
from mljax.methods.base import (
    Asked,
    FitRequest,
    JointPlan,
    Matched,
    Matching,
    Method,
    Observed,
    Prepared,
    SearchSettings,
)
from mljax.methods.catalogue import Settings
from mljax.methods.clamp.second_mode import clamp_guesses, with_clamp
from mljax.methods.tracking import guesses, optional_channels
from mljax.methods.tracking.whole_objective import SEARCHES, with_firing
from mljax.model.cell import Cell, make_cell
from mljax.model.ranges import Limits
from mljax.model.roles import NOISES
from mljax.model.series import FirstGates, Series
from mljax.numerics.linalg import with_least_floor
from mljax.objectives.block_prior import tonic_firing
from mljax.objectives.bounds import FreeParameters
from mljax.objectives.chosen import Chosen, neuron_of
from mljax.objectives.current_term import ClampFilter, current_weight, first_weight
from mljax.objectives.fi_prior import UsualShape, fi_curve, usual_shape
from mljax.objectives.firing_term import Target
from mljax.objectives.resting_noise import recorded_wander
from mljax.objectives.space import Space
from mljax.objectives.train_targets import make_target, require_matchable
from mljax.objectives.tuning import tuned
from mljax.objectives.voltage_term import MOST_WEIGHT, TrackingFilter, voltage_weight
from mljax.recordings import protocols, selection, uneven_sampling
from mljax.recordings.landmarks import find_landmarks
from mljax.recordings.step_series import find_step_series
from mljax.recordings.trace import Trace, by_mode, with_checksum
from mljax.simulation.substeps import filter_substeps
from mljax.solvers import status
from mljax.solvers.optimiser import Climb, Local, climb
from mljax.solvers.optimum import Optimum, conclude

_OPTIONS = ("model", "method", "free", "bounds", "priors", "substeps", "assume", "settling")

# A climb goes in three parts, and the voltage is weighed anew after each. More steps predict no better.
_STEPS, _PARTS = 50, 3
_FIRST_WEIGHT = 0.02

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


def _first_part(start: Array, space: Space, *, optional: tuple[str, ...]) -> tuple[Array, Array]:
    """Where it starts, and the weights in it."""
    weight = jnp.full((), _FIRST_WEIGHT, start.dtype)
    weights = weight if space.clamped is None else jnp.stack([weight, first_weight(space.clamped)])
    return jnp.where(space.among(optional), space.lower, start), weights


def _next_weight(
    start: Array,
    end: Array,
    space: Space,
    series: Series,
    trust: Array,
    most_samples: Array,
    *,
    likelihood: TrackingFilter,
) -> Array:
    """Where a channel has just entered, the residuals at the `end` of the last part only show its lack."""
    weight = voltage_weight(space.cell(end), series, trust, most_samples, likelihood=likelihood)
    weight = jnp.where((start == end).all(), weight, _FIRST_WEIGHT)
    if space.clamped is None:
        return weight
    return jnp.stack([weight, current_weight(space.cell(end), space.clamped, likelihood=ClampFilter())])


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
    assumed: tuple[str, ...] = ()

    name = "tracking"
    matches_by_default = holds_out_by_default = True
    searches = SEARCHES
    cannot_estimate = NOISES
    modes = ("current", "voltage")
    joint_plan = JointPlan(rounds=4, steps=8, first_steps=8, spread_shares=(0.25, 1.5))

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
        likelihood, assumed = (
            TrackingFilter("midpoint", "student", substeps),
            given.get("assume", ASSUMPTIONS),
        )
        return cls(likelihood, SearchSettings(1, 1, _STEPS), recorded, assumed=assumed)

    def for_simulated(
        self, held: Cell, free: tuple[str, ...], given: Chosen, stated: Collection[str]
    ) -> FreeParameters:
        """The priors are centred on the neuron's usual values, whatever the truth is."""
        usual = {name: held.neuron.parameter(name).value for name in free}
        cell = held.replace(**usual, measurement_noise=None, electrode=0.0, slack=guesses.SLACK)
        return guesses.around(cell, (*free, "slack"), self.defaults(given).parameters, given)

    def _prepare(self, both: Sequence[Trace], request: FitRequest, shape: UsualShape | None) -> Prepared:
        recorded, clamped = by_mode(both)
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
        of_clamp = clamp_guesses(sweeps, clamped, cell, request.held)
        free, usual = (*request.free, *rig, "slack", *of_clamp), make_cell(neuron, request.held)
        found = (
            guesses.guesses_for(self.defaults(request.given), cell, usual, free, fluctuating=timed) | of_clamp
        )
        values = {"electrode": 0.0, "slack": guesses.SLACK} | guesses.starts_from(
            found, cell, usual, recorded[0].source
        )
        held = make_cell(neuron, values | {name: x for name, x in request.held.items() if name not in free})
        jump = protocols.current_range(sweeps) * (_JUMP_UNDER_NOISE if timed else _JUMP_UNDER_STEPS)
        traces = [uneven_sampling.resample(trace, cell.width, jump) for trace in sweeps]
        selection.within_limit(traces)
        samples = padding.padded_length(max(_LEAST_SAMPLES, sum(len(trace.voltage) for trace in traces)))
        series, notes = padding.join_sweeps(traces, None, samples), [note] if note and not has_input else []
        method, own = self._settled(request), self.defaults(request.given)
        has_noise = "gamma" in (*request.held, *own.parameters, *own.fluctuating)
        wander = None if has_noise else recorded_wander(sweeps, cell.threshold)
        target = make_target(sweeps, cell, self.assumed, shape, wander)
        parameters = guesses.around(held, free, found, request.given, method.optional)
        if has_input and own.forbid_block and "no-block" in self.assumed:
            parameters = parameters._replace(
                space=replace(parameters.space, tonic=tonic_firing(sweeps, cell))
            )
        prepared = Prepared(
            method, traces, series, series, parameters, held, target, steady, notes, cell._asdict()
        )
        return with_clamp(prepared, clamped, request.given)

    def prepare_alike(self, cells: Sequence[Sequence[Trace]], request: FitRequest) -> list[Prepared]:
        """They share the shape of their f-I curves, as far as the fitted sweeps show it."""
        series = [steps for cell in cells if (steps := find_step_series(by_mode(cell)[0]))]
        curves = list(map(fi_curve, series)) if len(cells) > 1 else request.curves
        shape = usual_shape(curves, series[0].seconds) if curves and series else None
        return [self._prepare(recorded, request, shape) for recorded in cells]

    def _settled(self, request: FitRequest) -> Self:
        """What the caller or the model file has set is not left to the recording."""
        own, given = self.defaults(request.given), request.given
        stated = {*given.get("bounds", {}), *given.get("priors", {})}
        optional = tuple(name for name in own.optional or () if name in request.free and name not in stated)
        return replace(self, optional=optional)

    def absent(self, positions: np.ndarray, spaces: Space) -> np.ndarray:
        return np.asarray(optional_channels.absent(cast(Array, positions), spaces, self.optional))

    def left_out(self, values: Mapping[str, float], bounds: Limits) -> list[str]:
        return [name for name in self.optional if values[name] < 2 * bounds[name][0]]

    def firing_target(self, recorded: Sequence[Trace], fitted: Sequence[Trace], u0: FirstGates) -> Target:
        require_matchable(recorded)
        return make_target(recorded, find_landmarks(recorded), self.assumed)

    def starts(self, space: Space, observed: Observed, run: Run) -> Array:
        return run(_held_position, space)

    def climb(
        self,
        starts: Array,
        space: Space,
        series: Series,
        spikes: object,
        run: Run,
        steps: int | None = None,
        saying: str = "Fitting the voltage",
    ) -> Climb:
        arrays = starts, space, series, np.int32(steps or _STEPS)
        return run(_climb, *arrays, saying=saying, likelihood=self.filter, optional=self.optional)

    def conclude(self, end: Climb, space: Space, observed: Observed, run: Run) -> Optimum:
        return run(_conclude, end, space, observed.series, observed.spikes, optional=self.optional)

    def maximise(self, starts: Array, space: Space, observed: Observed, run: Run) -> Optimum:
        """The first part goes without the optional channels, and the rest with those that are supported."""
        series, dtype, tuning = observed.series, space.lower.dtype.type, tuned()
        starts, weight = run(_first_part, starts, space, optional=self.optional)
        for part in range(_PARTS):
            space = replace(space, weight=weight)
            end = self.climb(starts, space, series, None, run, _STEPS // _PARTS)
            starts = end.position
            if part == 0 and self.optional:
                least = dtype(tuning.least_support * _FIRST_WEIGHT / MOST_WEIGHT)
                starts = run(optional_channels.with_supported, end, space, least, optional=self.optional)
            if part < _PARTS - 1:
                arrays = starts, end.position, space, series, dtype(tuning.trust), dtype(tuning.most_samples)
                weight = run(_next_weight, *arrays, likelihood=self.filter)
        return self.conclude(end, space, observed, run)

    def match(self, task: Matching) -> Matched:
        def linearise(positions: Array, spaces: Space, series: Series) -> Local:
            return self.climb(positions, spaces, series, None, task.run_filter, 1, saying="").local

        return with_firing(task, linearise, self.absent(np.asarray(task.optima.position), task.spaces))

    def log_likelihood(self, position: Array, space: Space, observed: Observed, run: Run) -> Array:
        end = self.climb(position, space, observed.series, None, run, 1, saying="")
        return self.conclude(end, space, observed, run).log_likelihood[:, None]

    def settings(self, given: Chosen) -> Settings:
        return super().settings(given) | {"tracking": True, "assume": list(self.assumed)}
