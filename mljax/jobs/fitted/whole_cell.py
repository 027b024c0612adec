"""A fit's capacitance and conductances as those of the whole cell, where the current was in pA."""

import numpy as np

from mljax.jobs.fitted.fit_fields import WholeCell
from mljax.model.cell import Cell
from mljax.model.equations import open_conductance
from mljax.model.parts import Channel, Load

# A slower load can stand in for a slow channel, and would then add a capacitance that no cell has.
_SLOWEST_DENDRITE_MS = 10.0


def conductances(cell: Cell) -> dict[str, np.ndarray]:
    """In nS. The gain turns pA into uA/cm2, so it is the reciprocal of the membrane's area."""
    pathways: dict[str, Channel | Load] = {
        **cell.neuron.channels,
        "leak": cell.neuron.leak,
        **cell.neuron.loads,
    }
    return {name: np.asarray(open_conductance(cell, part) / cell.gain) for name, part in pathways.items()}


def _passive(cell: Cell) -> dict[str, np.ndarray]:
    loads = [(cell.value(load.conductance), cell.value(load.tau)) for load in cell.neuron.loads.values()]
    dendrites = sum(conductance * tau * (tau <= _SLOWEST_DENDRITE_MS) for conductance, tau in loads)
    found = {
        "capacitance_pF": (cell["C"] + dendrites) / cell.gain,
        "soma_capacitance_pF": cell["C"] / cell.gain,
    }
    found |= {} if cell.electrode is None else {"electrode_MOhm": 1000 * cell["electrode"]}
    return {name: np.asarray(x) for name, x in found.items()}


def whole_cell(cell: Cell, drawn: Cell | None) -> WholeCell:
    """`drawn` holds the posterior's draws."""
    passive = {name: float(x) for name, x in _passive(cell).items()}
    found: WholeCell = {
        "capacitance_pF": passive["capacitance_pF"],
        "soma_capacitance_pF": passive["soma_capacitance_pF"],
        "conductances_nS": {name: float(x) for name, x in conductances(cell).items()},
        "electrode_MOhm": passive.get("electrode_MOhm"),
    }
    if drawn:
        draws = _passive(drawn) | conductances(drawn)
        found["interval"] = {name: np.quantile(x, [0.025, 0.975]).tolist() for name, x in draws.items()}
    return found
