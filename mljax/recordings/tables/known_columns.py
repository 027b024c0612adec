"""The columns that mljax reads by itself, under any of their headings and in any of their units."""

import re
from collections.abc import Sequence

from mljax.errors import InputError, listed
from mljax.recordings import units

Columns = dict[str, list[str]]

_HEADINGS = {
    "file": (
        "file",
        "path",
        "folder",
        "filename",
        "file_name",
        "file_path",
        "filepath",
        "files",
        "recording",
    ),
    "cell": ("cell", "cell_id", "cell_name", "neuron"),
    "sweeps": ("sweeps", "sweep"),
    "steps": ("steps",),
    "step_times": ("step_times",),
    "window": ("window",),
    "include": ("include", "included", "use", "keep"),
    "exclude": ("exclude", "excluded"),
}
NAMING = (*_HEADINGS["file"], *_HEADINGS["cell"])
PARTS = ("sweeps", "steps", "step_times", "window")

_FACTORS = {
    "steps": units.to_picoamperes,
    "step_times": units.to_milliseconds,
    "window": units.to_milliseconds,
}
_ALIKE = {
    "sweeps": "sweeps?",
    "step_times": "step_(times?|start|onset)",
    "steps": "steps?",
    "window": "window",
}

_YES = ("yes", "y", "true", "1", "x", "ok", "\N{CHECK MARK}", "\N{HEAVY CHECK MARK}")
_NO = ("no", "n", "false", "0")


def _scaled(text: str, factor: float) -> str:
    """A comma in a single range, as in 0,1:0,6, can only be a decimal mark."""
    if factor == 1 or text.count(":") > 1 + text.count(",") or re.match(r"\d{4}-\d\d-\d\d", text):
        return text
    if re.fullmatch(r"-?\d+(,\d+)? ?(:|-|to) ?-?\d+(,\d+)?", text):
        text = text.replace(",", ".")
    return re.sub(r"\d+\.?\d*|\.\d+", lambda number: f"{float(number[0]) * factor:.10g}", text)


def _in_our_units(columns: Columns) -> Columns:
    """`Window (s)` becomes `window`, in ms."""
    found = Columns()
    for key, column in columns.items():
        name, _, unit = key.rpartition("_")
        name = name.removesuffix("_in")
        if name in _FACTORS and name not in (*columns, *found) and (factor := _FACTORS[name](unit)):
            key, column = name, [_scaled(text, factor) for text in column]
        found[key] = column
    return found


def with_usual_headings(columns: Columns) -> Columns:
    """A column of folders beside one of files is the first part of their paths."""
    columns = _in_our_units(columns)
    found = {usual: [key for key in keys if key in columns] for usual, keys in _HEADINGS.items()}
    if "folder" in columns and (files := [key for key in found["file"] if key not in ("folder", "path")]):
        parts = zip(columns["folder"], columns[files[0]], strict=True)
        columns, found["file"] = columns | {files[0]: ["/".join(filter(None, x)) for x in parts]}, files
    usual = {keys[0]: name for name, keys in found.items() if keys}
    return {usual.get(key, key): column for key, column in columns.items()}


def passed_over(columns: Columns) -> list[str]:
    """A warning for each heading that is only like one of ours."""
    warnings = []
    for key in [key for key, column in columns.items() if key not in PARTS and any(column)]:
        meant = next((name for name, words in _ALIKE.items() if re.search(f"(^|_){words}(_|$)", key)), None)
        if meant:
            warnings.append(
                f"The column {key!r} does not set the {meant.replace('_', ' ')}. "
                f"If it should, head it {meant!r}."
            )
    return warnings


def ticked(key: str, column: Sequence[str], lines: Sequence[int]) -> list[bool]:
    """A column of yes and no. Where it holds only one of those, a blank is the other."""
    answers = [text.casefold() for text in column]
    for line, answer in zip(lines, answers, strict=True):
        if answer not in ("", *_YES, *_NO):
            raise InputError(f"line {line}: its {key!r} is {answer!r}. Give yes or no.")
    has_yes, has_no = (any(answer in words for answer in answers) for words in (_YES, _NO))
    if has_yes and has_no and "" in answers:
        blank = [str(line) for line, answer in zip(lines, answers, strict=True) if not answer]
        raise InputError(f"the column {key!r} is blank on line {listed(blank)}. Give yes or no.")
    blank_is_yes = has_no or (not has_yes and key == "include")
    return [answer in _YES if answer else blank_is_yes for answer in answers]
