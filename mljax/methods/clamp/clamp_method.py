"""Voltage clamp as a method: for one channel's subtracted current, or for a whole cell with its rig."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax import checks, limits
from mljax.batch.clamp_series import join_clamped
from mljax.batch.mapping import take
from mljax.batch.runs import Run
from mljax.errors import OptionError
from mljax.filters.interface import slopes_along
from mljax.methods.base import (
    Asked,
    FitRequest,
    JointPlan,
    Judge,
    Matched,
    Matching,
    Method,
    Observed,
    Prepared,
    Searched,
    SearchSettings,
)
from mljax.methods.catalogue import Settings
from mljax.methods.clamp import clamp_priors
from mljax.methods.clamp.clamp_samples import as_fitted, binned_sweeps
from mljax.methods.direct.maxima import choose_maximum, highest_climb
from mljax.methods.direct.starts import even_points
from mljax.methods.tracking import guesses
from mljax.model import usage
from mljax.model.cell import Cell, make_cell
from mljax.model.library import ranges_of
from mljax.model.neuron import Neuron
from mljax.model.roles import KINETIC, NOISES, RIG_OF_CLAMP, USUAL_GAIN
from mljax.model.series import FirstGates, Series
from mljax.numerics.linalg import with_least_floor
from mljax.objectives.bounds import FreeParameters
from mljax.objectives.chosen import Chosen, left_out_ms, neuron_of
from mljax.objectives.current_term import ClampFilter, counted_ms, current_weight, first_weight
from mljax.objectives.firing_term import Target, no_firing
from mljax.objectives.space import Space
from mljax.objectives.time_scales import sandwich_covariance
from mljax.recordings.trace import Trace
from mljax.solvers import uncertainty
from mljax.solvers.optimiser import Climb
from mljax.solvers.optimum import Optimum, conclude

_OPTIONS = ("model", "method", "free", "bounds", "priors", "starts", "subtracted", "settling")
_STEPS, _REWEIGHINGS = 100, 2
_STARTS_OF_CHANNELS, _STARTS_OF_CELLS = 8, 3

# How far the starts lie from the usual values: in the logarithm, or else in mV.
_START_REACH = {"conductance": 1.0, "midpoint": 15.0, "scale": 0.5}
_USUAL_START_REACH = 1.0


def _refuse(unused: Sequence[str]) -> None:
    if unused:
        raise OptionError(f"{', '.join(unused)}: a fit in voltage clamp has no use for this. Leave it out.")


def _channels_parameters(neuron: Neuron) -> set[str]:
    """The parameters that a subtracted current depends on."""
    parts: list[usage.Piece] = [*neuron.channels.values(), *neuron.gates.values(), *neuron.pools.values()]
    return {str(neuron.shift), *(name for part in parts for name in usage.names_used(part))}


def _has_priors(given: Chosen) -> bool:
    """Does the neuron say what to assume about a real cell, as for tracking?"""
    own = neuron_of(given).fit
    return bool(own and own.method == "tracking" and not given.get("subtracted"))


def _spread_starts(space: Space, *, count: int) -> Array:
    """The held values, and then others around them, within one sd of any prior."""
    neuron = space.held.neuron
    reach = [_START_REACH.get(neuron.role(x), _USUAL_START_REACH) * neuron.size_of(x) for x in space.free]
    offsets = (2 * even_points(count, len(reach)) - 1) * reach * space.with_role("conductance", *KINETIC)
    centre = space.position(space.held)
    sd = jnp.inf if space.priors is None else 1 / space.priors.weight[None]
    return jax.vmap(space.clip)(centre[None] + jnp.clip(offsets.astype(centre.dtype), -sd, sd))


def _weight_at(position: Array, space: Space, series: Series, *, likelihood: ClampFilter) -> Array:
    return current_weight(space.cell(position), series, likelihood=likelihood)


def _conclude(end: Climb, space: Space, series: Series, *, likelihood: ClampFilter) -> Optimum:
    """The covariance is a sandwich, in which the priors count as they are."""
    assert space.weight is not None
    position, information = end.position, with_least_floor(end.local.information)
    units, bread = jnp.eye(len(position), dtype=position.dtype), uncertainty.covariance(information, space)
    residuals, slopes = slopes_along(lambda x: likelihood.residuals(space.cell(x), series), position, units)
    matrix = sandwich_covariance(residuals, slopes.T, counted_ms(series), space.weight, bread)
    end = end._replace(local=end.local._replace(information=information))
    return conclude(end, space, series, jnp.array(True), matrix)


@dataclass(frozen=True)
class Clamp(Method):
    filter: ClampFilter

    name = "clamp"
    holds_out_by_default = True
    cannot_estimate = NOISES
    modes = ("voltage",)
    joint_plan = JointPlan(rounds=80, steps=5, first_steps=30, is_likelihood=False)

    @classmethod
    def _usually_free(cls, given: Chosen, *, recorded: bool) -> Sequence[str]:
        neuron = neuron_of(given)
        hold = (
            neuron.fit.hold if neuron.fit and (neuron.fit.method == cls.name or _has_priors(given)) else None
        )
        if not recorded:
            names = neuron.free
        elif hold is None:
            names = ranges_of(neuron).recorded_free()
        else:
            names = [name for name in neuron.parameters if name not in (*hold, "C")]
        able = _channels_parameters(neuron) if given.get("subtracted") else neuron.parameters
        return [name for name in names if name in able and neuron.role(name) not in NOISES]

    @classmethod
    def from_options(cls, asked: Asked) -> Self:
        given, free, cell, _, recorded, _ = asked
        neuron, subtracted = cell.neuron, bool(given.get("subtracted"))
        _refuse([name for name in given if name not in _OPTIONS])
        if subtracted and (unseen := [name for name in free if name not in _channels_parameters(neuron)]):
            raise OptionError(
                f"A subtracted current does not show {', '.join(unseen)}. Leave that out of --free."
            )
        if not subtracted and neuron.leak.conductance == 0:
            raise OptionError(
                f"{neuron.name} has no leak, so it is no whole cell. Add --subtracted, or give it a leak."
            )
        is_rugged = any(neuron.role(name) in KINETIC for name in free)
        usual = (_STARTS_OF_CHANNELS if subtracted else _STARTS_OF_CELLS) if is_rugged else 1
        starts = checks.whole_number(given.get("starts", usual), "The number of starts", 1, limits.STARTS)
        return cls(ClampFilter(subtracted=subtracted), SearchSettings(starts, starts, _STEPS), recorded)

    def for_simulated(
        self, held: Cell, free: tuple[str, ...], given: Chosen, stated: Collection[str]
    ) -> FreeParameters:
        """The bounds and the starts are around the neuron's usual values, whatever the truth is."""
        usual = {name: held.neuron.parameter(name).value for name in free}
        rig = () if held.access_MOhm is None else ("gain", "access_MOhm")
        free = (*free, *(name for name in rig if name not in stated))
        return clamp_priors.widely_bounded(held.replace(**usual), free, {}, given)

    def _of_channels(self, request: FitRequest) -> tuple[FreeParameters, dict[str, float]]:
        _refuse([name for name in request.held if name in RIG_OF_CLAMP])
        neuron = neuron_of(request.given)
        values = {"gain": neuron.gain or USUAL_GAIN} | _really_held(request)
        return clamp_priors.widely_bounded(make_cell(neuron, values), request.free, {}, request.given), values

    def _of_cell(
        self, traces: Sequence[Trace], request: FitRequest
    ) -> tuple[FreeParameters, dict[str, float]]:
        neuron, held = neuron_of(request.given), _really_held(request)
        test, usual = clamp_priors.tested(traces, held), make_cell(neuron, held)
        cell, rig = clamp_priors.landmarks_of(test), clamp_priors.rig_guesses(test, held)
        # An ideal clamp shows no capacitance, and so nothing of the area.
        has_area = clamp_priors.has_access(held) and "gain" not in held
        free = (*request.free, *["gain"] * has_area, *rig)
        values = {"gain": neuron.gain or USUAL_GAIN}
        if _has_priors(request.given) and neuron.fit:
            found = guesses.guesses_for(neuron.fit, cell, usual, free, fluctuating=False) | rig
            values |= guesses.starts_from(found, cell, usual, traces[0].source) | held
            return guesses.around(make_cell(neuron, values), free, found, request.given), values
        passive = clamp_priors.passive_starts(usual, cell) if test else {}
        values |= {name: x for name, x in passive.items() if name in free}
        values |= guesses.starts_from(rig, cell, usual, traces[0].source) | held
        return clamp_priors.widely_bounded(make_cell(neuron, values), free, rig, request.given), values

    def _prepare(self, recorded: Sequence[Trace], request: FitRequest) -> Prepared:
        parameters, values = (
            self._of_channels(request) if self.filter.subtracted else self._of_cell(recorded, request)
        )
        held = make_cell(neuron_of(request.given), values)
        sweeps, notes = binned_sweeps(recorded, left_out_ms(request.given, is_ideal=held.access_MOhm is None))
        traces, series = list(map(as_fitted, recorded, sweeps)), join_clamped(sweeps).series
        rig = {name: x for name, x in values.items() if name == "gain"}
        target = no_firing(len(traces))
        return Prepared(self, traces, series, series, parameters, held, target, None, notes, rig=rig)

    def prepare_alike(self, cells: Sequence[Sequence[Trace]], request: FitRequest) -> list[Prepared]:
        unused = {"thin": request.thin is not None, "match_firing": request.match_firing}
        _refuse([name for name, is_given in unused.items() if is_given])
        _refuse([name for name in request.held if name in ("tail", "electrode")])
        return [self._prepare(recorded, request) for recorded in cells]

    def firing_target(self, recorded: Sequence[Trace], fitted: Sequence[Trace], u0: FirstGates) -> Target:
        return no_firing(len(fitted))

    def match(self, task: Matching) -> Matched:
        return Matched(task.optima.position)

    def starts(self, space: Space, observed: Observed, run: Run) -> Array:
        return run(_spread_starts, space, count=self.search.starts)

    def search_recordings(
        self, spaces: Space, excerpts: Series, spikes: np.ndarray, judge: Judge, run: Run, *, judge_all: bool
    ) -> Searched:
        """Each start climbs by itself, so that even one recording fills all devices."""
        starts = run(_spread_starts, spaces, count=self.search.starts)
        spaces, rows = replace(spaces, weight=run(first_weight, excerpts)), np.arange(len(spikes))
        rows = rows.repeat(self.search.starts)
        climbs = self.climb(starts.reshape(len(rows), -1), *take((spaces, excerpts), rows), None, run)
        return choose_maximum(climbs, np.asarray(excerpts.linked), None, judge_all=False)

    def climb(
        self, starts: Array, space: Space, series: Series, spikes: object, run: Run, steps: int | None = None
    ) -> Climb:
        arrays = starts, space, series, np.int32(steps or self.search.steps), None
        return run(
            highest_climb, *arrays, saying="Fitting the current", likelihood=self.filter, by_sample=False
        )

    def conclude(self, end: Climb, space: Space, observed: Observed, run: Run) -> Optimum:
        return run(_conclude, end, space, observed.series, likelihood=self.filter)

    def maximise(self, starts: Array, space: Space, observed: Observed, run: Run) -> Optimum:
        """The weight only balances the data against the priors, so it need not settle exactly."""
        series = observed.series
        space = replace(space, weight=run(first_weight, series))
        end = self.climb(starts, space, series, None, run)
        for _ in range(_REWEIGHINGS):
            space = replace(
                space, weight=run(_weight_at, end.position, space, series, likelihood=self.filter)
            )
            end = self.climb(end.position, space, series, None, run)
        return self.conclude(end, space, observed, run)

    def settings(self, given: Chosen) -> Settings:
        return super().settings(given) | {"subtracted": self.filter.subtracted}


def _really_held(request: FitRequest) -> dict[str, float]:
    """A value for a free parameter is not used."""
    return {name: x for name, x in request.held.items() if name not in request.free}
