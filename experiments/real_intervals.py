"""Do the 95% intervals of a real cell's fit hold the truth, where the model is right?

    python experiments/real_intervals.py cell.abf other.nwb

Each recording is fitted, as for predictions.py. That model, with every conductance moved by a random factor,
becomes a known cell. It is simulated under the fitted currents, and fitted as if it were a recording.
"""

import dataclasses
from pathlib import Path

import numpy as np
from common import Run
from predictions import kept, parser_for, sweeps_of

import mljax

MOVED_SD, MEASUREMENT_NOISE_MV = 0.15, 0.1


def judged(fit: mljax.Fit) -> dict[str, tuple[float, list[float]]]:
    """The value and the interval of the gain, and of each conductance that the fit kept."""
    names = [name for name in fit.free if name.startswith("g_") and name not in fit.on_bound]
    gain = fit.auxiliary["gain"]
    return {"gain": (gain["value"], gain["interval"])} | {x: (fit.params[x], fit.interval[x]) for x in names}


def holds(fit: mljax.Fit, other: mljax.Fit) -> list[bool]:
    """Whether each interval of `fit` holds the `other`'s value."""
    values = judged(other)
    return [low <= values[x][0] <= high for x, (_, (low, high)) in judged(fit).items() if x in values]


def known_cell(fit: mljax.Fit, rng: np.random.Generator) -> mljax.Fit:
    moved = {x: fit.params[x] * rng.lognormal(0, MOVED_SD) for x in judged(fit) if x != "gain"}
    return dataclasses.replace(fit, params=fit.params.replace(**moved))


def fitted_again(cell: mljax.Fit, path: Path, rng: np.random.Generator) -> mljax.Fit:
    seen, others = sweeps_of(path)
    traces = []
    for k, trace in enumerate(seen or [one for one in others if one.sweep in cell.sweeps]):
        voltage = cell.simulate(
            current=trace.current, dt=trace.dt, v0=float(trace.voltage[0]), seed=k
        ).voltage
        traces.append(dataclasses.replace(trace, voltage=rng.normal(voltage, MEASUREMENT_NOISE_MV)))
    return mljax.fit(traces, model=cell.model, method="tracking", pool=True)


def main() -> None:
    run = Run("real_intervals", options := parser_for(__doc__).parse_args())
    rng, found = np.random.default_rng(0), {}
    for path in options.recordings:
        first, *others = (kept(path, k, options.out / "fits", options) for k in range(options.seeds))
        again = fitted_again(truth := known_cell(first, rng), path, rng)
        widths = [high / low for _, (low, high) in judged(again).values()]
        found[path.stem] = [x for other in others for x in holds(first, other)], holds(again, truth), widths
    found["All"] = [np.concatenate(parts) for parts in zip(*found.values(), strict=True)]
    rows = [
        [
            name,
            *(f"{sum(x)} of {len(x)}" for x in held),
            np.median(widths),
            f"{np.less(widths, 2).mean():.0%}",
        ]
        for name, (*held, widths) in found.items()
    ]
    run.table(
        ["Recording", "Other seeds' estimates", "The truth", "Median factor", "Under a factor of 2"], rows
    )


if __name__ == "__main__":
    main()
