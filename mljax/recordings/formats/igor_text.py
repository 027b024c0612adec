"""Igor Text: blocks of numbers, and the commands that scale them. No command is ever run."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from mljax.errors import InputError
from mljax.recordings.formats import igor
from mljax.recordings.formats.decoding import decode_lines
from mljax.recordings.raw import RawChannel, RawFile

_NAME = r"'[^']*'|[^\s,';]+"
_BLOCK = re.compile(
    r"(?ims)^\s*WAVES((?:\s*/\w(?:\s*=\s*(?:\([^)]*\)|\d+))?)*)([^\n]*)\n\s*BEGIN[^\n]*\n(.*?)^\s*END\b"
)
_SCALE = re.compile(r'(?i)SetScale\s*(/[PI])?\s*([xyd])[\s,]+([^,]+),([^,]+),\s*"([^"]*)"\s*,([^;\n]*)')


def _names(text: str) -> list[str]:
    return [name.strip("'").rpartition(":")[2] for name in re.findall(_NAME, text)]


def _waves(flags: str, names: list[str], body: str) -> dict[str, np.ndarray]:
    """(samples, sweeps). Plain waves stand side by side, and matrices follow one another."""
    try:
        if size := re.search(r"(?i)/N\s*=\s*\(?\s*(\d+)\s*(,)?", flags):
            values = np.array(body.split(), float)
            side_by_side = values.reshape(-1, len(names)).T if not size[2] else np.split(values, len(names))
            return {
                name: part.reshape(int(size[1]), -1) for name, part in zip(names, side_by_side, strict=True)
            }
        rows = [
            line.removeprefix("\t").split("\t") if "\t" in line else line.split() for line in body.split("\n")
        ]
        rows = [[cell.strip() or "nan" for cell in row] + ["nan"] * len(names) for row in rows if any(row)]
        return dict(
            zip(names, np.array([row[: len(names)] for row in rows], float).T[:, :, None], strict=True)
        )
    except ValueError as error:
        raise InputError(
            f"the wave {names[0]!r} is not a table of numbers ({error}). Save it again."
        ) from None


def _scaled(waves: dict[str, np.ndarray], commands: str) -> list[RawChannel]:
    steps, labels = dict.fromkeys(waves, (1.0, "")), dict.fromkeys(waves, "")
    for flag, axis, first, second, unit, names in _SCALE.findall(commands):
        for name in set(_names(names)) & set(waves):
            if axis.lower() == "x":
                intervals = max(len(waves[name]) - (flag.upper() == "/I"), 1)
                per_point = flag.upper() == "/P"
                steps[name] = float(second) if per_point else (float(second) - float(first)) / intervals, unit
            elif axis.lower() == "d" or waves[name].shape[1] == 1:
                labels[name] = unit or labels[name]
    return [igor.as_channel(name, data, labels[name], *steps[name]) for name, data in waves.items()]


def _folders(text: str) -> list[list[RawChannel]]:
    """A name that comes again belongs to another data folder, and so do the commands from there on."""
    folders: list[dict[str, np.ndarray]] = [{}]
    starts = [0]
    for block in _BLOCK.finditer(text):
        flags, names, body = block.groups()
        if re.search(r"(?i)/[TC]", flags):
            continue
        waves = _waves(flags, _names(names), body)
        if waves.keys() & folders[-1].keys():
            folders.append({})
            starts.append(block.start())
        folders[-1] |= waves
    return [
        _scaled(waves, text[a:b]) for waves, (a, b) in zip(folders, pairwise([*starts, None]), strict=True)
    ]


def read_igor_text(path: Path) -> RawFile:
    text = "\n".join(decode_lines(path.read_bytes()))
    if len(_BLOCK.findall(text)) < len(re.findall(r"(?im)^\s*BEGIN\b", text)):
        raise InputError("the file is truncated: a wave has no END. Copy it again.")
    return igor.from_folders(_folders(text))
