"""Options that several commands share, and their parsers."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mljax import choices
from mljax.errors import InputError, OptionError
from mljax.limits import SETTINGS_FILE_BYTES

Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
Seed = Annotated[int, Option(help="Seed of the random numbers.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier output.")]
Rho = Annotated[float, Option(help="Loading of each noise on the other coordinate.")]

Sweep = Annotated[str | None, Option(metavar="N|N,M|all", help="Sweeps to use.")]
Channel = Annotated[int | None, Option(help="Channel of the membrane potential. [default: found]")]
Window = Annotated[
    str | None, Option(metavar="START:STOP", help="In ms from the start of the sweep; or all, or auto.")
]
Dt = Annotated[float | None, Option(help="Sampling step in ms, where the file lacks it or is wrong.")]
Unit = Annotated[
    str | None, Option(help="Unit of the voltage (V, mV, uV), where the file lacks it or is wrong.")
]

Preset = Annotated[choices.Preset | None, Option(help="Use the settings of Ditlevsen & Samson (2014).")]
Scheme = Annotated[choices.Scheme | None, Option(help="Discretisation. [default: midpoint]")]
Free = Annotated[str | None, Option(metavar="a,b", help="Parameters to estimate.")]
Bound = Annotated[
    list[str] | None, Option(metavar="NAME=LOW:HIGH", help="Bounds of a parameter; may be repeated.")
]
U0 = Annotated[float | None, Option("--u0", help="The gate's first value, if known.")]
Starts = Annotated[int | None, Option(help="Starting points to climb from.")]
Proposal = Annotated[choices.Proposal | None, Option(help="How particles move. [default: guided]")]
Particles = Annotated[int | None, Option(help="Number of particles.")]
Resampler = Annotated[choices.Resampler | None, Option(help="[default: systematic]")]
ResampleEvery = Annotated[
    int | None, Option(help="Steps between resamplings. [default: 20 if guided, else 1]")
]
Iterations = Annotated[int | None, Option(help="SAEM iterations.")]
BurnIn = Annotated[int | None, Option(help="SAEM iterations with gain 1.")]
GainExponent = Annotated[float | None, Option(help="Later gains fall with this power of the iteration.")]
PhiStep = Annotated[choices.PhiStep | None, Option(help="SAEM's step for phi. [default: noncentred]")]
Bootstrap = Annotated[int | None, Option(metavar="B", help="Correct the bias with B parametric resamples.")]
Memory = Annotated[float | None, Option(metavar="MIB", min=1, help="Working memory for a chunk.")]
Checkpoint = Annotated[
    Path | None, Option(metavar="DIR", help="Keep finished chunks here. [default: within --out]")
]
Distributed = Annotated[
    bool, Option("--distributed", help="Share the work among the processes of a cluster job.")
]


def parse_range(text: str, option: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise OptionError(
            f"{option} takes two numbers around a colon, such as 150:645, not {text!r}."
        ) from None
    return low, high


def parse_window(text: str | None) -> Any:
    return None if text in (None, "all") else "auto" if text == "auto" else parse_range(str(text), "--window")


def parse_sweeps(text: str | None) -> Any:
    if text in (None, "all"):
        return text
    try:
        return [int(number) for number in str(text).split(",")]
    except ValueError:
        raise OptionError(f"--sweep takes a number, a list such as 3,5, or all, not {text!r}.") from None


def parse_numbers(text: str, option: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise OptionError(f"{option} takes a number, or several with commas between, not {text!r}.") from None


def parse_bounds(entries: list[str] | None) -> dict[str, tuple[float | None, float | None]] | None:
    pairs = (entry.partition("=") for entry in entries or [])
    return {name.strip(): parse_range(ends, f"--bound {name}=") for name, _, ends in pairs} or None


def read_params(path: Path | None) -> dict[str, float]:
    """A JSON object of parameter values."""
    if path is None:
        return {}
    from mljax.api.checks import given_values
    from mljax.recordings.formats.decoding import decode_lines

    try:
        with path.open("rb") as file:
            content = file.read(SETTINGS_FILE_BYTES + 1)
        if len(content) > SETTINGS_FILE_BYTES:
            raise ValueError(f"it exceeds the limit of {SETTINGS_FILE_BYTES:,} bytes")
        values = json.loads("\n".join(decode_lines(content)), object_pairs_hook=_without_repeats)
        if not isinstance(values, dict):
            raise ValueError("it is not an object")
        return given_values(values, noiseless=True)
    except OSError as error:
        raise InputError(f"{path}: cannot open it: {error.strerror}. Check the path.") from None
    except OptionError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path}: cannot read parameters ({error}). Write JSON such as {{"g_K": 0.4}}.'
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a name appears twice")
    return dict(pairs)


def estimator_options(arguments: dict[str, Any]) -> Any:
    """Pick the library's `Options` out of a command's arguments, which bear the same names."""
    from mljax.api.options import Options

    chosen = {name: value for name, value in arguments.items() if name in Options.__annotations__}
    return chosen | {"bounds": parse_bounds(arguments["bound"])}
