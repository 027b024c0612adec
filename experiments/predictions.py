"""How well does a neuron predict real cells? Each recording is one cell, of which a few sweeps are fitted.

    python experiments/predictions.py cell.abf other.nwb

An .npz file can choose the sweeps itself. It then holds `dt_ms`, and a row for each sweep in `train_mV`,
`train_pA`, `test_mV` and `test_pA`; repeats may share one current.
Each fit is kept in the output folder, so delete that to measure again.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
from common import ORANGE, Run, new_figure
from matplotlib.figure import Figure

import mljax

SCORES = {
    "Count error": "count_error",
    "Voltage error, mV": "voltage_error_mV",
    "Coincidence": "coincidence",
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


def sweeps_of(path: Path) -> tuple[list[mljax.Trace], list[mljax.Trace]]:
    """Those to fit, and the others. The first list is empty where the choice is left to mljax."""
    if path.suffix != ".npz" or "train_mV" not in (cell := np.load(path)):
        return [], mljax.read(path, sweep="all")
    seen, unseen = (
        [
            mljax.Trace(voltage, float(cell["dt_ms"]), current, source=path.stem, current_unit="pA")
            for voltage, current in zip(
                *np.broadcast_arrays(cell[f"{part}_mV"], cell[f"{part}_pA"]), strict=True
            )
        ]
        for part in ("train", "test")
    )
    return seen, unseen


def fitted(path: Path, model: str, seed: int, window: float = 4.0) -> mljax.Fit:
    """With its prediction of the unseen sweeps."""
    options, (seen, unseen) = {"model": model, "method": "tracking", "seed": seed}, sweeps_of(path)
    fit = mljax.fit(seen, pool=True, **options) if seen else mljax.fit(unseen, hold_out=True, **options)
    return dataclasses.replace(fit, prediction=mljax.predict(fit, unseen, coincidence_ms=window, seed=seed))


def kept(path: Path, seed: int, folder: Path, options: argparse.Namespace) -> mljax.Fit:
    """So that a long run can be resumed, or shared between processes."""
    file = folder / f"{path.stem}-{seed}.json"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        mljax.save(fitted(path, options.model, seed, options.coincidence), file)
    return mljax.load(file)


def over_seeds(values: list[float | None], digits: int = 2) -> str:
    """The median, and the range."""
    if None in values:
        return ""
    low, median, high = (f"{x:.{digits}f}" for x in np.quantile(values, [0, 0.5, 1]))
    return median if low == high else f"{median} ({low} to {high})"


def counts_in_range(predictions: list[mljax.Prediction], *, extrapolated: bool) -> list[bool]:
    """Of the sweeps in which the cell or the model fires."""
    return [
        sweep["predicted_range"][0] <= sweep["recorded_spikes"] <= sweep["predicted_range"][1]
        for prediction in predictions
        for sweep in prediction.sweeps
        if (sweep["recorded_spikes"] or sweep["predicted_spikes"])
        and bool(sweep["extrapolation"]) == extrapolated
    ]


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", nargs="+", type=Path)
    parser.add_argument("--model", default="adaptive")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--coincidence", type=float, default=4.0, help="its window in ms")
    parser.add_argument("--out", type=Path, default=Path("results/experiments"))
    return parser


def main() -> None:
    run, rows, everything = Run("predictions", parser_for(__doc__).parse_args()), [], []
    for path in run.options.recordings:
        try:
            fits = [kept(path, k, run.options.out / "fits", run.options) for k in range(run.options.seeds)]
        except mljax.InputError as error:
            rows.append([path.stem, f"not fitted: {error}", *[""] * len(SCORES)])
            continue
        found = [fit.prediction for fit in fits]
        run.save(draw(found[0]), f"_{path.stem}")
        scores = (over_seeds([one.summary[key] for one in found]) for key in SCORES.values())
        rows.append([path.stem, ", ".join(one.grade for one in found), *scores])
        everything += found
    run.table(["Recording", "Grades", *SCORES], rows)
    within, beyond = (counts_in_range(everything, extrapolated=x) for x in (False, True))
    run.say(
        f"The 90% ranges hold the recorded count in {sum(within)} of {len(within)} sweeps within the fitted "
        f"currents, and in {sum(beyond)} of {len(beyond)} beyond them."
    )


if __name__ == "__main__":
    main()
