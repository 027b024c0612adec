"""Do the intervals of `fit`, with its Student-t innovations, cover? Under normal and under t(5) noise."""

import numpy as np
from common import FREE, Run, run_alone

import mljax

CELL = mljax.PAPER.replace(I=5.5)
LAWS = {"normal": {}, "t(5)": {"tail": 0.2}}


def experiment(run: Run) -> None:
    rows = []
    for law, tail in LAWS.items():
        voltages = mljax.simulate(CELL.to_dict() | tail, duration=500, paths=run.size(300, 2)).voltage
        for method in run.size(("direct", "saem"), ("direct",)):
            fits = [f for f in mljax.fit(voltages, dt=0.1, params=CELL, method=method) if f.status == "ok"]
            covered = [[f.interval[n][0] <= CELL[n] <= f.interval[n][1] for n in FREE] for f in fits]
            shares = (f"{share:.1f}" for share in 100 * np.mean(covered, axis=0))
            rows.append([law, method, f"{len(fits)} of {len(voltages)}", *shares])
    run.table(["Coverage, %", "Method", "ok", *FREE], rows)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
