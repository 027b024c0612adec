"""A fit's capacitance and conductances as those of the whole cell, where the current was in pA."""

from typing import cast

import numpy as np
from jax import Array

from mljax.jobs.fitted.fit_fields import WholeCell
from mljax.model.cell import Cell
from mljax.model.equations import first_states, open_conductance
from mljax.model.parts import Channel, Load
from mljax.simulation.clamp import ionic_current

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


def _resistances(cell: Cell, holding: float | None) -> dict[str, np.ndarray]:
    if holding is None:
        return {}

    def steady(voltage: float) -> np.ndarray:
        at = cast(Array, voltage + 0 * np.asarray(cell.gain))
        return np.asarray(ionic_current(cell, at, first_states(cell, at), subtracted=False))

    membrane, access = 1000 / (steady(holding + 0.5) - steady(holding - 0.5)), cell.rig.access
    found = {"membrane_MOhm": membrane}
    return (
        found
        if access is None
        else found | {"access_MOhm": np.asarray(access), "total_MOhm": membrane + np.asarray(access)}
    )


def whole_cell(cell: Cell, drawn: Cell | None, holding: float | None = None) -> WholeCell:
    """`drawn` holds the posterior's draws, and `holding` is a voltage clamp's potential."""
    passive = {name: float(x) for name, x in _passive(cell).items()}
    found: WholeCell = {
        "capacitance_pF": passive["capacitance_pF"],
        "soma_capacitance_pF": passive["soma_capacitance_pF"],
        "conductances_nS": {name: float(x) for name, x in conductances(cell).items()},
        "electrode_MOhm": passive.get("electrode_MOhm"),
    }
    found.update(cast(WholeCell, {name: float(x) for name, x in _resistances(cell, holding).items()}))
    if drawn:
        draws = _passive(drawn) | conductances(drawn) | _resistances(drawn, holding)
        found["interval"] = {name: np.quantile(x, [0.025, 0.975]).tolist() for name, x in draws.items()}
    return found
