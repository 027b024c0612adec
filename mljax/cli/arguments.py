"""Options that several commands share, and their parsers."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

from typer import Option

from mljax import choices
from mljax.errors import InputError, OptionError

if TYPE_CHECKING:
    from mljax import Neuron, Options
    from mljax.methods.base import FitRequest
    from mljax.recordings import reading
    from mljax.recordings.read_options import ReadOptions

# A command's `locals()`.
Arguments = Mapping[str, Any]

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
CurrentFile = Annotated[Path | None, Option(metavar="FILE", help="Take the injected current from this file.")]
CurrentChannel = Annotated[
    int | None, Option(metavar="N", help="Channel of the injected current. [default: found]")
]
CurrentUnit = Annotated[
    str | None, Option(metavar="UNIT", help="Unit of the current (A, nA, pA), where the file lacks it.")
]
Steps = Annotated[
    str | None,
    Option(
        metavar="FIRST:INCREMENT",
        help="Current steps in pA, such as --steps=-150:50; or a list, such as -150,-100,0.",
    ),
]
StepTimes = Annotated[
    str | None, Option(metavar="START:STOP", help="When the step is on, in ms. [default: from the voltage]")
]
JunctionPotential = Annotated[
    float | None, Option(metavar="MV", help="The liquid junction potential to subtract, such as 14.")
]
SpikeThreshold = Annotated[
    float | None,
    Option(metavar="MV", help="Count every excursion above this as a spike. [default: by shape]"),
]

Model = Annotated[
    str | None,
    Option(
        metavar="NAME|FILE",
        help="morris-lecar, hodgkin-huxley, adaptive, or a TOML or NeuroML file. [default: morris-lecar]",
    ),
]
Temperature = Annotated[
    float | None, Option(metavar="CELSIUS", help="At which the model runs. [default: the model's]")
]
Noise = Annotated[
    str | None, Option(metavar="MV|fit", help="Standard deviation of the measurement noise, or fit.")
]
KnownNoise = Annotated[
    float | None, Option(metavar="MV", help="Standard deviation of the measurement noise.")
]
Prior = Annotated[
    list[str] | None, Option(metavar="NAME=MEAN:SD", help="Normal prior of a parameter; may be repeated.")
]
Substeps = Annotated[
    int | None, Option(help="Of the general filter, for each sample. [default: to suit the model]")
]
Preset = Annotated[choices.Preset | None, Option(help="Use the settings of Ditlevsen & Samson (2014).")]
Scheme = Annotated[choices.Scheme | None, Option(help="Discretisation. [default: midpoint]")]
Free = Annotated[str | None, Option(metavar="a,b", help="Parameters to estimate.")]
Bound = Annotated[
    list[str] | None, Option(metavar="NAME=LOW:HIGH", help="Bounds of a parameter; may be repeated.")
]
U0 = Annotated[float | None, Option("--u0", help="The first value of every gate, if known.")]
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
Thin = Annotated[
    int | None, Option(metavar="N", help="Keep every N-th sample. [default: to suit the spikes]")
]
MatchFiring = Annotated[
    bool | None,
    Option(
        "--match-firing/--no-match-firing",
        help="Move to the nearest model that fires alike. [default: only for tracking]",
        show_default=False,
    ),
]
HeldValues = Annotated[Path | None, Option(help="JSON file of values to hold.")]
Start = Annotated[Path | None, Option(help="JSON file of starting values, in place of the search.")]
Innovations = Annotated[
    choices.Innovations | None, Option(help="Law of the voltage noise. [default: student]")
]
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


def parse_window(text: str | None) -> "reading.Window":
    if text is None or text == "all":
        return None
    return "auto" if text == "auto" else parse_range(text, "--window")


def parse_sweeps(text: str | None) -> list[int] | Literal["all"] | None:
    if text is None or text == "all":
        return "all" if text else None
    try:
        return [int(number) for number in str(text).split(",")]
    except ValueError:
        raise OptionError(f"--sweep takes a number, a list such as 3,5, or all, not {text!r}.") from None


def parse_noise(text: str | None) -> float | str | None:
    try:
        return text if text in (None, "fit") else float(str(text))
    except ValueError:
        raise OptionError(f"--measurement-noise takes a number of mV, or fit, not {text!r}.") from None


def parse_numbers(text: str | None, option: str) -> list[float]:
    try:
        return [] if text is None else [float(number) for number in text.split(",")]
    except ValueError:
        raise OptionError(f"{option} takes a number, or several with commas between, not {text!r}.") from None


def parse_pairs(
    entries: list[str] | None, option: str
) -> dict[str, tuple[float | None, float | None]] | None:
    pairs = (entry.partition("=") for entry in entries or [])
    return {name.strip(): parse_range(ends, f"{option} {name}=") for name, _, ends in pairs} or None


def parse_settings(entries: list[str] | None, option: str, example: str) -> dict[str, str | float]:
    """Each is NAME=VALUE, or several of those with commas between. A value is a number if it can be."""
    found = dict[str, str | float]()
    for entry in (part for text in entries or [] for part in re.split(r",(?=[^,=]*=)", text)):
        name, _, value = (part.strip() for part in entry.partition("="))
        if not (name and value) or name in found:
            raise OptionError(
                f"{option} takes each name once, with its value, as in {example}; not {entry!r}."
            )
        try:
            found[name] = float(value)
        except ValueError:
            found[name] = value
    return found


def read_params(path: Path | None, neuron: "Neuron") -> dict[str, float]:
    """A JSON object of parameter values."""
    if path is None:
        return {}
    from mljax.model.arguments import given_values
    from mljax.recordings.formats.decoding import read_settings

    try:
        values = json.loads(read_settings(path), object_pairs_hook=_without_repeats)
        if not isinstance(values, dict):
            raise ValueError("it is not an object")
        return given_values(values, neuron, noiseless=True, electrode=True)
    except (InputError, OptionError) as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{path}: cannot read parameters ({error}). Write JSON such as {{"g_K": 0.4}}.'
        ) from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a name appears twice")
    return dict(pairs)


def reading_options(arguments: Arguments) -> "ReadOptions":
    """How to open a recording, from a command's arguments."""
    from mljax.recordings.read_options import ReadOptions

    return ReadOptions(**{name: arguments[name] for name in ReadOptions.__annotations__})


