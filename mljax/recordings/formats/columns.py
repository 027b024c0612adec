"""A table of numbers, from text or an array, as channels: find its time column and split its sweeps."""

import re

import numpy as np

from mljax.errors import InputError
from mljax.recordings import timing, units
from mljax.recordings.raw import RawChannel, RawFile, Signal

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
    """Row numbers, from wherever a slice of them began, and perhaps anew for each sweep."""
    return bool(values[0] >= 0 and values[0] % 1 == 0 and np.mean(np.append(np.diff(values), 1) == 1) > 0.98)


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
    rising.sort(key=lambda i: (_is_counter(columns[i][2]), (columns[i][2] % 1 == 0).all()))
    return rising[0] if rising and len(columns) > 1 else None


def step_of(column: Column, raw: RawFile) -> timing.Step | None:
    """The step in ms, or None with the reason left in `raw`: the user may yet supply it."""
    name, unit, stamps = column
    known = np.flatnonzero(np.isfinite(stamps))
    try:
        step = timing.step_from_stamps(stamps[: known[-1] + 1 if len(known) else 0])
    except InputError as error:
        raw.missing_step = str(error)
        return None
    factor = units.to_milliseconds(unit) or (None if unit else timing.guess_for_steps(step))
    if factor is None:
        raw.has_unequal_stamps |= timing.is_far_from_even(step)
        remedy = (
            "Its steps are unequal, so --dt cannot serve:"
            if raw.has_unequal_stamps
            else "Give the step in ms with --dt, or"
        )
        raw.missing_step = (
            f"the time column {name!r} advances by {np.median(step):g} in an unknown unit. "
            f"{remedy} head the column 'time (ms)' or 'time (s)'."
        )
        return None
    if not unit:
        flag = "" if timing.is_far_from_even(step) else " (--dt)"
        raw.notes.append(
            f"The time column has no unit; its step suggests {'s' if factor > 1 else 'ms'}{flag}."
        )
    return timing.in_milliseconds(step, factor)


def _rows_of_sweeps(stamps: np.ndarray, raw: RawFile) -> list[np.ndarray]:
    parts = np.split(np.arange(len(stamps)), _restarts(stamps))
    kept = [rows[~timing.superseded(stamps[rows])] for rows in parts]
    if lost := len(stamps) - sum(map(len, kept)):
        raw.notes.append(f"{lost} time stamp(s) appear twice; the later sample of each is kept.")
    return kept


def _without_step_labels(columns: list[Column]) -> list[Column]:
    """A column headed `150 pA` holds the voltage under that step, if no other column could be a voltage."""
    steps = {
        k: step
        for k, (name, unit, _) in enumerate(columns)
        if not units.to_millivolts(unit) and (step := units.step_in_heading(f"{name} {unit}")) is not None
    }
    counting = list(steps.values()) in (list(range(len(steps))), list(range(1, len(steps) + 1)))
    others = [values for k, (_, _, values) in enumerate(columns) if k not in steps]
    if counting or any(np.isfinite(values).any() and not looks_like_time(values) for values in others):
        return columns
    return [
        (f"V at {name if units.step_in_heading(name) is not None else f'{name} {unit}'}", "", values)
        if k in steps
        else (name, unit, values)
        for k, (name, unit, values) in enumerate(columns)
    ]


def add_columns(raw: RawFile, columns: list[Column], *, named: bool, prefix: str = "") -> None:
    columns = _without_step_labels(columns)
    time = _find_time(columns, named)
    parts = [np.arange(len(columns[0][2]))] if time is None else _rows_of_sweeps(columns[time][2], raw)

    def steps_of(index: int) -> list[timing.Step | None]:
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
        name = prefix + (name or f"column {index}")
        sweeps = [
            Signal(name if len(parts) == 1 else f"{name} {number}", values[part], step)
            for number, (part, step) in enumerate(zip(parts, steps, strict=True))
        ]
        raw.channels.append(RawChannel(name, unit, sweeps, is_signal=not label))
