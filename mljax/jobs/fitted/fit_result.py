"""What a fit returns."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, cast

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mljax import checks
from mljax.batch.padding import working_dtype
from mljax.errors import InputError
from mljax.features.names import PROPERTIES
from mljax.filters.choice import choose_filter
from mljax.filters.interface import Likelihood
from mljax.jobs.fitted import validity
from mljax.jobs.fitted.fit_fields import (
    Auxiliary,
    CellProperty,
    ClampRecord,
    FiringCheck,
    Maximum,
    PriorRecord,
    WholeCell,
)
from mljax.jobs.fitted.whole_cell import whole_cell
from mljax.jobs.score.clamp_scores import ClampView
from mljax.jobs.score.prediction import Prediction
from mljax.jobs.simulate.sample_paths import Simulation
from mljax.methods.catalogue import Settings
from mljax.model import library
from mljax.model.cell import Cell
from mljax.model.formats.plain_data import Data
from mljax.model.library.morris_lecar import Parameters
from mljax.model.neuron import Neuron
from mljax.model.parts import Prior
from mljax.model.roles import NOISES
from mljax.model.values import Values
from mljax.objectives.space import Space, make_space
from mljax.presentation import frames
from mljax.presentation.tagged_json import stored
from mljax.recordings.trace import Trace
from mljax.simulation import clamp_sampling, sampling, simulator
from mljax.solvers.normal_law import NormalLaw
from mljax.solvers.residuals import ResidualTests

if TYPE_CHECKING:
    from pandas import DataFrame

# Finer than this share of the spike's width, the simulator's step changes no count.
_STEPS_PER_SPIKE = 60

_DRAWS = 4000


@stored
@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(frames.Result):
    """The estimate for one trace, or for several pooled sweeps. Its table has a row for each parameter.

    Attributes:
        source: The file that was fitted.
        sweeps: The numbers of the fitted sweeps.
        windows_ms: The start and end of each fitted sweep.
        status: "ok", "unidentified", "not_converged" or "failed".
        message: Why the status is not "ok".
        params: All of the model's parameters. They are the matched ones after a match of the firing, and
            the corrected ones after a bootstrap.
        free: The names of the estimated parameters.
        se: Their standard errors, in each parameter's unit. With "tracking" they are the posterior's, and
            otherwise those at the likelihood's maximum.
        interval: Their 95% intervals. A bootstrap moves these with the estimate.
        covariance: Of shape (free, free), in the order of `free`.
        se_method: "information", "louis" or "sandwich".
        bounds: The lowest and highest value that each estimate was allowed.
        on_bound: The estimates that sit on a bound.
        auxiliary: The `value`, `se` and `interval` of `gain`, `measurement_noise`, `tail`, `electrode` and
            `slack`, where they are used. A voltage clamp adds `access_MOhm`, `pipette_pF` and `filter_kHz`;
            and beside a current clamp, `drift_mV`, `drift_nS` and `drift_pA`.
        log_likelihood: By the method's filter. After SAEM, that is the guided particle filter.
        fires_like_recording: Whether simulations have the recording's spike count, peak, width and median.
            In voltage clamp alone nothing fires, and this is True.
        firing: Those features of the `recording` and the `model`, and under `sweeps` those of each sweep.
        residual_tests: Whether the residuals are independent and follow the fitted law.
        maximum_likelihood: The estimate before the match or the bootstrap, if there was one.
        log_likelihood_given_up: What the match cost.
        warnings: Reasons to doubt the fit.
        notes: What was chosen on the way.
        settings: The method and its options, with the recording's `landmarks` if the method used them.
        seed: Of the random numbers.
        checksums: The SHA-256 of each sweep's file, or of its samples.
        versions: Of mljax and its libraries. `source` is a hash of mljax's code.
        local_maxima: The log-likelihood reached from each start.
        iterates: SAEM's path, of shape (iterations + 1, free).
        traces: The samples as they were fitted.
        model: The neuron.
        priors: The priors that were used.
        on_prior: The estimates that owe more than half of their precision to a prior.
        prediction: The scores on the sweeps that were held out, if any were.
        recorded_dt: The recording's time step in ms, before any thinning.
        steady_current: The steady injected current that is part of `I`, if it is known.
        alternatives: Other values of the estimated parameters that fit nearly as well: an array for each
            name. They lie a third of the way to draws of the posterior, in opposite pairs. The ranges of
            predictions and the intervals of `properties` come from these.
        properties: The cell's rheobase, input resistance and the like. Each has the model's `value`, its 90%
            `interval`, and the `recorded` value.
        measured: All that the sweeps show without a model, as `measure` gives it. Only `tracking` fills it.
        joint_covariance: As `covariance`, but with the estimated `auxiliary` values too: a row for each name.
        clamp: For sweeps in voltage clamp: `holding_mV`, and the scores of the `fitted` ones. Beside a
            current clamp, `narrowing` has each standard error as a share of what it would be without them.
        clamp_views: Those sweeps and the model's currents, as their figure shows them.
    """

    source: str
    sweeps: list[int | None]
    windows_ms: list[list[float]]
    status: str
    message: str | None
    params: Parameters | Values
    free: list[str]
    se: dict[str, float]
    interval: dict[str, list[float]]
    covariance: np.ndarray
    se_method: str
    bounds: dict[str, list[float]]
    on_bound: list[str]
    auxiliary: dict[str, Auxiliary]
    log_likelihood: float
    fires_like_recording: bool
    firing: FiringCheck
    residual_tests: ResidualTests
    maximum_likelihood: Maximum | None
    log_likelihood_given_up: float | None
    warnings: list[str]
    notes: list[str]
    settings: Settings
    seed: int
    checksums: list[str]
    versions: dict[str, str]
    local_maxima: list[float]
    iterates: np.ndarray | None
    traces: list[Trace]
    model: Neuron = library.DEFAULT
    priors: dict[str, PriorRecord] = field(default_factory=dict)
    on_prior: list[str] = field(default_factory=list)
    prediction: Prediction | None = None
    recorded_dt: float | None = None
    steady_current: float | None = None
    alternatives: dict[str, np.ndarray] = field(default_factory=dict)
    properties: dict[str, CellProperty] = field(default_factory=dict)
    measured: dict[str, float] = field(default_factory=dict)
    joint_covariance: dict[str, np.ndarray] = field(default_factory=dict)
    clamp: ClampRecord | None = None
    clamp_views: list[ClampView] = field(default_factory=list)

    _not_in_json = ("traces", "alternatives", "joint_covariance", "clamp_views")
    _also_in_json = ("whole_cell",)

    @property
    def whole_cell(self) -> WholeCell | None:
        """Capacitance in pF and conductances in nS, with their `interval`s, if the current was in pA."""
        gain = self.auxiliary["gain"]["value"] if "gain" in self.auxiliary else 0.0
        known = self.status != "failed" and gain > 0 and all(t.current_unit == "pA" for t in self.traces)
        if not known or (self.settings["method"] == "clamp" and "access_MOhm" not in self.auxiliary):
            return None  # an ideal clamp shows no capacitance
        return whole_cell(cell_of(self), drawn_cells(self), self.clamp["holding_mV"] if self.clamp else None)

    def simulate(
        self,
        *,
        current: ArrayLike | Trace | None = None,
        dt: ArrayLike | None = None,
        v0: float | None = None,
        paths: int | None = None,
        duration: float | None = None,
        noise: bool = True,
        seed: int = 0,
        command: ArrayLike | Trace | None = None,
        access_MOhm: float | None = None,
        compensation: float = 0.0,
        pipette_pF: float | None = None,
        filter_kHz: float | None = None,
    ) -> Simulation:
        """Run the fitted cell. Its voltage is as the rig would record it.

        With a `command` it is in voltage clamp, without noise, from its steady state at the first command.

        Args:
            current: A `Trace`, or an array of shape (samples,) in the recording's unit of current. A `Trace`
                brings its own `dt` and `v0`. By default no current is injected.
            dt: The step of `current` in ms. The default is the model's own step, with a warning where that
                is not the recording's.
            v0: The first voltage in mV. By default it is the first fitted sample.
            paths: How many independent paths to draw.
            duration: In ms, where there is no `current` to set it.
            noise: False leaves out the noise of the voltage, the gates, the synapses and the amplifier.
            seed: Of the random numbers.
            command: A `Trace`, or an array of shape (samples,) in mV with its `dt`. The result's `current`
                is then in pA, and positive outwards.
            access_MOhm: The access resistance, or 0 for an ideal clamp. This and the last two default to
                what the fit estimated, and else to none.
            compensation: The share of that resistance that the amplifier compensates, from 0 to 1.
            pipette_pF: The pipette's capacitance that the amplifier does not cancel.
            filter_kHz: The cut-off of the amplifier's Bessel filter of four poles, or 0 for none.
        """
        rig = access_MOhm, compensation, pipette_pF, filter_kHz
        clamp_sampling.refuse_other_mode(command, rig, current=current, v0=v0, paths=paths, duration=duration)
        if command is not None:
            for warning in validity.status_warnings(self):
                warnings.warn(warning, stacklevel=2)
            cell, trace = (
                clamp_sampling.with_rig(clamped_cell(self), *rig),
                clamp_sampling.commanded(command, dt),
            )
            return Simulation.of_clamp(
                clamp_sampling.run_command(cell, trace, subtracted=is_subtracted(self))
            )
        require_whole_cell(self)
        values = cell_of(self).params.to_dict() | {name: x["value"] for name, x in self.auxiliary.items()}
        values |= {} if noise else dict.fromkeys((*self.model.with_role(*NOISES), "measurement_noise"), 0.0)
        model = self.model if noise else _without_fixed_fluctuations(self.model)
        for warning in validity.check_simulation(self, current, dt):
            warnings.warn(warning, stacklevel=2)
        if isinstance(current, Trace):
            dt, v0, duration = (
                current.dt,
                current.voltage[0] if v0 is None else v0,
                current.time[-1] - current.start,
            )
            current = current.current if "gain" in values else None
        if (
            current is not None
            and np.ndim(current) == 1
            and duration is None
            and (dt is None or not np.ndim(dt))
        ):
            duration = checks.positive(self.model.protocol.dt if dt is None else dt, "The time step") * (
                np.size(current) - 1
            )
        blank = sampling.blank_trace(
            self.model, duration, dt, current, self.traces[0].voltage[0] if v0 is None else v0, paths
        )
        substeps = substeps_of(self, float(np.max(blank.dt)))
        return Simulation.of(
            sampling.sample(model, values, blank, paths=paths, u0=None, substeps=substeps, seed=seed)
        )

    def to_dict(self) -> Data:
        """As `mljax fit --json` prints it: without the samples, `alternatives` and `joint_covariance`."""
        return super().to_dict() | {
            "units": {n: unit_of_estimate(self, n) for n in (*self.model.parameters, *self.auxiliary)}
        }

    def columns(self) -> frames.Columns:
        values = self.params.to_dict() | {name: entry["value"] for name, entry in self.auxiliary.items()}
        se = self.se | {name: entry["se"] for name, entry in self.auxiliary.items() if entry["se"]}
        ends = self.interval | {
            name: x["interval"] for name, x in self.auxiliary.items() if x["se"] and "interval" in x
        }
        low, high = np.transpose([ends.get(name, [np.nan, np.nan]) for name in values])
        return {
            "parameter": list(values),
            "estimate": list(values.values()),
            "se": [se.get(name, np.nan) for name in values],
            "low": low,
            "high": high,
            "free": [name in se for name in values],
            "unit": [unit_of_estimate(self, name) for name in values],
        }

    def to_pandas(self) -> "DataFrame":
        """The estimates, standard errors and 95% intervals, indexed by parameter. It needs pandas."""
        return frames.to_frame(self.columns(), "parameter")


def _without_fixed_fluctuations(neuron: Neuron) -> Neuron:
    """Those whose sd is a number, and no parameter."""
    quiet = {name: x if isinstance(x.sd, str) else replace(x, sd=0.0) for name, x in neuron.synapses.items()}
    return replace(neuron, synapses=quiet) if quiet else neuron


def cell_of(fit: Fit) -> Cell:
    if fit.status == "failed":
        raise InputError(f"{fit.source}: this fit failed, so there is no model to use. {fit.message}")
    return Cell(fit.params, neuron=fit.model).replace(
        **{name: entry["value"] for name, entry in fit.auxiliary.items()}
    )


def is_subtracted(fit: Fit) -> bool:
    return bool(fit.settings.get("subtracted"))


def unit_of_estimate(fit: Fit, name: str) -> str:
    """A channel by itself has a gain of 1, at which a conductance is that of the whole cell."""
    unit = fit.model.unit(name)
    return "nS" if unit == "mS/cm2" and is_subtracted(fit) and fit.auxiliary["gain"]["value"] == 1 else unit


def require_whole_cell(fit: Fit) -> None:
    if fit.settings["method"] == "clamp" and not fit.whole_cell:
        raise InputError(
            f"{fit.source}: this fit saw no capacitance, so it can only be clamped. Give it a command, or "
            "sweeps in voltage clamp."
        )


def clamped_cell(fit: Fit) -> Cell:
    cell = cell_of(fit)
    if "gain" not in fit.auxiliary or any(trace.current_unit != "pA" for trace in fit.traces):
        raise InputError(
            f"{fit.source}: this fit does not know the cell's size, so it has no current in pA. Fit sweeps "
            "with different currents whose unit is known (--current-unit)."
        )
    return cell


def law_of(fit: Fit) -> NormalLaw:
    values = {name: value_of(fit, name) for name in fit.joint_covariance}
    return NormalLaw(fit.model, values, fit.joint_covariance, fit.bounds)


def drawn_cells(fit: Fit, count: int = _DRAWS) -> Cell | None:
    """From the posterior as a normal law. A fit of an earlier release has not kept that."""
    return (
        cell_of(fit).replace(**cast(dict[str, Array], law_of(fit).draws(count)))
        if fit.joint_covariance
        else None
    )


def substeps_of(fit: Fit, dt: float) -> int:
    """For simulating a fit at this sampling step."""
    width = fit.settings.get("landmarks", {}).get("width", 0.0)
    usual = float(np.clip(width / _STEPS_PER_SPIKE, simulator.MAX_SUBSTEP_MS, 0.05))
    return simulator.substeps_for(dt, simulator.longest_substep(cell_of(fit), usual))


def value_of(fit: Fit, name: str) -> float:
    """Of a parameter or a property; NaN if this fit has none."""
    if name in PROPERTIES:
        found = fit.properties[name]["value"] if name in fit.properties else None
        return math.nan if found is None else found
    return fit.auxiliary[name]["value"] if name in fit.auxiliary else float(fit.params[name])


def membrane_of(fit: Fit) -> Cell:
    """The cell that goes with a likelihood fit's `traces`, which no longer hold the electrode's voltage."""
    return cell_of(fit).replace(electrode=None)


def likelihood_of(fit: Fit) -> Likelihood:
    settings = fit.settings
    return choose_filter(
        cell_of(fit), settings["scheme"], settings["innovations"], 0.0, settings.get("substeps")
    )


def problem_of(fit: Fit) -> tuple[Space, Array]:
    """The free parameters of a likelihood fit, and their position at its maximum."""
    estimated = (*fit.free, *(name for name, entry in fit.auxiliary.items() if entry["se"]))
    cell, free = membrane_of(fit), tuple(fit.joint_covariance) or estimated
    if fit.maximum_likelihood:
        cell = cell.replace(**fit.maximum_likelihood["params"], **fit.maximum_likelihood["auxiliary"])
    bounds = {name: (low, high) for name, (low, high) in fit.bounds.items()}
    space = make_space(
        cell, free, bounds, working_dtype(), {name: Prior(**x) for name, x in fit.priors.items()}
    )
    return space, space.position(space.held)
