"""mljax, and PINTS' CMA-ES with Myokit, fit a hERG cell from the same start and to the same error.

A recording is an .npz file with `train_mV` and `train_pA` under the sine waves of Beattie et al. (2018).
Myokit needs a C compiler and the headers of SUNDIALS.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mljax

mljax.configure(cache=False)
sys.path.append(str(Path(__file__).parents[1] / "experiments"))

import herg  # noqa: E402
import numpy as np  # noqa: E402
import pages  # noqa: E402
import peers  # noqa: E402

from mljax.recordings.clamp.commands import SETTLING_MS, since_jump  # noqa: E402

MODEL = mljax.Neuron.from_dict(herg.MODEL)
_REPEATS, _SEEDS = 9, 3


def read_trace(path: Path | None) -> mljax.Trace:
    command = herg.command()
    if path is None:
        current = mljax.simulate(herg.CELL_5, model=MODEL, command=command, dt=herg.DT).current
        current = current + np.random.default_rng(0).normal(0, 25, len(command))
    elif np.allclose((cell := np.load(path))["train_mV"], command, atol=0.1):
        current = cell["train_pA"]
    else:
        raise SystemExit(f"{path} has another command than the sine waves that Myokit is given.")
    return mljax.Trace(command, herg.DT, current, current_unit="pA", clamp="voltage")


def timed(trace: mljax.Trace) -> tuple[float, mljax.Fit]:
    """The whole fit: eight starts, the intervals, and the score."""
    begin = time.perf_counter()
    fit = mljax.fit(trace, model=MODEL, subtracted=True)
    return time.perf_counter() - begin, fit


def compare(trace: mljax.Trace, python: str, task: Path) -> list[object]:
    first, fit = timed(trace)
    ours = float(np.median([timed(trace)[0] for _ in range(_REPEATS)]))
    estimate, settled = [fit.params[name] for name in herg.START], since_jump(trace) > SETTLING_MS - 1e-6
    np.savez(task, current=trace.current, settled=settled, estimate=estimate, reversal=herg.REVERSAL_MV)
    runs = [
        json.loads(subprocess.check_output([python, peers.WORKERS / "with_pints.py", task, str(seed)]))
        for seed in range(1, _SEEDS + 1)
    ]
    theirs, evaluations = (float(np.median([run[key] for run in runs])) for key in ("seconds", "evaluations"))
    reached = f"{sum(run['error'] <= run['target'] for run in runs)} of {len(runs)}"
    return [runs[0]["target"], first, ours, theirs, round(evaluations), reached, round(theirs / ours)]


def main() -> None:
    parser = pages.parser(__doc__)
    parser.add_argument("recordings", nargs="*", type=Path, help="by default, a simulated cell")
    options = parser.parse_args()
    python, rows = peers.interpreter("channel-peers", options.out), []
    for path in options.recordings or [None]:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(
                [
                    path.stem if path else "simulated",
                    *compare(read_trace(path), python, Path(folder) / "task.npz"),
                ]
            )
    headings = ["Cell", "Error, pA", "mljax at first, s", "mljax, s", "PINTS, s", "Its simulations"]
    pages.publish("channel", pages.table([*headings, "Its runs that got there", "Ratio"], rows), options)


if __name__ == "__main__":
    main()
