"""How well does a neuron predict real cells? Each recording is one cell; a few sweeps are fitted.

python experiments/predictions.py cell.abf other.nwb
"""

import argparse
import time
from pathlib import Path

import numpy as np
from common import ORANGE, Run, new_figure
from matplotlib.figure import Figure

import mljax

SCORES = {
    "Count error": "count_error",
    "Voltage error, mV": "voltage_error_mV",
    "Coincidence": "coincidence",
    "Repeatability": "repeatability",
}


def draw(prediction: mljax.Prediction) -> Figure:
    """The unseen sweeps with the lowest current, with middling firing and with the most."""
    by_current = sorted(
        zip(prediction.sweeps, prediction.views, strict=True), key=lambda one: one[0]["current"]
    )
    firing = [k for k, (sweep, _) in enumerate(by_current) if sweep["recorded_spikes"]] or [0]
    shown = [by_current[k] for k in np.unique([0, firing[len(firing) // 3], firing[-1]])]
    figure = new_figure(0.8 + 1.2 * len(shown))
    axes = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axis, (sweep, view) in zip(axes, shown, strict=True):
        axis.plot(*view["recorded"], color="#222222", linewidth=0.7, label="unseen sweep")
        axis.plot(*view["predicted"], color=ORANGE, linewidth=0.7, label="prediction")
        axis.set_ylabel(f"{sweep['current']:.0f} {view['current_unit'] or 'units'}\nV (mV)")
    axes[-1].set_xlabel("time (ms)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False)
    return figure


def scored(path: Path, run: Run) -> list:
    began, sweeps = time.perf_counter(), mljax.read(path, sweep="all")
    prediction = mljax.fit(sweeps, model=run.options.model, method="tracking", hold_out=True).prediction
    if prediction is None:
        raise mljax.InputError("the fit failed")
    run.save(draw(prediction), f"_{path.stem}")
    summary = prediction.summary
    scores = ("" if summary[key] is None else summary[key] for key in SCORES.values())
    right = f"{summary['sweeps_right']} of {summary['sweeps_firing']}"
    return [path.name, prediction.grade, right, *scores, round(time.perf_counter() - began)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", nargs="+", type=Path)
    parser.add_argument("--model", default="adaptive")
    parser.add_argument("--out", type=Path, default=Path("results/experiments"))
    run, rows = Run("predictions", parser.parse_args()), []
    run.options.out.mkdir(parents=True, exist_ok=True)
    for path in run.options.recordings:
        try:
            rows.append(scored(path, run))
        except mljax.InputError as error:
            rows.append([path.name, f"not fitted: {error}", *[""] * (len(SCORES) + 2)])
    run.table(["Recording", "Grade", "Counts right", *SCORES, "Seconds"], rows)


if __name__ == "__main__":
    main()
