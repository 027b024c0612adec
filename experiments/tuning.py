"""How much do SAEM's gains, iterations and particles matter?"""

import numpy as np
from common import Run, run_alone

import mljax

# Changes to the paper's settings, which start far off.
CASES = {
    "the paper's: 200 iterations, 100 particles, exponent 0.8": {},
    "20 iterations": {"iterations": 20},
    "60 iterations": {"iterations": 60},
    "60 iterations, 10 of them at gain 1": {"iterations": 60, "burn_in": 10},
    "60 iterations, exponent 0.6": {"iterations": 60, "gain_exponent": 0.6},
    "60 iterations, exponent 1": {"iterations": 60, "gain_exponent": 1.0},
    "10 particles": {"particles": 10},
    "10 guided particles": {"particles": 10, "proposal": "guided", "resample_every": 20},
}


def experiment(run: Run) -> None:
    shared = {"replicates": run.size(48, 16), "scheme": "euler", "u0": 0.2}
    top, rows = mljax.study(method="direct", **shared), []
    cases = {name: {"preset": "paper", **options} for name, options in CASES.items()}
    cases = run.size(cases, {}) | {"mljax's defaults: 16 iterations, 8 guided particles": {}}
    for name, options in cases.items():
        study = mljax.study(**shared, **options)
        distance = (np.abs(study.estimates - top.estimates) / top.se)[top.ok & study.ok].max(1)
        rows.append(
            [name, np.median(distance), distance.max(), f"{study.ok[top.ok].sum()} of {top.ok.sum()}"]
        )
    run.table(["Settings", "Median distance", "Worst distance", "Reported ok"], rows)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
