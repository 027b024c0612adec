"""From the words of a command's options to the library's arguments."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast

from mljax.choices import USUAL_MODEL
from mljax.errors import InputError, OptionError

if TYPE_CHECKING:
    from mljax import Neuron, Options
    from mljax.methods.base import FitRequest
    from mljax.recordings import reading
    from mljax.recordings.read_options import ReadOptions

# All of a command's arguments, by name.
Arguments = Mapping[str, Any]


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
        return given_values(values, neuron, noiseless=True, rig=True)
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
    from mljax.recordings.read_options import ReadOptions

    of_clamp = () if "clamp" in arguments else ("clamp", "holding")  # `inputs` has a holding current
    return ReadOptions(
        **{name: arguments[name] for name in ReadOptions.__annotations__ if name not in of_clamp}
    )


def estimator_options(arguments: Arguments, neuron: "Neuron") -> "Options":
    """Pick the library's `Options` out of a command's arguments, which bear the same names."""
    from mljax.jobs.options import Options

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
    from mljax.jobs.fit.fitting import make_request

    saved = arguments.get("population")
    population = mljax.load(saved) if saved else None
    if saved and not isinstance(population, mljax.Population):
        raise InputError(f"{saved} holds no population. Give what `mljax population --out` saved.")
    model = arguments["model"] or (population.model if population else None)
    model = model or USUAL_MODEL.get(arguments["clamp"])
    if arguments["subtracted"] and not (arguments["model"] or population):
        raise OptionError("A subtracted current needs its channel as the --model.")
    neuron = mljax.neuron(model, temperature=arguments["temperature"])
    start = read_params(arguments["start"], neuron) if arguments["start"] else None
    group = parse_settings(arguments.get("group"), "--group", "type=D2")
    held, options = read_params(arguments["params"], neuron), estimator_options(arguments, neuron)
    thin, match_firing, seed = (arguments[name] for name in ("thin", "match_firing", "seed"))
    return make_request(held, start, thin, match_firing, seed, options, population, group, arguments["clamp"])


def neuron_in(arguments: Arguments) -> "Neuron":
    import mljax

    return mljax.neuron(arguments["model"], temperature=arguments["temperature"])
