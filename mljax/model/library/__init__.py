"""The built-in neurons. Each file holds all that is special to one of them."""

from mljax.model.habits import Habits
from mljax.model.library.adaptive import ADAPTIVE, AdaptiveHabits
from mljax.model.library.hodgkin_huxley import HODGKIN_HUXLEY
from mljax.model.library.morris_lecar import MORRIS_LECAR, MorrisLecarHabits
from mljax.model.neuron import Neuron

_HABITS = {MORRIS_LECAR: MorrisLecarHabits, HODGKIN_HUXLEY: Habits, ADAPTIVE: AdaptiveHabits}

BUILT_IN = {neuron.name: neuron for neuron in _HABITS}
DEFAULT = MORRIS_LECAR


def habits_of(neuron: Neuron) -> Habits:
    return _HABITS.get(neuron, Habits)(neuron)
