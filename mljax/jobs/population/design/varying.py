"""Which parameters differ between cells."""

from collections.abc import Sequence

from mljax import checks
from mljax.errors import OptionError
from mljax.model.neuron import Neuron
from mljax.model.roles import DRIFTS, RIG_OF_CLAMP

# These belong to a recording and its rig. They always vary, and their effects are of no interest.
OF_THE_RIG = ("measurement_noise", "electrode", "slack", *RIG_OF_CLAMP, *DRIFTS)


def varying(neuron: Neuron, free: Sequence[str], asked: Sequence[str] | None) -> list[str]:
    """By default all that are free, but for the gates' noise, which one recording hardly shows."""
    able = [name for name in free if name != "tail"]
    for name in asked or ():
        checks.known_name(name, able, "free parameter to vary")
    if asked is not None and not asked:
        raise OptionError(
            "No parameter varies. Name at least one, or fit one model to all with `fit --pool`."
        )
    usual = [name for name in able if neuron.role(name) != "sigma"] or able
    return [name for name in able if name in (*(asked or usual), *OF_THE_RIG)]
