"""A table of numbers, from text or an array, as channels: find its time column and split its sweeps."""

import re
from itertools import pairwise
from typing import Any

import numpy as np

from mljax.errors import InputError
from mljax.recordings import timing, units
from mljax.recordings.raw import Channel, RawFile, Signal

_TIME_NAME = re.compile(r"(?i)^(t|ts|tt|tvec|tms|zeit|temps|tiempo|tempo|tijd|tid|czas)(?![a-z])|time")
_LABEL_NAME = re.compile(
    r"(?i)^(|#|n|no\.?|nr\.?|id|idx|index|row|samples?|points?|sweep|trial|episode|unnamed.*)$"
)

Column = tuple[str, str, np.ndarray]  # name, unit, values


def is_named_time(name: str, unit: str) -> bool:
    return bool(_TIME_NAME.search(name) or units.to_milliseconds(unit))


def _restarts(values: np.ndarray) -> np.ndarray:
    """Where time returns to its first value, as in sweeps written one below the other."""
    falls = np.flatnonzero(np.diff(values) < 0) + 1
    regular = (values[falls] == values[0]).all() and np.diff(falls, prepend=0, append=len(values)).min() > 2
    return falls if regular else falls[:0]


def looks_like_time(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    if len(values) < 3 or np.ptp(values) == 0:
        return False
    gaps = np.diff(values)
    return bool(np.mean(gaps < 0) <= 0.02 and np.mean(gaps > 0) >= 0.05 and values.max() > 0)


def _is_counter(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _find_time(columns: list[Column], named: bool) -> int | None:
    by_name = [
        i
        for i, (name, unit, values) in enumerate(columns)
        if is_named_time(name, unit) and np.isfinite(values).any()
    ]
    if by_name:
        return next((i for i in by_name if looks_like_time(columns[i][2])), by_name[0])
    rising = [
        i
        for i, (name, unit, values) in enumerate(columns)
        if not unit and looks_like_time(values) and not (named and name and _LABEL_NAME.match(name))
    ]
    rising.sort(key=lambda i: _is_counter(columns[i][2]))
    return rising[0] if rising and len(columns) > 1 else None


def step_of(column: Column, raw: RawFile) -> Any:
    """The step in ms, or None with the reason left in `raw`: the user may yet supply it."""
    name, unit, stamps = column
    known = np.flatnonzero(np.isfinite(stamps))
    try:
        step = timing.step_from_stamps(stamps[: known[-1] + 1 if len(known) else 0])
    except InputError as error:
        raw.missing_step = str(error)
        return None
    factor = units.to_milliseconds(unit)
    if factor is None:
        factor = timing.guess_milliseconds(float(np.median(step)))
        if factor is None or unit:
            raw.missing_step = (
                f"the time column {name!r} advances by {np.median(step):g} in an unknown unit. "
                "Give the step in ms with --dt, or head the column 'time (ms)' or 'time (s)'."
            )
            return None
        raw.notes.append(
            f"The time column has no unit; its step suggests {'s' if factor > 1 else 'ms'} (--dt)."
        )
    return timing.in_milliseconds(step, factor)


def from_columns(columns: list[Column], *, named: bool) -> RawFile:
    raw = RawFile([], columns_are_sweeps=True)
    time = _find_time(columns, named)
    rows = len(columns[0][2])
    edges = [0, rows] if time is None else [0, *_restarts(columns[time][2]), rows]
    parts = [slice(first, stop) for first, stop in pairwise(edges)]

    def steps_of(index: int) -> list[Any]:
        name, unit, stamps = columns[index]
        return [step_of((name, unit, stamps[part]), raw) for part in parts]

    steps = [None] * len(parts) if time is None else steps_of(time)
    for index, (name, unit, values) in enumerate(columns):
        # Some exports give every sweep a time column of its own, to its left.
        another_time = (
            time is not None and index > time and is_named_time(name, unit) and looks_like_time(values)
        )
        if another_time and time is not None and unit == columns[time][1]:
            steps = steps_of(index)
        label = (
            index == time
            or another_time
            or _is_counter(values)
            or bool(named and name and _LABEL_NAME.match(name))
        )
        if name and not np.isfinite(values).any():
            raw.notes.append(f"The column {name!r} holds no numbers.")
        name = name or f"column {index}"
        sweeps = [
            Signal(name if len(parts) == 1 else f"{name} {number}", values[part], step)
            for number, (part, step) in enumerate(zip(parts, steps, strict=True))
        ]
        raw.channels.append(Channel(name, unit, sweeps, is_signal=not label))
    return raw