def estimator_options(arguments: Arguments, neuron: "Neuron") -> "Options":
    """Pick the library's `Options` out of a command's arguments, which bear the same names."""
    from mljax.api.options import Options

    chosen = {name: value for name, value in arguments.items() if name in Options.__annotations__}
    parsed = {
        "model": neuron,
        "bounds": parse_pairs(arguments["bound"], "--bound"),
        "priors": parse_pairs(arguments["prior"], "--prior"),
        "measurement_noise": parse_noise(arguments["measurement_noise"]),
    }
    return cast("Options", chosen | parsed)


def fit_request(arguments: Arguments) -> "FitRequest":
    """What a command asks of every fit."""
    import mljax
    from mljax.api.fitting import make_request

    saved = arguments.get("population")
    population = mljax.load(saved) if saved else None
    if saved and not isinstance(population, mljax.Population):
        raise InputError(f"{saved} holds no population. Give what `mljax population --out` saved.")
    model = arguments["model"] or (population.model if population else None)
    neuron = mljax.neuron(model, temperature=arguments["temperature"])
    start = read_params(arguments["start"], neuron) if arguments["start"] else None
    group = parse_settings(arguments.get("group"), "--group", "type=D2")
    held, options = read_params(arguments["params"], neuron), estimator_options(arguments, neuron)
    thin, match_firing, seed = (arguments[name] for name in ("thin", "match_firing", "seed"))
    return make_request(held, start, thin, match_firing, seed, options, population, group)
