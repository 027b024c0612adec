"""From traces and options to a fitting problem in the core's terms."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mljax.batch import padding
from mljax.checking.firing import Detector, Firing, Target
from mljax.checking.trains import Goal, Style
from mljax.errors import InputError
from mljax.estimation.settings import Estimator, climb_bytes, particle_bytes, require_affordable
from mljax.estimation.space import Space
from mljax.filters.likelihood import Likelihood
from mljax.limits import SAMPLES as MAX_SAMPLES
from mljax.model.cell import make_cell
from mljax.model.habits import Landmarks, Levels, Limits
from mljax.model.library import habits_of
from mljax.model.parts import Prior
from mljax.model.series import Series
from mljax.model.substeps import filter_substeps
from mljax.recordings import averages, selection, spikes
from mljax.recordings.trace import Trace, label, require_usable, typical_step
from mljax.workflows import spaces

_SEARCH_BLOCKS = 4
_SUBSTEPS_PER_SPIKE = 30  # across its width at half height


@dataclass(frozen=True)
class FitRequest:
    """What the caller asked for, checked; the same for every trace of a call."""

    given: dict[str, Any]
    held: dict[str, float]
    free: tuple[str, ...]
    start: dict[str, float] | None
    thin: int | None
    match_firing: bool
    seed: int
    settings: Estimator = dataclasses.field(repr=False)  # follows from the rest


class Predictive(NamedTuple):
    """What a predictive neuron takes from the recording."""

    usual: dict[str, float]  # where the estimates start, and what the rest is held at
    priors: dict[str, Prior]
    goal: Goal
    style: Style
    landmarks: Landmarks


@dataclass(frozen=True)
class FitProblem:
    traces: list[Trace]  # as fitted: thinned, and with a current only where it varies
    series: Series
    excerpt: Series  # for the search
    space: Space
    limits: dict[str, tuple[float, float]]
    settings: Estimator
    target: Target
    firing: Firing  # of all sweeps together
    has_spike: bool
    substeps: int
    notes: list[str]
    unseen: Sequence[Trace] = ()  # to predict afterwards
    predictive: Predictive | None = None
    checksums: Sequence[str] = ()  # of the sweeps as they were given
    recorded_dt: float | None = None
    steady_current: float | None = None
    warnings: Sequence[str] = ()

    @property
    def shape(self) -> tuple:
        """Problems of one shape share a compile and a batch."""
        aims = self.predictive
        sweeps = (aims.goal.current.shape, aims.style) if aims else self.target.sweeps.dt.shape
        return len(self.series.voltage), sweeps, self.space.free, self.settings, self.substeps

    @property
    def working_bytes(self) -> int:
        samples, hidden = len(self.series.dt), len(self.space.held.neuron.hidden)
        climbs = max(samples, len(self.excerpt.dt) * self.settings.search.starts)
        return climb_bytes(len(self.space.free)) * climbs + particle_bytes(self.settings, samples, hidden)


def within_limit(traces: Sequence[Trace]) -> None:
    samples = sum(len(trace.voltage) for trace in traces)
    if samples > MAX_SAMPLES:
        first = traces[0]
        raise InputError(
            f"{label(first)}: {samples:,} samples exceed the limit of {MAX_SAMPLES:,} for one fit. "
            f"Choose a window, such as --window {first.start:g}:{first.start + 10_000:g}."
        )
    if len(traces) * max(len(trace.voltage) for trace in traces) > 4 * MAX_SAMPLES:
        raise InputError(
            f"{label(traces[0])}: {len(traces)} pooled sweeps, each counted as long as the longest, "
            f"exceed the limit of {4 * MAX_SAMPLES:,} samples. Use a --window, or pool fewer."
        )


def _as_sweeps(traces: Sequence[Trace]) -> list[tuple[np.ndarray, Any, Any]]:
    return [(t.voltage, t.dt, 0.0 if t.current is None else t.current[:-1]) for t in traces]


def to_series(traces: Sequence[Trace], u0: padding.FirstGates, least: int = 1) -> Series:
    samples = max(least, sum(len(trace.voltage) for trace in traces))
    return padding.join_sweeps(_as_sweeps(traces), u0, padding.padded_length(samples))


def step_by_time(trace: Trace) -> float:
    """With unequal steps, the median over time and not over samples."""
    steps = np.broadcast_to(trace.dt, len(trace.voltage) - 1)
    return averages.median(steps, steps)


def substeps_for_check(traces: Sequence[Trace], likelihood: Likelihood) -> int:
    """The fitted scheme resolves the cell at its own step, so a small fraction of that is ample."""
    return max(10 if max(map(step_by_time, traces)) <= 0.13 else 20, 2 * (likelihood.substeps or 0))


def _firing_target(
    recorded: list[Trace], found: list[spikes.Spikes], fitted: list[Trace], u0: padding.FirstGates
) -> tuple[Target, Firing]:
    """Measured before thinning, which can clip a peak."""
    levels, dtype = spikes.firing_levels(recorded, found), padding.working_dtype()
    each = np.array([spikes.measure_firing([trace], *levels) for trace in recorded], dtype)
    sweeps = padding.side_by_side(_as_sweeps(fitted), u0)
    whole = Firing(*np.array(spikes.measure_firing(recorded, *levels), dtype))
    return Target(sweeps, Detector(*np.array(levels, dtype)), Firing(*each.T)), whole


def _with_varying_current_only(
    traces: list[Trace], held: Mapping[str, float]
) -> tuple[list[Trace], float | None, str | None]:
    """Also the level of a steady current, and a note."""
    currents = [trace.current for trace in traces if trace.current is not None]
    if currents and len(currents) < len(traces):
        raise InputError(
            f"{label(traces[0])}: only some of the pooled sweeps have a current. Give it for all or none."
        )
    if not currents:
        unknown = "The injected current is unknown, so all pooled sweeps share one I."
        return traces, None, unknown if len(traces) > 1 else None
    if "gain" in held or not selection.is_steady(traces):
        return traces, None, "The injected current is an input: the drive is I + gain * current."
    level = averages.median(currents[0], averages.durations(traces[0]))
    note = f"The injected current is steady at {level:.4g}, and is part of I." if level else None
    return [dataclasses.replace(trace, current=None) for trace in traces], level, note


def _strides(recorded: list[Trace], found: list[spikes.Spikes], request: FitRequest) -> list[int]:
    """Pooled sweeps share one step, chosen on the one with most spikes."""
    if request.thin is not None or "preset" in request.given:
        return [request.thin or 1] * len(recorded)
    lead = int(np.argmax([len(one.peaks) for one in found]))
    fine = request.settings.likelihood.substeps is not None
    step = selection.suitable_stride(recorded[lead], found[lead], fine=fine) * typical_step(recorded[lead])
    return [max(1, round(step / typical_step(trace))) for trace in recorded]


def _with_substeps(request: FitRequest, traces: list[Trace], found: list[spikes.Spikes]) -> Estimator:
    """The general filter's substep must suit the neuron's usual speed, and the recorded spikes too."""
    settings, likelihood = request.settings, request.settings.likelihood
    if likelihood.substeps is None or likelihood.scheme == "euler" or "substeps" in request.given:
        return settings
    cell = make_cell(spaces.neuron_of(request.given), request.held)
    widths = np.concatenate([one.width for one in found])
    longest = float(np.median(widths)) / _SUBSTEPS_PER_SPIKE if len(widths) else np.inf
    substeps = filter_substeps(cell, max(map(step_by_time, traces)), longest)
    return dataclasses.replace(settings, likelihood=dataclasses.replace(likelihood, substeps=substeps))


def _space(traces: list[Trace], request: FitRequest) -> tuple[Space, Limits]:
    given, held = request.given, make_cell(spaces.neuron_of(request.given), request.held)
    free = request.free + ("gain",) * (traces[0].current is not None and "gain" not in request.held)
    voltage = np.concatenate([trace.voltage for trace in traces])
    levels = Levels(
        float(voltage.min()), averages.median_voltage(traces), float(voltage.max()), typical_step(traces[0])
    )
    defaults = habits_of(held.neuron).recorded_bounds(levels, held["C"]) | {"gain": (0.0, np.inf)}
    return spaces.space_of(
        held, spaces.with_noise_laws(free, request.settings, given, request.held), defaults, given
    )


def notes_of(traces: Sequence[Trace], request: FitRequest, *more: str | None) -> list[str]:
    notes = [*dict.fromkeys(note for trace in traces for note in trace.notes), *filter(None, more)]
    if ignored := [name for name in request.free if name in request.held]:
        notes.append(f"{', '.join(ignored)}: free, so the given value is not used (--free).")
    return notes


def make_problem(recorded: Sequence[Trace], request: FitRequest) -> FitProblem:
    recorded, u0 = list(recorded), request.given.get("u0")
    for trace in recorded:
        require_usable(trace)
    found = [spikes.find_spikes(trace) for trace in recorded]
    strides = _strides(recorded, found, request)
    traces = [selection.thin(trace, stride) for trace, stride in zip(recorded, strides, strict=True)]
    within_limit(traces)
    for trace in traces:
        require_usable(trace)
    traces, steady, current_note = _with_varying_current_only(traces, request.held)
    settings, series = _with_substeps(request, traces, found), to_series(traces, u0)

    offsets = np.cumsum([0] + [len(trace.voltage) for trace in traces])
    peaks = np.concatenate(
        [one.peaks // stride + offset for one, stride, offset in zip(found, strides, offsets, strict=False)]
    )
    excerpt = padding.excerpt(series, peaks, _SEARCH_BLOCKS)
    if excerpt is not series:
        # The firing of an excerpt is not the recording's.
        settings = dataclasses.replace(
            settings, search=dataclasses.replace(settings.search, prefer_firing=False)
        )
    notes = notes_of(traces, request, current_note)
    space, limits = _space(traces, request)
    target, firing = _firing_target(recorded, found, traces, u0)
    substeps = substeps_for_check(traces, settings.likelihood)
    problem = FitProblem(
        traces, series, excerpt, space, limits, settings, target, firing, len(peaks) > 0, substeps, notes
    )
    require_affordable(settings, len(series.dt), problem.working_bytes)
    return dataclasses.replace(problem, steady_current=steady)


def checksum(trace: Trace) -> str:
    """Of the file, or of the samples if they came from no file."""
    return trace.checksum or hashlib.sha256(trace.voltage.tobytes()).hexdigest()


def with_checksum(trace: Trace) -> Trace:
    """So that the sweep is still known once it has been cut or resampled."""
    return dataclasses.replace(trace, checksum=checksum(trace))
