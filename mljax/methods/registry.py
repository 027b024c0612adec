"""The methods by name, and which one serves by default."""

from mljax import checks, choices
from mljax.methods.base import Method
from mljax.methods.clamp.clamp_method import Clamp
from mljax.methods.complete import Complete
from mljax.methods.direct.direct_method import Direct
from mljax.methods.saem.saem_method import Saem
from mljax.methods.sampled import PosteriorMedian
from mljax.methods.tracking.tracking_method import Tracking
from mljax.objectives.chosen import Chosen, neuron_of

_KINDS: tuple[type[Method], ...] = (Direct, Saem, Tracking, Complete, PosteriorMedian, Clamp)


def method_for(given: Chosen, *, recorded: bool) -> type[Method]:
    if "preset" in given:
        usual = "saem"
    elif recorded:
        usual = own.method if (own := neuron_of(given).fit) else "direct"
    else:
        usual = "direct" if given.get("measurement_noise") else "saem"
    name = checks.choice(
        given.get("method", usual), choices.Method if recorded else choices.StudyMethod, "method"
    )
    return next(kind for kind in _KINDS if kind.name == name)
