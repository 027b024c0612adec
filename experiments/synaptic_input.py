"""How well are excitation and inhibition read from one trace, and do their statistics' intervals cover?"""

import dataclasses
import sys
import warnings
from pathlib import Path

import numpy as np
from common import BLUE, ORANGE, Run, counted, new_figure, run_alone

import mljax

# The tests' own integrator makes the traces.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
import traub_miles

CASES = {"The right cell": {}, "Kinetics 2 mV off": {"shift": 2.0}, "Means that swell by 60%": {"swell": 0.6}}
REVERSALS = {"excitation": 0.0, "inhibition": -75.0}


def draw(run: Run, found: mljax.Inputs, truth: dict[str, np.ndarray]) -> None:
    figure, shown = new_figure(4.6), found.time < 300
    top, *axes = figure.subplots(3, sharex=True)
    top.plot(found.time[shown], found.voltage[shown], color="#222222", linewidth=0.6)
    top.set_ylabel("V (mV)")
    for axis, name, colour in zip(axes, truth, (ORANGE, BLUE), strict=True):
        time, mean, reach = found.time[shown], found.estimate[name][shown], 1.96 * found.sd[name][shown]
        axis.fill_between(time, mean - reach, mean + reach, color=colour, alpha=0.25, linewidth=0)
        axis.plot(time, truth[name][shown], color="#222222", linewidth=0.5, label="truth")
        axis.plot(time, mean, color=colour, linewidth=1)
        axis.set_ylabel(f"{name}\n(mS/cm²)")
    axes[-1].set_xlabel("time (ms)")
    run.save(figure)


def courses(run: Run) -> None:
    rows = []
    for title, changes in list(CASES.items())[: run.size(None, 1)]:
        scores = []
        for seed in range(run.size(2 if changes else 6, 1)):
            trace, truth = traub_miles.record(seed, run.size(2000, 100), **changes)
            with warnings.catch_warnings(action="ignore"):
                found = mljax.inputs(traub_miles.CELL, trace)
            scores.append(list(traub_miles.scores(found, truth).values()))
            if not (changes or seed):
                draw(run, found, truth)
        for name, (correlation, coverage, error) in zip(
            REVERSALS, np.transpose(scores, (1, 2, 0)), strict=True
        ):
            spans = (
                f"{x.mean():.2f} ({x.min():.2f} to {x.max():.2f})" for x in (correlation, coverage, error)
            )
            rows.append(
                [
                    f"{title}: {len(scores)} traces" * (name == "excitation"),
                    name,
                    *spans,
                ]
            )
    run.table(["", "", "Correlation", "The band's coverage", "The mean's relative error"], rows)


def statistics(run: Run) -> None:
    names = {name: [f"{name}_{key}" for key in ("mean", "sd", "tau")] for name in REVERSALS}
    truth = {key: x for name in names for key, x in zip(names[name], traub_miles.INPUTS[name], strict=True)}
    driven = dataclasses.replace(
        traub_miles.CELL,
        parameters={**traub_miles.CELL.parameters, **truth},
        synapses={name: mljax.Synapse(*names[name], REVERSALS[name]) for name in names},
        free=list(truth),
    )
    design = mljax.Design(duration=1000, dt=traub_miles.DT)
    study = mljax.study(design, model=driven, measurement_noise=traub_miles.NOISE, replicates=60)
    found = [(study.summary["parameters"][name], value) for name, value in truth.items()]
    rows = [
        ["Bias, %", *(f"{100 * (one['mean'] / value - 1):+.0f}" for one, value in found)],
        ["RMSE, %", *(f"{100 * one['rmse'] / value:.0f}" for one, value in found)],
        ["Coverage, %", *(f"{100 * one['coverage']:.0f}" for one, _ in found)],
    ]
    run.table([counted(study), *(name.replace("_", ": ") for name in truth)], rows)


def experiment(run: Run) -> None:
    courses(run)
    if not run.options.quick:
        statistics(run)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
