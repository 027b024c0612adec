"""A fit's capacitance and conductances as those of the whole cell, where the current was in pA."""

from mljax.model.cell import Cell
from mljax.model.equations import open_conductance
from mljax.model.parts import Channel, Load
from mljax.results.fields import WholeCell

# A slower load can stand in for a slow channel, and would then add a capacitance that no cell has.
_SLOWEST_DENDRITE_MS = 10.0


def whole_cell(cell: Cell) -> WholeCell:
    """The gain turns pA into uA/cm2, so it is the reciprocal of the membrane's area."""
    neuron = cell.neuron
    pathways: dict[str, Channel | Load] = {**neuron.channels, "leak": neuron.leak, **neuron.loads}
    loads = [(cell.value(load.conductance), cell.value(load.tau)) for load in neuron.loads.values()]
    dendrites = sum(conductance * tau for conductance, tau in loads if tau <= _SLOWEST_DENDRITE_MS)
    return {
        "capacitance_pF": float((cell["C"] + dendrites) / cell.gain),
        "soma_capacitance_pF": float(cell["C"] / cell.gain),
        "conductances_nS": {
            name: float(open_conductance(cell, part) / cell.gain) for name, part in pathways.items()
        },
        "electrode_MOhm": None if cell.electrode is None else 1000 * float(cell.electrode),
    }
