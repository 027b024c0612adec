"""How an imported cell is fitted to a recording: the `fit` table of its model file."""

from collections.abc import Iterable

from mljax.model.formats.plain_data import Data

_SHIFT_SD_MV = 5.0
_PACE_SD = 1.2
_SODIUM_SD_MV = 15.0

# With every gate and channel scaled by this, the model's spike is as wide as the recorded one.
_TIME_SCALE = "model_width / width"


def fit_table(cell: Data) -> Data:
    """The model starts with the recording's passive membrane, threshold, and height and width of spike."""
    values, gates, leak = cell["parameters"], cell["gates"].values(), cell["leak"]
    guesses: Data = {
        leak["conductance"]: {"start": f"{values['C']:g} / tau"},
        leak["reversal"]: {"start": "rest"},
        cell["shift"]: {"start": "threshold - model_threshold"},
    }
    if "V_Na" in values:
        guesses["V_Na"] = {"start": f"{values['V_Na']:g} + peak - model_peak", "sd": _SODIUM_SD_MV}

    def named(parts: Iterable[Data], *keys: str) -> list[str]:
        return [part[key] for part in parts for key in keys if part.get(key) in values]

    strengths = named(cell["channels"].values(), "conductance", "permeability")
    guesses |= {name: {"start": f"{values[name]:g} * {_TIME_SCALE}"} for name in strengths if values[name]}
    for pace in named(gates, "pace"):
        guesses[pace] = {"start": f"{values[pace]:g} * {_TIME_SCALE}", "sd": _PACE_SD}
    guesses |= {shift: {"sd": _SHIFT_SD_MV} for shift in named(gates, "shift")}
    hold = ["I", "C", "gamma", "sigma", *(name for name in strengths if not values[name])]
    return {"method": "tracking", "hold": hold, "move_held": False, "parameters": guesses}
