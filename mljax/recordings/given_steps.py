"""Current steps that a file does not hold: their levels come from the user or from the sweeps' names."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mljax.errors import InputError, listed
from mljax.recordings import response, units
from mljax.recordings.currents import REMEDY
from mljax.recordings.spikes import find_spikes
from mljax.recordings.step_options import Levels, step_current
from mljax.recordings.step_timing import find_step
from mljax.recordings.sweep_series import SweepSeries, find_series
from mljax.recordings.trace import MIN_SAMPLES, Trace, noted, railed

Times = tuple[float, float]

# A larger disagreement between the voltage and the levels is not put down to noise.
_CLEAR_MV = 5.0
_TEST_PULSE_MV = 2.0

# Times were meant in seconds if, read that way, the step would end within this many sweeps' lengths.
_IN_SECONDS = 1.5


class _Step(NamedTuple):
    """What one sweep did under its step."""

    sweep: int
    series: int
    level: float
    deflection: float  # mV
    spikes: int
    rate: float  # spikes a ms


def _describe(series: Sequence[SweepSeries], names: Sequence[str]) -> str:
    spans = [f"{names[one.sweeps[0]]} to {names[one.sweeps[-1]]}" for one in series]
    return f"{len(series)} series ({listed(spans, 6)})"


def _levels(asked: Levels, series: Sequence[SweepSeries], names: Sequence[str]) -> np.ndarray:
    if asked.listed:
        if len(asked.listed) not in (1, len(names)):
            raise InputError(
                f"--steps lists {len(asked.listed)} levels, but there are {len(names)} sweeps. "
                "Give one for each, in the order that `mljax info` shows."
            )
        return np.resize(asked.listed, len(names))
    if len(asked.ladders) not in (1, len(series)):
        raise InputError(
            f"--steps has {len(asked.ladders)} pairs of first level and increment, but the sweeps form "
            f"{_describe(series, names)}. Give a pair for each series, or list every sweep's level."
        )
    levels = np.zeros(len(names))
    for k, one in enumerate(series):
        levels[one.sweeps] = [asked.ladders[k % len(asked.ladders)].level(place) for place in one.places]
    return levels


def levels_for(asked: Levels, traces: Sequence[Trace], names: Sequence[str]) -> list[float]:
    """One for each sweep."""
    return _levels(asked, find_series(names, traces), names).tolist()


def _timing(traces: Sequence[Trace], levels: np.ndarray) -> Times:
    """Without the sweeps that were stopped early, or are railed."""
    end = np.max([trace.time[-1] for trace in traces if len(trace.voltage)], initial=0)
    sound = [k for k, t in enumerate(traces) if len(t.voltage) >= MIN_SAMPLES and not railed(t)]
    whole = [k for k in sound if traces[k].time[-1] > 0.9 * end]
    if not levels[whole].any():
        raise InputError("no whole sweep has a step that could show its timing")
    return find_step([traces[k] for k in whole], levels[whole])


def _observed(trace: Trace, times: Times) -> tuple[float, int, float] | None:
    """The deflection, and the number and rate of spikes. None for a sweep that does not show its step."""
    time, voltage = trace.time, trace.voltage
    calm = np.isfinite(voltage) & ~response.near_spikes(trace, time)
    during = (time >= times[0]) & (time < times[1])
    before, late = calm & (time < times[0]), calm & during & (time > np.mean(times))
    if not (before.any() and late.any()) or railed(trace):
        return None
    spikes = int(during[find_spikes(trace).peaks].sum())
    return (
        float(np.median(voltage[late]) - np.median(voltage[before])),
        spikes,
        spikes / (times[1] - times[0]),
    )


def _contradiction(steps: Sequence[_Step]) -> str | None:
    """More current never leaves a silent cell far lower. One that fires is pulled down by its spikes."""
    silent = [step for step in steps if not step.spikes]
    for step in silent:
        if abs(step.deflection) > _CLEAR_MV and step.level * step.deflection <= 0:
            return f"sweep {step.sweep} moves by {step.deflection:+.0f} mV under {step.level:g} pA"
    for step in silent:
        for weaker in steps:
            if weaker.level < step.level and weaker.deflection > step.deflection + 2 * _CLEAR_MV:
                return (
                    f"sweep {step.sweep} ends {weaker.deflection - step.deflection:.0f} mV below sweep "
                    f"{weaker.sweep}, yet would have more current"
                )
    return None


def _are_alike(first: _Step, second: _Step) -> bool:
    if first.spikes or second.spikes:
        slower, faster = sorted((first, second), key=lambda step: step.rate)
        return faster.spikes * (1 - slower.rate / faster.rate) <= 2 + 0.35 * faster.spikes
    return abs(first.deflection - second.deflection) <= 2 + 0.2 * abs(first.deflection)


def _differ_between_series(steps: Sequence[_Step]) -> bool:
    pairs = [(a, b) for a, b in combinations(steps, 2) if a.level == b.level and a.series != b.series]
    return 4 * sum(not _are_alike(*pair) for pair in pairs) > len(pairs)


def _has_test_pulse(traces: Sequence[Trace], start: float) -> bool:
    """Do the sweeps all move together before the step?"""
    time = np.arange(0, start - 2, 1.0)
    quiet = [t for t in traces if len(t.voltage) and not (t.time[find_spikes(t).peaks] < start).any()]
    if len(time) < 10 or len(quiet) < max(3, len(traces) - 1):
        return False
    rows = np.array([np.interp(time, trace.time, trace.voltage) for trace in quiet])
    return bool(np.ptp(np.median(rows - rows[:, :1], axis=0)) > _TEST_PULSE_MV)


def _times_of(
    series: Sequence[SweepSeries], traces: Sequence[Trace], levels: np.ndarray, given: Sequence[Times]
) -> list[Times]:
    """For each series."""
    if len(given) not in (0, 1, len(series)):
        raise InputError(
            f"--step-times has {len(given)} pairs, for {len(series)} series. Give one, or one each."
        )
    found = []
    for k, one in enumerate(series):
        members = [traces[sweep] for sweep in one.sweeps]
        try:
            found.append(given[k % len(given)] if given else _timing(members, levels[one.sweeps]))
        except InputError as error:
            raise InputError(f"{error}. Give --step-times START:STOP, or a --current-file.") from None
        if found[-1][0] >= (end := max(trace.time[-1] for trace in members if len(trace.voltage))):
            raise InputError(
                f"the step would start after the sweeps' end, at {end:g} ms. Give --step-times in ms."
            )
        if given and 1000 * (stop := found[-1][1]) <= _IN_SECONDS * end:
            raise InputError(
                f"the step would end after {stop:g} ms, in sweeps of {end:g} ms. Give --step-times in ms, "
                f"not in seconds: {1000 * found[-1][0]:g}:{1000 * stop:g}."
            )
    return found


def _with_levels(
    traces: Sequence[Trace], names: Sequence[str], asked: Levels, given: Sequence[Times], origin: str
) -> list[Trace]:
    series = find_series(names, traces)
    levels = _levels(asked, series, names)
    if not levels.any():
        return [replace(trace, current=np.zeros(len(trace.voltage)), current_unit="pA") for trace in traces]
    times, stepped, steps = _times_of(series, traces, levels, given), list(traces), []
    for k, (one, (start, stop)) in enumerate(zip(series, times, strict=True)):
        notes = [_note(one, levels, origin), f"The step lasts from {start:g} to {stop:g} ms"]
        notes[1] += " (--step-times)." if given else ", as the voltage shows it (--step-times)."
        if _has_test_pulse([traces[sweep] for sweep in one.sweeps], start):
            notes.append(
                "The voltage moves before the step too, as under a test pulse, which the current lacks."
            )
        for sweep in one.sweeps:
            trace, level = traces[sweep], float(levels[sweep])
            current = step_current(trace.time, level, (start, stop))
            stepped[sweep] = noted(replace(trace, current=current, current_unit="pA"), *notes)
            if seen := _observed(trace, (start, stop)):
                steps.append(_Step(sweep, k, level, *seen))
    if len(asked.ladders) == 1 and _differ_between_series(steps):
        raise InputError(
            f"the sweeps form {_describe(series, names)}, which do not answer alike. Give each its own first "
            "level and increment, as in --steps=-500:50,200:20; or keep each cell in a folder of its own."
        )
    if fault := _contradiction(steps):
        if not given:
            raise InputError(
                f"the levels of the steps do not suit the voltage: {fault}. Check them; "
                "with --step-times too, they are used as they are."
            )
        return [noted(trace, f"Check the levels of the steps: {fault}.") for trace in stepped]
    return stepped


def _note(series: SweepSeries, levels: np.ndarray, origin: str) -> str:
    first, last = series.sweeps[0], series.sweeps[-1]
    gaps = series.places[-1] + 1 - len(series.places)
    return (
        f"Sweeps {first} to {last} have steps from {levels[first]:g} to {levels[last]:g} pA, "
        f"by {origin} (--steps)."
    ) + f" Their numbers skip {gaps}, taken for deleted sweeps." * (gaps > 0)


def with_steps(
    traces: Sequence[Trace], names: Sequence[str], asked: Levels | None, times: Sequence[Times]
) -> list[Trace]:
    """The sweeps under the steps that were `asked` for, or else under those in their `names`, if any."""
    if asked:
        known = any(trace.current is not None and trace.current.any() for trace in traces)
        traces = [replace(t, notes=tuple(note for note in t.notes if REMEDY not in note)) for t in traces]
        stepped = _with_levels(traces, names, asked, times, "the levels given")
        return [noted(trace, *["--steps replaces the file's own current."] * known) for trace in stepped]
    in_names = tuple(level for name in names if (level := units.step_in_heading(name)) is not None)
    if len(in_names) < len(names) or any(trace.current is not None for trace in traces):
        if times:
            raise InputError("--step-times needs the levels of the steps too. Give them with --steps.")
        return list(traces)
    try:
        return _with_levels(traces, names, Levels(listed=in_names), times, "their names")
    except InputError as error:
        if times:
            raise
        return [
            noted(trace, f"The sweeps' names give steps, but the current is unknown: {error}")
            for trace in traces
        ]
