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


def measure() -> list[list[Any]]:
    """The whole command, with an empty cache and then again."""
    driven = dataclasses.replace(mljax.neuron("hodgkin-huxley"), synapses=SYNAPSES)
    quiet = {"I": 0.0, "gamma": 0.1, "sigma": 0.0}
    run = mljax.simulate(quiet, model=driven, duration=60_000, dt=0.1, measurement_noise=0.3)
    spikes = int((np.diff((run.voltage > 0).astype(int)) > 0).sum())
    with tempfile.TemporaryDirectory() as folder:
        trace, params = Path(folder, "minute.npz"), Path(folder, "quiet.json")
        np.savez(trace, mV=run.voltage, dt_ms=0.1)
        params.write_text(json.dumps(quiet))
        command = [
            sys.executable,
            "-m",
            "mljax",
            "inputs",
            "hodgkin-huxley",
            str(trace),
            "--params",
            str(params),
        ]
        command += ["--out", f"{folder}/out", "--overwrite"]
        costs = [measured(command, os.environ | {"MLJAX_CACHE_DIR": f"{folder}/cache"})[1] for _ in range(2)]
    return [[f"`hodgkin-huxley`, {spikes} spikes", *(one["seconds"] for one in costs), costs[0]["peak_mib"]]]
