"""Can sigma be identified from the voltage alone?"""

import numpy as np
from common import FIRING_TURTLE, FREE, Run, counted, run_alone

import mljax


def experiment(run: Run) -> None:
    designs = {
        "The paper's cell, 200 ms": mljax.Design(),
        "The paper's cell, 2,000 ms": mljax.Design(duration=run.size(2000, 200)),
        "The turtle estimates, 600 ms": mljax.Design(
            FIRING_TURTLE, run.size(600, 200), first_voltage=-56.0, first_gate=0.12
        ),
    }
    studies = mljax.study(
        list(designs.values()), replicates=run.size(100, 8), method="direct", free=(*FREE, "sigma")
    )
    rows = []
    for name, study in zip(designs, studies, strict=True):
        found = study.estimates[study.ok, study.free.index("sigma")]
        middle = " to ".join(f"{value:.2g}" for value in np.percentile(found, [10, 90]))
        rows.append(
            [
                name,
                counted(study),
                study.truth.sigma,
                np.median(found),
                middle,
                f"{np.mean(found < 0.00501):.0%}",
            ]
        )
    run.table(
        ["Design", "Replicates", "True sigma", "Median estimate", "Middle 80%", "On the lower bound, 0.005"],
        rows,
    )


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
