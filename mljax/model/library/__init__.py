"""The built-in neurons. Each is a model file, which users can copy and change."""

import dataclasses
import functools
import tomllib
from importlib import resources

from mljax.model.formats.plain_data import Data
from mljax.model.library.morris_lecar import MorrisLecarRanges, Parameters
from mljax.model.neuron import Neuron
from mljax.model.ranges import Ranges
from mljax.model.values import Values


def text_of(name: str) -> str:
    return resources.files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")


BUILT_IN = {
    name: Neuron.from_dict(tomllib.loads(text_of(name)))
    for name in ("morris-lecar", "hodgkin-huxley", "adaptive", "passive")
}
MORRIS_LECAR = DEFAULT = BUILT_IN["morris-lecar"]


def usual_params(neuron: Neuron) -> Parameters | Values:
    return Parameters() if neuron == MORRIS_LECAR else neuron.params


def ranges_of(neuron: Neuron) -> Ranges:
    return (MorrisLecarRanges if neuron == MORRIS_LECAR else Ranges)(neuron)


def _merged(first: Data, second: Data) -> Data:
    """Tables are joined, down to single parts such as a gate, of which the `second` replaces the `first`."""
    joined = {key: first[key] | x for key, x in second.items() if key != "fit"}
    guesses = first["fit"]["parameters"] | second["fit"]["parameters"]
    return first | joined | {"fit": first["fit"] | {"parameters": guesses}}


@functools.cache
def for_comparing(neuron: Neuron) -> Neuron:
    """`adaptive` gets more flexible channels. Any other neuron is taken as it is."""
    if neuron != BUILT_IN["adaptive"]:
        return neuron
    return Neuron.from_dict(_merged(neuron.to_dict(), tomllib.loads(text_of("adaptive_compared"))))


def up_to_date(neuron: Neuron) -> Neuron:
    """Release 0.2 described a built-in without its `fit` table. It gets today's, and keeps its channels."""
    own = BUILT_IN.get(neuron.name)
    if own and own.fit and neuron.fit is None and neuron.parameters.items() <= own.parameters.items():
        return dataclasses.replace(neuron, fit=own.fit)
    return neuron
