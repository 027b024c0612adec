"""What one row of the table names: a file or a folder, and which part of it."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mljax.errors import InputError, OptionError
from mljax.recordings.folders import open_recording
from mljax.recordings.opening import with_steps
from mljax.recordings.read_options import ReadOptions
from mljax.recordings.reading import Window, apply_window, pick_sweeps
from mljax.recordings.step_options import parse_levels, parse_times
from mljax.recordings.trace import Trace

_MOST_SWEEPS = 100_000

# What a spreadsheet makes of 3-8, and of 10:30 or 83:383.
_DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d.*|(\d+ days?, )?\d+:\d\d:\d\d.*")


class Entry(NamedTuple):
    line: int
    path: Path
    sweeps: list[int] | None  # None is all
    steps: str | None
    step_times: str | None
    window: tuple[float, float] | None


def _as_typed(text: str, what: str) -> str:
    if _DATE_OR_TIME.fullmatch(text):
        raise InputError(
            f"the spreadsheet has turned its {what} into the date or time {text!r}. Format that column as "
            "text, and type them again."
        )
    return text


def sweeps_in(text: str) -> list[int] | None:
    """Numbers and ranges that include both ends, such as 0, 4-9."""
    if text.lower() in ("", "all"):
        return None
    tight = re.sub(r" ?(-|to) ?", "-", re.sub(r"\.0+\b", "", _as_typed(text, "sweeps")))
    numbers = list[int]()
    for part in re.split(r"[,; ]+", tight.strip(",; []")):
        ends = (
            [int(end) for end in part.split("-")]
            if re.fullmatch(r"[0-9]{1,6}(-[0-9]{1,6})?", part)
            else [1, 0]
        )
        if not ends[0] <= ends[-1] < _MOST_SWEEPS or len(numbers) > _MOST_SWEEPS:
            raise InputError(f"its sweeps are {text!r}. Give numbers from 0, or ranges, such as 0, 4-9.")
        numbers += range(ends[0], ends[-1] + 1)
    return list(dict.fromkeys(numbers))


def _times(text: str, what: str) -> str | None:
    """With a colon, which a dash may stand for."""
    times = re.sub(r"(?<=[0-9]) ?(-|to) ?(?=[0-9])", ":", _as_typed(text, what))
    try:
        return times if times and parse_times(times) else None
    except OptionError:
        raise InputError(
            f"{text!r} cannot be its {what}. Give a start and a stop in ms, such as 83:383."
        ) from None


def _steps(text: str) -> str | None:
    steps = _as_typed(text, "steps").replace(";", ",")
    try:
        return steps if steps and parse_levels(steps) else None
    except OptionError as error:
        raise InputError(str(error).replace("--steps", "the column steps")) from None


def make_entry(line: int, path: Path, sweeps: str, steps: str, step_times: str, window: str) -> Entry:
    span = _times("" if window.lower() == "all" else window, "window")
    if span and len(parse_times(span)) > 1:
        raise InputError(f"it has the windows {window!r}. Give each a row of its own.")
    times = _times(step_times, "step times")
    return Entry(line, path, sweeps_in(sweeps), _steps(steps), times, parse_times(span)[0] if span else None)


def read_entry(entry: Entry, options: ReadOptions, window: Window, *, shares_file: bool) -> list[Trace]:
    """The row's own values go before the `options` and the `window`.

    Steps belong to all the file's sweeps, unless other rows have the rest or there is a level for each sweep
    of this row.
    """
    options = replace(
        options, steps=entry.steps or options.steps, step_times=entry.step_times or options.step_times
    )
    levels = options.levels
    if (
        entry.sweeps
        and levels
        and (len(levels.listed) == len(entry.sweeps) or (shares_file and levels.ladders))
    ):
        whole = open_recording(entry.path, replace(options, steps=None, step_times=None))
        own = replace(
            whole, sweeps=pick_sweeps(whole, entry.sweeps), headings=[whole.headings[k] for k in entry.sweeps]
        )
        traces = with_steps(own, options).sweeps
    else:
        traces = pick_sweeps(open_recording(entry.path, options), entry.sweeps or "all")
    return [apply_window(trace, entry.window or window) for trace in traces]
