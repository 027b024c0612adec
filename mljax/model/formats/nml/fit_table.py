"""How an imported cell is fitted to a recording: the `fit` table of its model file."""

from mljax.model.formats.plain_data import Data


def fit_table(cell: Data) -> Data:
    values = cell["parameters"]
    guesses: Data = {
        "g_L": {"start": f"{values['C']} / tau"},
        "V_L": {"start": "rest"},
        cell["shift"]: {"start": "threshold - model_threshold"},
    }
    guesses |= {gate["shift"]: {"sd": 5.0} for gate in cell["gates"].values() if "shift" in gate}
    absent = [x for channel in cell["channels"].values() if not values[x := channel.get("conductance", "C")]]
    return {"method": "tracking", "hold": ["I", "C", "gamma", "sigma", *absent], "parameters": guesses}
