"""Figure 2 and Tables 1-3, for the recordings given.

We do not have the paper's turtle data. Without a recording, the traces are simulated from its estimates.
"""

from typing import Any

import numpy as np
from common import BLUE, FIRING_TURTLE, FREE, TURTLE_START, Run, new_figure, run_alone, with_error

import mljax

NARROW = {"V1": -1.2, "V2": 18.0, "V3": 2.0, "V4": 30.0, "sigma": 0.05}
WIDE = {"V1": -2.4, "V2": 36.0, "V3": 4.0, "V4": 60.0, "sigma": 0.05}

# Each row: its name, the held values, the trace, and the paper's estimates for its turtle.
FIRST = (1.046, 12.906, 20.878, 2.466, -67.097, 2.153, 98.698, -65.403)
TABLES = {
    "Table 1: two sets of V1-V4": [
        ("-1.2, 18, 2, 30", NARROW, 0, (-0.296, 11.274, 6.553, 2.801, -124.481, 1.989, 35.769, -5.024)),
        ("-2.4, 36, 4, 60", WIDE, 0, FIRST),
    ],
    "Table 2: three values of sigma": [
        ("0.02", WIDE | {"sigma": 0.02}, 0, (1.302, 12.460, 16.550, 2.280, -74.301, 2.881, 99.398, -52.742)),
        ("0.05", WIDE, 0, FIRST),
        ("0.15", WIDE | {"sigma": 0.15}, 0, (1.308, 12.442, 16.419, 2.301, -74.576, 2.911, 99.417, -52.341)),
    ],
    "Table 3: four traces": [
        ("first", WIDE, 0, FIRST),
        ("second", WIDE, 1, (1.430, 11.705, 15.791, 2.253, -73.029, 3.138, 103.709, -53.183)),
        ("third", WIDE, 2, (1.371, 11.878, 15.379, 2.210, -75.024, 3.004, 99.887, -49.499)),
        ("fourth", WIDE, 3, (1.197, 11.452, 12.521, 2.012, -85.982, 3.776, 99.615, -37.017)),
    ],
}


def load(run: Run) -> list[mljax.Trace]:
    given = run.options
    if not given.recordings:
        paths = mljax.simulate(FIRING_TURTLE, duration=run.size(600, 200), paths=4, **TURTLE_START)
        return [mljax.Trace(voltage, 0.1, source="simulated") for voltage in paths.voltage]
    found = [
        mljax.read(path, sweep=given.sweep, window=given.window or "auto", dt=given.dt)
        for path in given.recordings
    ]
    return [trace for one in found for trace in (one if isinstance(one, list) else [one])]


def draw(run: Run, fit: mljax.Fit) -> None:
    trace, figure = fit.traces[0], new_figure(3.8)
    gain = {name: entry["value"] for name, entry in fit.auxiliary.items() if name == "gain"}
    gate = mljax.filter(trace, fit.params.to_dict() | gain).filtered
    top, bottom = figure.subplots(2, 1, sharex=True)
    top.plot(trace.time, trace.voltage, color="black", linewidth=0.6)
    top.set(
        ylabel="V (mV)",
        title="Recording" if run.options.recordings else "Simulated from the paper's turtle estimates",
    )
    bottom.plot(trace.time, gate.mean, color=BLUE, linewidth=0.6)
    bottom.set(xlabel="time (ms)", ylabel="filtered U")
    run.save(figure)


def experiment(run: Run) -> None:
    traces, fits = load(run), {}
    methods: dict[str, dict[str, Any]] = {
        "paper's settings": {"preset": "paper", **run.size({}, {"iterations": 8})},
        "mljax's defaults": {},
    }
    run.say(
        f"Traces: {', '.join(dict.fromkeys(trace.source for trace in traces))} ({len(traces)}). "
        "Estimate ± standard error."
    )
    for title, cases in TABLES.items():
        rows = []
        for name, held, index, published in (case for case in cases if case[2] < len(traces)):
            for method, options in methods.items():
                key, stride = (
                    (method, index, *held.values()),
                    max(1, round(0.1 / np.median(traces[index].dt))),
                )
                fit = fits[key] = fits.get(key) or mljax.fit(
                    traces[index], params=held, thin=stride, **options
                )
                flag = "" if fit.status == "ok" else f" ({fit.status})"
                rows.append([name, method + flag, *(with_error(fit.params[n], fit.se[n]) for n in FREE)])
            rows.append([name, "*published, real turtle*", *(f"*{value:g}*" for value in published)])
        run.say(f"**{title}**")
        run.table(["", "", *FREE], rows)
    draw(run, fits["mljax's defaults", 0, *WIDE.values()])


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
