"""Do the intervals of a clamped channel cover? hERG under a sum of sine waves, with ever slower noise."""

import herg
import numpy as np
from common import Run, run_alone

import mljax

NOISE_PA, LASTING_MS = 25.0, (0, 2, 20, 100, 500)


def experiment(run: Run) -> None:
    command = herg.command()[: run.size(None, 40_000)]
    designs = [
        mljax.Design(herg.CELL_5, dt=herg.DT, command=command, noise_pA=NOISE_PA, noise_ms=x)
        for x in LASTING_MS
    ]
    model = mljax.Neuron.from_dict(herg.MODEL)
    rows = []
    for study in mljax.study(designs, replicates=run.size(500, 2), model=model, subtracted=True):
        each = study.summary["parameters"].values()
        coverage, spread = ([100 * x["coverage"] for x in each], [x["median_se"] / x["rmse"] for x in each])
        shown = f"{np.mean(coverage):.0f} ({min(coverage):.0f} to {max(coverage):.0f})"
        rows.append(
            [
                f"{study.design['noise_ms']:g}",
                f"{study.ok.sum()} of {len(study.ok)}",
                shown,
                f"{np.median(spread):.2f}",
            ]
        )
    run.table(
        ["The noise's time constant, ms", "ok", "Coverage over the nine parameters, %", "Median se / RMSE"],
        rows,
    )


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
