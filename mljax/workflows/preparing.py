"""From traces and options to a fitting problem in the core's terms."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mljax.batch import padding
from mljax.checking.firing import Detector, Firing, Target
from mljax.errors import InputError
from mljax.estimation.settings import Estimator, require_affordable
from mljax.estimation.space import Space, make_space
from mljax.limits import SAMPLES as MAX_SAMPLES
from mljax.model.bounds import physiological_bounds
from mljax.model.parameters import PAPER, Cell
from mljax.model.series import Series
from mljax.recordings import averages, selection, spikes
from mljax.recordings.trace import Trace, label, require_usable, typical_step
from mljax.workflows import spaces

_SEARCH_BLOCKS = 4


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

    @property
    def shape(self) -> tuple:
        """Problems of one shape share a compile and a batch."""
        return (
            len(self.series.voltage),
            self.target.sweeps.dt.shape,
            self.space.free,
            self.settings,
            self.substeps,
        )

    @property
    def working_bytes(self) -> int:
        samples, saem = len(self.series.dt), self.settings.saem
        climbs = max(samples, len(self.excerpt.dt) * self.settings.search.starts)
        return 56 * (len(self.space.free) + 1) * climbs + (0 if saem is None else saem.filter.memory(samples))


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


def to_series(traces: Sequence[Trace], u0: float | None) -> Series:
    return padding.join_sweeps(_as_sweeps(traces), u0)


def substeps_for_check(traces: Sequence[Trace]) -> int:
    """The fitted scheme resolves the cell at the sampling step, so a tenth or a twentieth of it is ample."""
    steps = [np.broadcast_to(trace.dt, len(trace.voltage) - 1) for trace in traces]
    return 10 if max(averages.median(dt, dt) for dt in steps) <= 0.13 else 20


def _firing_target(
    recorded: list[Trace], found: list[spikes.Spikes], fitted: list[Trace], u0: float | None
) -> tuple[Target, Firing]:
    """Measured before thinning, which can clip a peak."""
    levels, dtype = spikes.firing_levels(recorded, found), padding.working_dtype()
    each = np.array([spikes.measure_firing([trace], *levels) for trace in recorded], dtype)
    sweeps = padding.side_by_side(_as_sweeps(fitted), u0)
    whole = Firing(*np.array(spikes.measure_firing(recorded, *levels), dtype))
    return Target(sweeps, Detector(*np.array(levels, dtype)), Firing(*each.T)), whole


def _with_varying_current_only(
    traces: list[Trace], held: Mapping[str, float]
) -> tuple[list[Trace], str | None]:
    currents = [trace.current for trace in traces if trace.current is not None]
    if currents and len(currents) < len(traces):
        raise InputError(
            f"{label(traces[0])}: only some of the pooled sweeps have a current. Give it for all or none."
        )
    if not currents:
        unknown = "The injected current is unknown, so all pooled sweeps share one I."
        return traces, unknown if len(traces) > 1 else None
    if "gain" in held or not selection.is_steady(traces):
        return traces, "The injected current is an input: the drive is I + gain * current."
    level = averages.median(currents[0], averages.durations(traces[0]))
    note = f"The injected current is steady at {level:.4g}, and is part of I." if level else None
    return [dataclasses.replace(trace, current=None) for trace in traces], note


def make_problem(recorded: Sequence[Trace], request: FitRequest) -> FitProblem:
    for trace in recorded:
        require_usable(trace)
    given, recorded = request.given, list(recorded)
    found = [spikes.find_spikes(trace) for trace in recorded]
    strides = [request.thin or 1] * len(recorded)
    if request.thin is None and "preset" not in given:
        # Pooled sweeps share one step, chosen on the one with most spikes.
        lead = int(np.argmax([len(one.peaks) for one in found]))
        step = selection.suitable_stride(recorded[lead], found[lead]) * typical_step(recorded[lead])
        strides = [max(1, round(step / typical_step(trace))) for trace in recorded]
    traces = [selection.thin(trace, stride) for trace, stride in zip(recorded, strides, strict=True)]
    within_limit(traces)
    for trace in traces:
        require_usable(trace)
    traces, current_note = _with_varying_current_only(traces, request.held)

    free = request.free + ("gain",) * (traces[0].current is not None and "gain" not in request.held)
    settings = request.settings
    free = spaces.with_tail(free, settings, request.held)
    held, dtype = Cell(PAPER).replace(**request.held), padding.working_dtype()
    voltage = np.concatenate([trace.voltage for trace in traces])
    levels = float(voltage.min()), averages.median_voltage(traces), float(voltage.max())
    limits = spaces.with_user_bounds(
        physiological_bounds(*levels, typical_step(traces[0]), held["C"]), given, free
    )

    series = to_series(traces, given.get("u0"))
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
    target, firing = _firing_target(recorded, found, traces, given.get("u0"))
    notes = [*dict.fromkeys(note for trace in traces for note in trace.notes), *filter(None, [current_note])]
    if ignored := [name for name in request.free if name in request.held]:
        notes.append(f"{', '.join(ignored)}: free, so the given value is not used (--free).")
    space = make_space(held, free, limits, dtype)
    problem = FitProblem(
        traces,
        series,
        excerpt,
        space,
        limits,
        settings,
        target,
        firing,
        len(peaks) > 0,
        substeps_for_check(traces),
        notes,
    )
    require_affordable(settings, len(series.dt), problem.working_bytes)
    return problem


def checksum(trace: Trace) -> str:
    """Of the file, or of the samples if they came from no file."""
    return trace.checksum or hashlib.sha256(trace.voltage.tobytes()).hexdigest()
