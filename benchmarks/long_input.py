"""The time and memory of `mljax inputs` on a minute of recording at 10 kHz."""

import dataclasses
import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from launcher import measured

import mljax

SYNAPSES = {
    "excitation": mljax.Synapse(0.08, 0.03, 3.0, 0.0),
    "inhibition": mljax.Synapse(0.15, 0.05, 10.0, -75.0),
}
QUIET = {"I": 0.0, "gamma": 0.1, "sigma": 0.0}


def _record(path: str) -> int:
    """Returns the number of spikes."""
    driven = dataclasses.replace(mljax.neuron("hodgkin-huxley"), synapses=SYNAPSES)
    run = mljax.simulate(QUIET, model=driven, duration=60_000, dt=0.1, measurement_noise=0.3)
    np.savez(path, mV=run.voltage, dt_ms=0.1)
    return int((np.diff((run.voltage > 0).astype(int)) > 0).sum())


def measure() -> list[list[Any]]:
    """The whole command, with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        trace, params = f"{folder}/minute.npz", Path(folder, "quiet.json")
        spikes = measured([sys.executable, __file__, trace], os.environ)[0]
        params.write_text(json.dumps(QUIET))
        command = [sys.executable, "-m", "mljax", "inputs", "hodgkin-huxley", trace, "--params", str(params)]
        cost = measured(
            [*command, "--out", f"{folder}/out"], os.environ | {"MLJAX_CACHE_DIR": f"{folder}/cache"}
        )[1]
    return [[f"`hodgkin-huxley`, {spikes} spikes", cost["seconds"], cost["peak_mib"]]]


if __name__ == "__main__":
    mljax.configure()
    print(_record(sys.argv[1]))
