"""mljax, Jaxley and BluePyOpt fit the same sweeps of a cell, and predict its others.

Each recording is one cell under current steps, split as `mljax fit` would. An .npz file may instead give its
own split: `dt_ms`, and `train_mV`, `train_pA`, `test_mV` and `test_pA` with a row for each sweep.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pages
import peers
from launcher import measured

import mljax
from mljax.jobs.score import scoring
from mljax.recordings import landmarks, protocols

PEERS = {"Jaxley": "with_jaxley.py", "BluePyOpt": "with_bluepyopt.py"}
BUDGETS = (1, 10)  # times mljax's wall time
HEADINGS = ["Cell", "Tool", "Seconds", "Grade", "Counts right", "Count error"]
SCORES = {
    "Voltage error, mV": "voltage_error_mV",
    "Peak error, mV": "peak_error_mV",
    "Width ratio": "width_ratio",
}


class Cell(NamedTuple):
    name: str
    train: list[mljax.Trace]
    test: list[mljax.Trace]


def simulated_cell() -> Cell:
    """It is mljax's own model, so it shows that the script works, and not who is better."""
    time, traces = np.arange(0, 800, 0.1), []
    for seed, amplitude in enumerate(range(-100, 601, 100)):
        current = amplitude * ((time >= 100) & (time < 600)).astype(float)
        options: dict[str, Any] = {"model": "adaptive", "dt": 0.1, "measurement_noise": 0.1, "seed": seed}
        run = mljax.simulate({"I": 0.0, "gain": 0.01}, duration=time[-1], current=current, **options)
        traces.append(mljax.Trace(run.voltage, 0.1, current))
    return Cell("simulated", *protocols.hold_out(traces)[:2])


def read_cell(path: Path) -> Cell:
    if path.suffix == ".npz" and "train_mV" in (data := np.load(path)):
        rows = (zip(data[f"{part}_mV"], data[f"{part}_pA"], strict=True) for part in ("train", "test"))
        train, test = ([mljax.Trace(v, float(data["dt_ms"]), i) for v, i in part] for part in rows)
    else:
        train, test, _ = protocols.hold_out(mljax.read(path, sweep="all"))
    alike = len({(len(t.voltage), float(np.max(t.dt)), np.ndim(t.dt)) for t in train + test}) == 1
    if not alike or np.ndim(train[0].dt) or protocols.fluctuates(train):
        raise mljax.InputError(
            f"{path}: the peers' features need evenly sampled steps of one length, two or more with spikes."
        )
    return Cell(path.stem, train, test)


def write_task(cell: Cell, path: Path) -> None:
    np.savez(
        path,
        dt_ms=cell.train[0].dt,
        train_mV=[trace.voltage for trace in cell.train],
        train_pA=[trace.current for trace in cell.train],
        test_pA=[trace.current for trace in cell.test],
        test_first_mV=[trace.voltage[0] for trace in cell.test],
        landmarks=[*landmarks.spike_shape(cell.train), *landmarks.passive_membrane(cell.train)],
    )


def scores(prediction: mljax.Prediction) -> list[Any]:
    summary = prediction.summary
    right = f"{summary['sweeps_right']} of {summary['sweeps_firing']}"
    figures = (summary[key] for key in ("count_error", *SCORES.values()))
    return [prediction.grade, right, *("" if x is None else f"{x:.2f}" for x in figures)]


def peer_scores(cell: Cell, voltages: np.ndarray | None) -> list[Any]:
    if voltages is None or not np.isfinite(voltages).all():
        return ["no model yet" if voltages is None else "ran away", *[""] * (len(SCORES) + 2)]
    starts = [trace.start for trace in cell.test]
    return scores(scoring.score_voltages(voltages[:, None], cell.test, starts, scoring.COINCIDENCE_MS))


def compare(cell: Cell, models: dict[str, str], python: str, folder: Path) -> list[list[Any]]:
    """Every time is that of a whole process, with its imports and compiles. The first sets the budget."""
    task, answer, rows = folder / "task.npz", folder / "answer.npz", []
    write_task(cell, task)
    for number, (name, model) in enumerate(models.items()):
        result, cache = folder / f"{number}.json", {"MLJAX_CACHE_DIR": str(folder / f"cache{number}")}
        ours = [sys.executable, peers.WORKERS / "with_mljax_cell.py", task, result, model]
        seconds = measured(ours, os.environ | cache)[1]["seconds"]
        rows.append([name, round(seconds), *scores(mljax.predict(mljax.load(result), cell.test))])
    for name, worker in PEERS.items():
        budgets = [times * rows[0][1] for times in BUDGETS]
        measured([python, peers.WORKERS / worker, task, answer, *map(str, budgets)], peers.all_cores())
        with np.load(answer) as found:
            rows += [[name, round(x), *peer_scores(cell, found.get(str(k)))] for k, x in enumerate(budgets)]
    return [[cell.name if k == 0 else "", *row] for k, row in enumerate(rows)]


def main() -> None:
    parser = pages.parser(__doc__)
    parser.add_argument("recordings", nargs="*", type=Path, help="by default, a simulated cell")
    parser.add_argument("--published", type=Path, metavar="CELL.nml", help="mljax also fits this model")
    options = parser.parse_args()
    models = {"mljax": "adaptive"} | (
        {"mljax, published": str(options.published)} if options.published else {}
    )
    try:
        for model in models.values():
            mljax.neuron(model)
        cells = list(map(read_cell, options.recordings)) or [simulated_cell()]
    except (mljax.InputError, mljax.OptionError, OSError) as error:
        parser.error(str(error))
    python, rows = peers.interpreter("cell-peers", options.out), []
    for cell in cells:
        with tempfile.TemporaryDirectory() as folder:
            rows += (found := compare(cell, models, python, Path(folder)))
        print(*found, sep="\n", file=sys.stderr)
    pages.publish("cells", pages.table([*HEADINGS, *SCORES], rows), options)


if __name__ == "__main__":
    main()
